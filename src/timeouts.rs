//! Every timeout, pause and period, so that they can be weighed against each other. Those that depend on the kind of
//! device are in its profile (`disk/profile.rs`).

use std::time::Duration;

// The defaults and limits of options.

/// `io_timeout`: how long a call to a device may take.
pub const DEFAULT_IO_TIMEOUT: Duration = Duration::from_secs(30);
/// A shorter stored `io_timeout` could fault every disk at each mount, also the one that is to put it right.
pub const MIN_STORED_TIMEOUT: Duration = Duration::from_secs(1);
pub const DEFAULT_COMMIT_PERIOD: Duration = Duration::from_secs(5);
pub const DEFAULT_SCRUB_PERIOD: Duration = Duration::from_secs(30 * 86_400);
pub const DEFAULT_REBUILD_DELAY: Duration = Duration::from_secs(15 * 60);
/// 100 years of 365.25 days. A longer duration is refused, since a clock could not count that far.
pub const MAX_OPTION_DURATION: Duration = Duration::from_secs(36_525 * 86_400);

// Background threads.

/// However many events there are, a thread is woken by them no more often.
pub const DEBOUNCE: Duration = Duration::from_millis(50);
/// Work that has failed is first tried again after this long, and then after twice as long each time.
pub const FIRST_RETRY: Duration = Duration::from_secs(5);
/// The longest pause before a thread or a task tries again. It is short, since changes wait for the thread that commits.
pub const MAX_RETRY: Duration = Duration::from_secs(60);
/// The longest pause before a whole job is run again.
pub const MAX_JOB_RETRY: Duration = Duration::from_secs(600);
/// The longest pause before work is tried again whose requests a bucket's server may bill.
pub const MAX_BILLED_RETRY: Duration = Duration::from_secs(6 * 3600);
/// A pool that nobody has used for this long is idle.
pub const IDLE: Duration = Duration::from_millis(500);
/// Buffers are given back to the kernel when the pool has been idle for this long.
pub const LONG_IDLE: Duration = Duration::from_secs(5);

// Watching the disks.

/// How often the disks are looked at. No event tells of a directory that has gone, so this is all that an idle pool does.
pub const WATCH_PERIOD: Duration = Duration::from_secs(1);
/// How long one look waits for the disks. Those that take longer are heard at a later look.
pub const WATCH_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a path is given to answer. It may be on a drive that hangs.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the patterns that name a pool's disks may take to expand, for a command.
pub const GLOB_TIMEOUT: Duration = Duration::from_secs(10);
/// A faulted disk or a missing bucket is first tried again after this long.
pub const FIRST_DISK_RETRY: Duration = Duration::from_secs(10);
pub const MAX_DISK_RETRY: Duration = Duration::from_secs(3600);
/// The longest pause between tries of a bucket that stays away. Such a try fetches nothing.
pub const MAX_BUCKET_RETRY: Duration = Duration::from_secs(300);
/// How long a labelled disk that the pool will not take is left alone.
pub const STRANGER_RETRY: Duration = Duration::from_secs(60);

// Drives, and their scheduler.

/// A drive that has not been read or synced for this long may have stopped.
pub const MIN_STANDBY: Duration = Duration::from_secs(10);
/// A drive that had stopped takes about this long to start, at least and at most.
pub const MIN_SPIN_UP: Duration = Duration::from_secs(1);
pub const MAX_SPIN_UP: Duration = Duration::from_secs(15);
/// A drive with platters whose longer reads take less than this is virtual, or has a large cache in front of it.
pub const SEEK: Duration = Duration::from_millis(6);
/// Read errors that go on for less than this may pass, and do not fault a drive.
pub const PASSING_ERRORS: Duration = Duration::from_secs(2);
/// The longest that the write of a shard and the sync of others wait for each other.
pub const SYNC_YIELD: Duration = Duration::from_secs(2);
/// The longest that a read of scrub or repair waits for users' calls. It is about as long as such a read takes.
pub const UPKEEP_YIELD: Duration = Duration::from_millis(40);

// Warnings before a failure.

/// A drive that leaves a call unanswered for this long is stalled. One that may be starting is given longer.
pub const STALL_TIME: Duration = Duration::from_secs(5);
pub const STARTING_STALL_TIME: Duration = Duration::from_secs(25);
/// How often the disks' speeds are compared.
pub const SLOWNESS_PERIOD: Duration = Duration::from_secs(4);
/// The least time between two events for one risk of one disk.
pub const RISK_EVENT_PAUSE: Duration = Duration::from_secs(600);
/// A drive that was read or synced this lately still spins. The shortest wait for standby that a drive can be given is 5 s.
pub const JUST_SPUN: Duration = Duration::from_secs(3);
/// The least time between two questions for a drive's SMART data, and after one that found the drive asleep.
pub const SMART_PERIOD: Duration = Duration::from_secs(3600);
pub const SMART_RETRY: Duration = Duration::from_secs(60);
pub const SMARTCTL_TIMEOUT: Duration = Duration::from_secs(60);

// Reads, and the cache.

/// How long a read waits for a disk before it is hedged: worked out from helpers.
pub const READ_HEDGE_DELAY: Duration = Duration::from_millis(400);
/// The pause before each new try of a read that failed on a disk that still counts as working.
pub const READ_RETRIES: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(300), Duration::from_millis(900)];
/// How long the cache keeps a block that has been read.
pub const CACHE_USED_TTL: Duration = Duration::from_secs(1);
/// How long blocks that have been read are kept while the cache is widened for helpers, and how long it stays widened.
pub const CACHE_HELPER_TTL: Duration = Duration::from_secs(4);
/// How long the cache keeps a block that nobody has read yet.
pub const CACHE_UNUSED_TTL: Duration = Duration::from_secs(60);
/// A block that has waited this long for its reader gives way to new readahead.
pub const READAHEAD_TTL: Duration = Duration::from_secs(3);
/// A stream that was read this lately takes its share of the budget for readahead.
pub const STREAM_ACTIVE: Duration = Duration::from_millis(500);
/// A stream that has not been read for this long is forgotten.
pub const STREAM_TTL: Duration = Duration::from_secs(10);

// Writes, commits and free space.

/// How long a commit waits for the disks that it chose, before it asks the others too.
pub const COMMIT_HEDGE_DELAY: Duration = Duration::from_millis(300);
/// While commits keep coming, the disks that they do not wait for get them this often.
pub const CATCH_UP_PERIOD: Duration = Duration::from_secs(1);
/// How long a user waits for the compression of other files before it is hurried.
pub const COMPRESSION_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a writer waits for a filesystem to give back the space of removed files.
pub const FREEING_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a writer on a full pool waits for the last readers of dead segments.
pub const LAST_READER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the kernel is given to let go of a file that has just lost its last name.
pub const UNLINK_DELAY: Duration = Duration::from_millis(500);
/// How long the kernel is given to let go of a file that was just closed.
pub const CLOSE_DELAY: Duration = Duration::from_millis(30);

// Upkeep.

/// A batch of a scrub, or of a rebalance, ends early once it has taken this long.
pub const MAX_SCRUB_BATCH: Duration = Duration::from_secs(3);
pub const MAX_REBALANCE_BATCH: Duration = Duration::from_secs(1);
/// The longest that a job rests after a batch while users are at work.
pub const MAX_REST: Duration = Duration::from_secs(10);
/// The longest batch of a rebuild on hard drives.
pub const HARD_DRIVE_BATCH: Duration = Duration::from_secs(8);
/// How often a resting job looks whether users are still at work.
pub const REST_CHECK_PERIOD: Duration = Duration::from_millis(100);
/// How long a file has to be unchanged before it is gathered, unless `gather_after` says otherwise.
pub const DEFAULT_GATHER_DELAY: Duration = Duration::from_secs(86_400);
/// A file that has waited this long for others to be gathered beside is gathered with padding in their place.
pub const MAX_WAIT_FOR_PARTNERS: Duration = Duration::from_secs(7 * 86_400);
/// The least and the most time between two searches for files to gather, in a pool that changes.
pub const MIN_CENSUS_PAUSE: Duration = Duration::from_secs(1);
pub const MAX_CENSUS_PAUSE: Duration = Duration::from_secs(6 * 3600);
/// The pause between two stripes that are compacted while the pool is in use.
pub const COMPACTION_PAUSE: Duration = Duration::from_millis(200);
/// The pause after each batch of a survey, in which a less urgent task gets a turn.
pub const SURVEY_PAUSE: Duration = Duration::from_millis(5);
/// How long compaction leaves a segment alone that could not be read. The cause may pass.
pub const RELOCATION_RETRY: Duration = Duration::from_secs(60);
/// How long closing goes on mending. What is left is recorded, for the next mount.
pub const LAST_MENDING_TIMEOUT: Duration = Duration::from_secs(20);
/// Costs that reads add to an incident are saved no more often, so that reading does not keep the disks writing.
pub const HISTORY_SAVE_PERIOD: Duration = Duration::from_secs(30);
/// How often a scrub saves its place.
pub const SCRUB_SAVE_PERIOD: Duration = Duration::from_secs(5);
/// How long `status` waits for the lock on a scrub's state.
pub const SCRUB_STATE_TIMEOUT: Duration = Duration::from_millis(100);
/// How often a pool without threads asks its tasks whether they are due, while somebody waits for a job.
pub const JOB_CHECK_PERIOD: Duration = Duration::from_millis(10);

// Requests to a bucket.

/// A request that has failed is first sent again after this long, and then after twice as long each time.
pub const FIRST_REQUEST_RETRY: Duration = Duration::from_millis(40);
pub const MAX_REQUEST_RETRY: Duration = Duration::from_secs(2);
/// A server that has never answered, and refuses the connection, does not hold up a command for longer than this.
pub const FIRST_CONTACT_TIMEOUT: Duration = Duration::from_secs(1);
pub const IDLE_CONNECTION_TTL: Duration = Duration::from_secs(15);
/// Servers refuse a signature whose time is further than this from their own.
pub const MAX_CLOCK_SKEW: Duration = Duration::from_secs(15 * 60);
/// How long a file of keys or certificates may take to read. It may be a pipe.
pub const AWS_FILE_TIMEOUT: Duration = Duration::from_secs(10);

// The lease on a bucket.

pub const MIN_LEASE: Duration = Duration::from_secs(3);
pub const MAX_LEASE: Duration = Duration::from_secs(30 * 60);
/// The length of a new bucket's leases. They are renewed every 100 s, so that release 0.2, which believes no length above
/// two minutes, still sees that they are held.
pub const DEFAULT_LEASE: Duration = Duration::from_secs(300);
/// The length on a bucket that release 0.2 has leased, whose owner may count on so quick a takeover.
pub const OLD_DEFAULT_LEASE: Duration = Duration::from_secs(30);
/// The longest lease that `io_timeout` alone asks for.
pub const MAX_IMPLIED_LEASE: Duration = Duration::from_secs(120);
/// A server whose clocks differ by more than this refuses every request, so a greater age of a lease is no mere skew.
pub const STALE_LEASE_AGE: Duration = Duration::from_secs(30 * 60);
/// A claim's term is skipped only once the claim is this old. That spares a live candidate, and is not needed for safety.
pub const CLAIM_TIMEOUT: Duration = Duration::from_secs(5);
/// How long giving up a lease waits for the server to hear of it.
pub const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
/// The longest pause between two looks at a lease that is running out. Each look opens all the buckets anew.
pub const MAX_LEASE_RETRY: Duration = Duration::from_secs(5);

// The kernel's requests and pages.

/// How long the kernel may keep a name or attributes. Every change goes through it, or is told to it.
pub const ATTRIBUTE_TTL: Duration = Duration::from_secs(86_400);
/// How long a thread looks out for a program's next request before it sleeps.
pub const BUSY_POLL_TIME: Duration = Duration::from_micros(200);
/// A request that takes longer than this may be waiting for a disk, and should not have others wait behind it.
pub const SLOW_REQUEST: Duration = Duration::from_micros(70);
/// A pause this long ends a run of requests that stay on one thread. It is about the longest that one waits behind another.
pub const EXCHANGE_TIMEOUT: Duration = Duration::from_millis(3);
/// A small read that has been at the disks for this long is handed over to another thread.
pub const HANDOVER_DELAY: Duration = Duration::from_millis(200);
/// How often reads that hang are looked for, while there are reads.
pub const HANDOVER_CHECK_PERIOD: Duration = Duration::from_millis(100);
/// How often the thread that looks for hung reads wakes while there are none.
pub const IDLE_CHECK_PERIOD: Duration = Duration::from_secs(2);
/// The kernel sends a queued page as soon as an earlier one is answered, so a pause this long means that none is left.
pub const WRITE_BACK_GAP: Duration = Duration::from_millis(200);
/// How long an unmount waits for queued pages. A program that keeps more coming also keeps the mount busy.
pub const WRITE_BACK_TIMEOUT: Duration = Duration::from_secs(10);
/// How often an eviction of pages is looked at. The kernel has no event for a thread that blocks on a page.
pub const EVICTION_CHECK_PERIOD: Duration = Duration::from_micros(500);
/// An eviction that sleeps for this long, with no write-back to wait for, has met a page that the write itself has locked.
/// That is expected of a page that is written in part.
pub const PARTIAL_PAGE_TIMEOUT: Duration = Duration::from_millis(10);
/// How long an eviction of whole pages may sleep. The write has locked one only if the kernel joins pages in folios.
pub const WHOLE_PAGES_TIMEOUT: Duration = Duration::from_secs(1);

// The daemon.

/// How long to wait for disks that are held by a process without a mount, such as a daemon that is closing.
pub const BUSY_DISK_TIMEOUT: Duration = Duration::from_secs(120);
/// How often a disk's lock that was passed over is tried again. It is less than a program takes to start.
pub const LOCK_RETRY: Duration = Duration::from_millis(2);
/// A mount says that its disks are busy once they have been for this long.
pub const BUSY_NOTICE_DELAY: Duration = Duration::from_millis(200);
/// A mount says which disks it waits for once it has waited this long.
pub const WAIT_NOTICE_DELAY: Duration = Duration::from_secs(5);
/// How often a mount looks for the disks that it waits for. No event tells of a directory that has come.
pub const ARRIVAL_CHECK_PERIOD: Duration = Duration::from_millis(500);
/// An unmount that goes with a signal ends within this time.
pub const UNMOUNT_TIMEOUT: Duration = Duration::from_millis(300);
/// How long a request may take to arrive on the control socket.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause after the control socket could not accept a connection, as for lack of descriptors.
pub const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// How often a command is told how its job is getting on.
pub const PROGRESS_PERIOD: Duration = Duration::from_millis(200);
/// An `on_event` program that runs longer is killed, so that it cannot hold up the next alert.
pub const HOOK_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a daemon that ends waits for its last alerts to be sent.
pub const LAST_ALERT_TIMEOUT: Duration = Duration::from_secs(2);
/// A line is waited for this long, so that it is in the log before whatever follows from it.
pub const LOG_TIMEOUT: Duration = Duration::from_millis(200);
/// A private socket that is younger may belong to a daemon which is about to listen on it.
pub const STALE_SOCKET_AGE: Duration = Duration::from_secs(10);

// Backups.

/// A target is overdue this long after its last backup, unless the operator says otherwise. A nightly one may miss a night.
pub const DEFAULT_BACKUP_OVERDUE: Duration = Duration::from_secs(2 * 86_400);
/// How long a backup waits for the kernel to pass on that a file was closed, or for an interrupted backup to end.
pub const LAST_CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
/// How often it looks meanwhile.
pub const LAST_CLOSE_CHECK_PERIOD: Duration = Duration::from_millis(20);
/// A limit on the rate holds over spans of about this length.
pub const THROTTLE_STEP: Duration = Duration::from_millis(50);
/// How often ssh asks a silent server whether it is still there.
pub const SSH_PROBE_PERIOD: Duration = Duration::from_secs(15);
/// How long ssh is given to end once its link has been closed.
pub const SSH_EXIT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a replica lets the kernel keep a name or attributes. It tells of each change, but a lookup may be on its way.
pub const REPLICA_TTL: Duration = Duration::from_secs(1);

// Watching a pool: `iostat`, `top` and `web`.

/// How often a daemon is asked for the totals of its I/O, as a rule and at most.
pub const SAMPLE_PERIOD: Duration = Duration::from_secs(1);
pub const MIN_SAMPLE_PERIOD: Duration = Duration::from_millis(100);
/// A daemon that leaves that question unanswered for this long is shown as silent.
pub const SAMPLE_SILENCE: Duration = Duration::from_secs(5);
/// The least and the most time between two requests for the status, or the history. One that takes long is made less often.
pub const STATUS_PAUSE: Duration = Duration::from_secs(2);
pub const MAX_STATUS_PAUSE: Duration = Duration::from_secs(30);
/// A status that is older does not pass for the present one.
pub const STALE_STATUS: Duration = Duration::from_secs(90);
/// The least and the most time between two counts of the folders' sizes.
pub const USAGE_PAUSE: Duration = Duration::from_secs(10);
pub const MAX_USAGE_PAUSE: Duration = Duration::from_secs(6 * 3600);
/// The least time between two questions about the loss of disks.
pub const EXPOSURE_PAUSE: Duration = Duration::from_millis(200);
/// How long a visitor waits for a fresh answer of the daemon before the last one will do.
pub const FETCH_WAIT: Duration = Duration::from_secs(2);
/// How long a client of the page has to send its request and take the answer.
pub const WEB_CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);
/// How often `top` looks for new figures.
pub const REDRAW_PERIOD: Duration = Duration::from_millis(500);

// Commands.

/// How long the queue of a daemon's socket may stay full, and how long one that is short of descriptors has to answer.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a daemon is given to say whether it still serves its mount.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a command waits for a daemon that gives no sign of life.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a daemon that lives is given for a question, which may be to name millions of damaged files.
pub const QUERY_TIMEOUT: Duration = Duration::from_secs(600);
/// How long a daemon that has closed its pool is given to leave the process table.
pub const EXIT_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a daemon that starts or ends is looked at.
pub const PROCESS_CHECK_PERIOD: Duration = Duration::from_millis(5);
/// How long a mount point is given to show that its daemon has gone.
pub const MOUNT_PROBE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the list of every pool waits for those of other users, all together.
pub const FOREIGN_POOLS_TIMEOUT: Duration = Duration::from_secs(2);
/// A key file may be a pipe from a program that has to ask somebody first.
pub const KEY_FILE_TIMEOUT: Duration = Duration::from_secs(600);
/// File times may stand still for this long, so an import may not see a change that follows another within it.
pub const FILE_TIME_TICK: Duration = Duration::from_millis(20);
/// How long an import waits for the space of the files that it deleted. ZFS takes a few transaction groups of 5 s.
pub const SOURCE_FREEING_TIMEOUT: Duration = Duration::from_secs(20);
/// How often an import measures that space. No event tells that a filesystem has freed it.
pub const FREE_SPACE_CHECK_PERIOD: Duration = Duration::from_millis(100);
