//! The metrics of a pool's backups, and of a pool that is one.

use super::exposition::Exposition;
use crate::backup::{BackupState, BackupStatus};
use crate::pool::Status;

pub fn add(metrics: &mut Exposition, Status { backups, replica, .. }: &Status) {
    let mut each = |name: &str, help: &str, value: fn(&BackupStatus) -> Option<i128>| {
        let sample = |backup| value(backup).map(|value| (vec![("target", &*backup.target)], value));
        metrics.family(name, help, backups.iter().filter_map(sample));
    };
    each("backup_failed", "1 if the last backup or comparison has failed.", |it| Some(it.error.is_some().into()));
    each("backup_overdue", "1 if the next backup is overdue.", |it| Some(it.overdue.into()));
    each("backup_running", "1 while a backup runs.", |it| Some((it.state == BackupState::Running).into()));
    each("backup_last_success_timestamp_seconds", "When the last backup ended.", |it| it.last_success.map(Into::into));
    each("backup_last_attempt_timestamp_seconds", "When the last try began.", |it| Some(it.last_attempt.into()));
    each("backup_last_verified_timestamp_seconds", "When the two were last compared.", |it| {
        it.last_verified.map(Into::into)
    });
    each("backup_last_sent_bytes", "What the last backup sent.", |it| Some(it.sent_bytes.into()));
    each("backup_overdue_after_seconds", "The longest time between backups.", |it| {
        it.overdue_after_seconds.map(Into::into)
    });
    each("backup_done_bytes", "What the running backup has done.", |it| it.done_bytes.map(Into::into));
    each("backup_size_bytes", "What the running backup has to do in all.", |it| it.total_bytes.map(Into::into));
    metrics.flag("replica", "1 if the pool receives backups.", replica.is_some());
    if let Some(replica) = replica {
        metrics.optional(
            "replica_created_timestamp_seconds",
            "When the snapshot that it shows was taken.",
            replica.created,
        );
        metrics.optional("replica_arrived_timestamp_seconds", "When that snapshot arrived.", replica.arrived);
        metrics.flag("replica_unfinished", "1 if another snapshot has arrived in part.", replica.unfinished);
    }
}
