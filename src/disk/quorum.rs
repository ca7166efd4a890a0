//! The rule for writing (invariant 6), and how many more disks it can do without.

#[derive(Clone, Copy)]
pub struct Quorum {
    /// How many of the active disks work, and how many do not.
    pub present: usize,
    pub absent: usize,
    /// How many may be absent while the pool is written.
    pub tolerance: usize,
}

impl Quorum {
    /// The quorum if only `present` of the same disks worked.
    pub fn with(self, present: usize) -> Quorum {
        Quorum { present, absent: (self.present + self.absent).saturating_sub(present), ..self }
    }

    pub fn without_one(self) -> Quorum {
        Quorum { present: self.present.saturating_sub(1), absent: self.absent + 1, ..self }
    }

    /// How many disks must work for writing to begin. Two sets of more than half share a disk, so there is one history.
    pub fn needed(self) -> usize {
        let all = self.present + self.absent;
        (all / 2 + 1).max(all.saturating_sub(self.tolerance))
    }

    pub fn may_begin(self) -> bool {
        self.present >= self.needed()
    }

    /// Whether writing may go on. Half of the disks are enough, since the other half cannot begin.
    pub fn may_continue(self) -> bool {
        self.present > 0 && self.present >= self.absent && self.absent <= self.tolerance
    }
}
