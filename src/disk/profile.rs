//! What a kind of device is like. The layers above ask this, and never which kind a disk is.

use std::time::Duration;

/// How many calls a device is given at once, in the lanes that may have several.
pub struct QueueDepths {
    pub read: usize,
    pub ahead: usize,
    pub write: usize,
    pub upkeep: usize,
}

pub struct Profile {
    pub depths: QueueDepths,
    /// What a request costs in time and money, where one to a drive costs 1.
    pub request_cost: u32,
    /// Whether requests may cost money, so that nothing is read unasked and retries pause for long.
    pub is_billed: bool,
    /// A read is slow, and others are hedged, once it has taken this long, and `slow_factor` times as long as is usual.
    pub slow_read: Duration,
    pub slow_factor: u32,
    /// How much longer a read waits behind others that are not slow, since hedging it adds to their work.
    pub max_queue_wait: Duration,
    /// Whether it may stop while it is idle, and take seconds to start again.
    pub may_sleep: bool,
    /// Whether it tries a failing call again by itself, and gives up one that does not move. An error is then about the
    /// whole device, unless it says otherwise.
    pub retries_calls: bool,
    /// Whether a write replaces bytes where they lie. If not, it stores a new object.
    pub overwrites: bool,
    /// Whether its size is an allowance that no other program takes from, and that metadata may exceed.
    pub has_allowance: bool,
    /// The longest journal that it reads back in good time.
    pub max_journal_len: u64,
}

impl Profile {
    /// A drive streams best with one call at a time.
    pub const DRIVE: Profile = Profile {
        depths: QueueDepths { read: 8, ahead: 1, write: 2, upkeep: 1 },
        request_cost: 1,
        is_billed: false,
        slow_read: Duration::from_millis(400),
        slow_factor: 0,
        max_queue_wait: Duration::from_millis(1600),
        may_sleep: true,
        retries_calls: false,
        overwrites: true,
        has_allowance: false,
        max_journal_len: u64::MAX,
    };

    /// A network is kept busy only by several calls. A rebuild has more stripes in hand than there are threads for
    /// upkeep, so that some are written while others are read. Each record of a journal is an object.
    pub const BUCKET: Profile = Profile {
        depths: QueueDepths { read: 16, ahead: 4, write: 4, upkeep: 2 },
        request_cost: 1000,
        is_billed: true,
        slow_read: Duration::from_secs(1),
        slow_factor: 4,
        max_queue_wait: Duration::MAX,
        may_sleep: false,
        retries_calls: true,
        overwrites: false,
        has_allowance: true,
        max_journal_len: 4 << 20,
    };

    /// Whether it pays to make several cheap requests elsewhere, or to ask for more than is needed, to save one here.
    pub fn is_costly(&self) -> bool {
        self.request_cost > 1
    }
}
