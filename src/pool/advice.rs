//! What the operator should do about a pool's status.
//!
//! - A command stands in backticks, and works as it is printed once its capitals are filled in.
//! - An action is offered only if the pool can carry it out now, or after the actions before it.
//! - The gentlest way comes first. Nothing that cannot be undone is offered while a disk is known to be within reach.

use super::RiskKind;
use super::status::{Action, ActionKind, DiskStatus, ReadOnlyCause, Status};
use crate::bucket::is_bucket;
use crate::disk::Hindrance;
use crate::fs::path_of_snapshot;
use crate::text::{quoted, size};

/// Stands for the mount point of a pool that has none.
const MOUNTPOINT: &str = "MOUNTPOINT";

struct Adviser<'a> {
    status: &'a Status,
    /// The pool as a command names it.
    pool: String,
}

fn action(kind: ActionKind, text: String) -> Option<Action> {
    Some(Action { kind, text })
}

/// A disk as a sentence names it, with the drive to look for.
fn described(disk: &DiskStatus) -> String {
    let drives: Vec<_> = disk.drives.iter().map(ToString::to_string).collect();
    if drives.is_empty() { disk.path.clone() } else { format!("{} ({})", disk.path, drives.join("; ")) }
}

/// Whether a disk does not work now, and could again.
fn may_return(disk: &DiskStatus) -> bool {
    !disk.is_online() && disk.role != "expelled"
}

impl Adviser<'_> {
    fn is_mounted(&self) -> bool {
        self.status.mountpoint.is_some()
    }

    /// Whether jobs can run, if need be after a mount that is not `ro`.
    fn can_be_written(&self) -> bool {
        self.status.read_only_reason.is_none()
    }

    /// A disk as a command names it.
    fn name(&self, disk: &DiskStatus) -> String {
        let shares_path = self.status.disks.iter().filter(|other| other.path == disk.path).count() > 1;
        if shares_path { disk.id.clone() } else { quoted(&disk.path) }
    }

    /// The paths of the disks that work or only have to be named.
    fn disks_at_hand(&self) -> String {
        let at_hand = self.status.disks.iter().filter(|disk| disk.is_online() || disk.unnamed);
        at_hand.map(|disk| quoted(&disk.path)).collect::<Vec<_>>().join(" ")
    }

    fn replace(&self, disk: &DiskStatus) -> String {
        format!("`peelfs disk replace {} {} NEW`", self.pool, self.name(disk))
    }

    fn online(&self, disk: &DiskStatus) -> String {
        format!("`peelfs disk online {} {}`", self.pool, quoted(&disk.path))
    }

    /// How a drive is freed to be checked, and taken back.
    fn around_a_check(&self, disk: &DiskStatus) -> String {
        let offline = format!("`peelfs disk offline {} {}`", self.pool, self.name(disk));
        match self.is_mounted() {
            true => format!(" ({offline} lets it be unmounted), then run {}", self.online(disk)),
            false => String::new(),
        }
    }

    /// How a disk that works again is taken back without waiting for its next try.
    fn then_retry(&self) -> String {
        if self.is_mounted() { format!(", then run `peelfs repair {}`", self.pool) } else { String::new() }
    }

    fn or_replace(&self, disk: &DiskStatus, condition: &str) -> String {
        match self.can_be_written() {
            true => format!(" If {condition}, replace it: {}", self.replace(disk)),
            false => format!(
                " If {condition}, copy what can be read of it to a new drive, and mount the pool with the copy in its place."
            ),
        }
    }

    fn shortage(&self) -> Option<Action> {
        let cause = self.status.disks.iter().filter_map(|disk| disk.hindrance).find(|cause| cause.is_shortage())?;
        let remedy = cause.remedy();
        action(ActionKind::RelieveMachine, format!("No disk is at fault: {cause}. To go on, {remedy}."))
    }

    fn for_disk(&self, disk: &DiskStatus) -> Option<Action> {
        let (path, retry) = (&disk.path, self.then_retry());
        match disk.hindrance {
            _ if disk.role == "expelled" => action(
                ActionKind::ReplaceExpelled,
                format!("{} was declared gone for good. Replace it: {}", described(disk), self.replace(disk)),
            )
            .filter(|_| self.can_be_written()),
            Some(cause @ Hindrance::Permissions) => action(
                ActionKind::GrantAccess,
                format!("{path} cannot be used: {cause}. Its drive is not at fault: {}{retry}.", cause.remedy()),
            ),
            Some(Hindrance::ReadOnly) if !disk.is_online() || !self.can_be_written() => action(
                ActionKind::MakeWritable,
                format!(
                    "{} is read-only, and can still be read. Make its filesystem writable{retry}.{}",
                    described(disk),
                    self.or_replace(disk, "the drive is failing")
                ),
            ),
            Some(cause) if cause.is_shortage() => None,
            _ if is_bucket(path) && disk.fault.is_some() && disk.role == "active" => self.for_bucket(disk),
            _ if disk.is_online() => self.for_damage(disk).or_else(|| self.for_risk(disk)),
            _ if disk.offline => action(
                ActionKind::BringOnline,
                format!(
                    "{} is offline. When it is ready, run {}.{}",
                    described(disk),
                    self.online(disk),
                    self.or_replace(disk, "it is dead")
                ),
            ),
            _ if disk.unnamed && self.is_mounted() => action(
                ActionKind::NameDisk,
                format!(
                    "{path} is there, but the mount does not name it. Run {}, and name it with the other disks from now on.",
                    self.online(disk)
                ),
            ),
            _ if disk.unnamed => action(
                ActionKind::NameDisk,
                format!("{path} is there, but was not named. Name it with the other disks."),
            ),
            // Its shards are on their way to other disks, and `waiting` tells if they cannot get there.
            _ if disk.role == "leaving" && self.can_be_written() => None,
            _ => self.for_absence(disk),
        }
    }

    fn for_bucket(&self, disk: &DiskStatus) -> Option<Action> {
        let (path, fault, retry) = (&disk.path, disk.fault.as_ref()?, self.then_retry());
        // A mount that could not begin to write has no lease, and so cannot try the quota again.
        let may_lack_lease = disk.hindrance == Some(Hindrance::Quota) && self.is_mounted() && !self.can_be_written();
        let retry = retry + if may_lack_lease { ", and if the pool stays read-only, mount it again" } else { "" };
        let remedy = disk.hindrance.map_or("check its server and the network", Hindrance::remedy);
        let otherwise = match self.can_be_written() {
            _ if matches!(disk.hindrance, Some(Hindrance::Clock | Hindrance::TakenOver)) => String::new(),
            true => self.or_replace(disk, "it is gone for good"),
            false => " If it is gone for good, mount the pool without naming it, and look at the status again.".into(),
        };
        action(
            ActionKind::CheckBucket,
            format!("{path} cannot be used: {fault}. To go on, {remedy}{retry}.{otherwise}"),
        )
    }

    /// A mount that has been taken over knows the pool only as it was, so no other advice of it holds.
    fn for_takeover(&self) -> Option<Action> {
        let is_taken = self.status.disks.iter().any(|disk| disk.hindrance == Some(Hindrance::TakenOver));
        let text = format!(
            "Another process has taken the pool over, and this mount can save nothing more, unless the other ends without having written. Copy out what was written here since the last fsync, then run `peelfs unmount --force {}`",
            self.pool
        );
        action(ActionKind::Yield, text).filter(|_| is_taken && !self.status.writable && !self.can_be_written())
    }

    fn for_absence(&self, disk: &DiskStatus) -> Option<Action> {
        let (named, pool) = (described(disk), &self.pool);
        let reconnect = match self.is_mounted() {
            // A bucket that was not named is never asked, so it may well be there.
            true if is_bucket(&disk.path) => {
                format!("Reconnect it (if the mount does not name it: {}).", self.online(disk))
            }
            true => format!("Reconnect it (at another path: `peelfs disk online {pool} PATH`)."),
            false => "Reconnect it, and name it with the other disks.".into(),
        };
        match &disk.fault {
            _ if disk.role == "vacated" => action(
                ActionKind::ReconnectOrRemove,
                format!(
                    "{named} is gone, and was rebuilt on the others. {reconnect} If it is dead, drop it: `peelfs disk remove {pool} {}`",
                    self.name(disk)
                ),
            )
            .filter(|_| self.can_be_written()),
            Some(fault) => action(
                ActionKind::CheckDrive,
                format!(
                    "{named} is faulted ({fault}). Check the drive and its cable{}.{}",
                    self.around_a_check(disk),
                    self.or_replace(disk, "it stays faulted")
                ),
            ),
            None if !self.can_be_written() => action(ActionKind::Reconnect, format!("{named} is missing. {reconnect}")),
            None if self.others_can_take(disk) => action(
                ActionKind::ReconnectOrRebuild,
                format!("{named} is missing. {reconnect} If it is dead, rebuild it on the others: `peelfs repair {pool}`"),
            ),
            None => action(
                ActionKind::ReconnectOrReplace,
                format!("{named} is missing. {reconnect}{}", self.or_replace(disk, "it is dead")),
            ),
        }
    }

    fn others_can_take(&self, disk: &DiskStatus) -> bool {
        let others = || self.status.disks.iter().filter(|other| other.is_online() && other.role == "active");
        let free = others().filter_map(|other| other.free_bytes).fold(0, u64::saturating_add);
        others().count() >= self.status.layout.width && free >= disk.shard_bytes && self.status.waiting.is_empty()
    }

    /// Whether a repair would get further than the pool has got by itself.
    fn would_repair_help(&self) -> bool {
        self.can_be_written() && self.status.jobs.is_empty() && self.status.waiting.is_empty()
    }

    fn for_damage(&self, disk: &DiskStatus) -> Option<Action> {
        let damage = match disk.behind_bytes {
            0 if disk.damaged_metadata => "has damage in its copy of the metadata".into(),
            0 => return None,
            bytes => format!("lacks or has damage in {}", size(bytes)),
        };
        action(ActionKind::Repair, format!("{} {damage}. Run `peelfs repair {}`", disk.path, self.pool))
            .filter(|_| self.would_repair_help())
    }

    fn for_risk(&self, disk: &DiskStatus) -> Option<Action> {
        let has = |kind| self.status.has_risk(kind, Some(disk));
        let advice = match disk.smart.iter().any(|smart| smart.passed == Some(false)) {
            _ if disk.role != "active" || !self.can_be_written() => return None,
            true => "expects to fail soon. Replace it while it can be copied",
            false if has(RiskKind::DiskFailing) => {
                "reports errors that often come before a failure. If they grow, replace it"
            }
            false if has(RiskKind::DiskSlow) => {
                "is slow. Check its cable, and that no other program keeps it busy. If it stays slow, replace it"
            }
            false => return None,
        };
        action(ActionKind::ReplaceFailing, format!("{} {advice}: {}", described(disk), self.replace(disk)))
    }

    /// The commands for a mount with `force`.
    fn force(&self) -> String {
        let unmount = if self.is_mounted() { format!("`peelfs unmount {}`, then ", self.pool) } else { String::new() };
        format!("{unmount}`peelfs mount -o force {} {}`", self.disks_at_hand(), self.pool)
    }

    fn for_read_only(&self) -> Option<Action> {
        let (disks, reason) = (&self.status.disks, self.status.read_only_reason.as_ref()?);
        let (state, force) = (format!("The pool is read-only: {reason}."), self.force());
        let is_within_reach =
            |disk: &DiskStatus| disk.unnamed || disk.offline || disk.fault.is_some() || disk.hindrance.is_some();
        let last_resort = |text: String| if disks.iter().any(may_return) { String::new() } else { text };
        match self.status.read_only_cause.unwrap_or(ReadOnlyCause::Disks) {
            ReadOnlyCause::Room => action(
                ActionKind::FreeRoom,
                format!(
                    "{state} Free some on their drives, without touching the pool's own files, and mount it again.{}",
                    last_resort(format!(
                        " Only if nothing can be freed, have the metadata rewritten while just one other disk has it: {force}"
                    ))
                ),
            ),
            ReadOnlyCause::Age => action(ActionKind::CopyOut, format!("{state} Copy its files to a new pool.")),
            _ if disks.iter().any(is_within_reach) => action(
                ActionKind::AwaitDisks,
                format!("{state} See to the disks above, then look at the status again."),
            ),
            ReadOnlyCause::Mount => action(ActionKind::MountAgain, format!("{state} Unmount it, and mount it again.")),
            ReadOnlyCause::Disks => action(
                ActionKind::GiveUpDisks,
                format!(
                    "{state} Bring back the missing disks if you can. Only if they are gone for good, give them up, which cannot be undone: {force}"
                ),
            ),
            ReadOnlyCause::Journal => action(
                ActionKind::GiveUpChanges,
                format!(
                    "{state} Bring back any missing disks, and mount it again. Only if none has the journal, give up the last changes and the missing disks, which cannot be undone: {force}"
                ),
            ),
        }
    }

    fn for_change(&self) -> Option<Action> {
        let (status, pool) = (self.status, &self.pool);
        if !status.changing || !status.jobs.is_empty() || !self.can_be_written() {
            return None;
        } else if status.waiting.is_empty() {
            let text = format!("A change of disks or layout is unfinished. Run `peelfs repair {pool}`");
            return action(ActionKind::FinishChange, text);
        }
        // While a disk is away, going back could leave the data less safe, and is refused.
        let text = format!(
            "A change of disks or layout is held up. Give it what it waits for, or undo it: `peelfs cancel {pool}`"
        );
        action(ActionKind::CancelChange, text).filter(|_| status.disks.iter().all(DiskStatus::is_online))
    }

    fn for_damaged_files(&self) -> Option<Action> {
        let (last, pool) = (self.status.damaged_files.last()?, &self.pool);
        let snapshots = match self.status.snapshots.count > 0 && last.as_bytes().starts_with(&path_of_snapshot(b"")) {
            true => format!(" and each snapshot that has one (`peelfs snapshot delete {pool} NAME`)"),
            false => String::new(),
        };
        let delete = format!("delete them{snapshots}, run `peelfs repair {pool}`, and restore them from a backup");
        let keep = "Keep the damaged files: the disks that are away may make them whole again.";
        match (self.status.disks.iter().any(may_return), self.can_be_written()) {
            (true, true) => {
                action(ActionKind::KeepDamaged, format!("{keep} Only if those are gone for good, {delete}."))
            }
            (true, false) => action(ActionKind::KeepDamaged, keep.into()),
            (false, true) => action(
                ActionKind::DeleteDamaged,
                format!("The damaged files cannot be made whole. Copy out what you need of them, then {delete}."),
            ),
            (false, false) => None,
        }
    }

    /// What has to come before `actions`, since their commands need a pool that is mounted for writing.
    fn first(&self, actions: &[Action]) -> Option<Action> {
        let names_pool = actions.iter().any(|action| action.text.contains("`peelfs "));
        if !names_pool || !self.can_be_written() || self.status.writable && self.is_mounted() {
            None
        } else if self.is_mounted() {
            let text =
                "The pool is mounted read-only, so nothing is mended. Unmount it, and mount it again without ro.";
            action(ActionKind::MountAgain, text.into())
        } else {
            let mount = format!("`peelfs mount {} {MOUNTPOINT}`", self.disks_at_hand());
            action(ActionKind::Mount, format!("The commands below need the pool mounted: {mount}"))
        }
    }
}

/// What to do, in order.
pub fn actions(status: &Status) -> Vec<Action> {
    let adviser = Adviser { status, pool: status.mountpoint.as_deref().map_or(MOUNTPOINT.into(), quoted) };
    if let Some(action) = adviser.for_takeover() {
        return vec![action];
    }
    let mut actions = Vec::from_iter(adviser.shortage());
    actions.extend(status.disks.iter().filter_map(|disk| adviser.for_disk(disk)));
    actions.extend([adviser.for_read_only(), adviser.for_change(), adviser.for_damaged_files()].into_iter().flatten());
    adviser.first(&actions).into_iter().chain(actions).collect()
}
