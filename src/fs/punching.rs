//! Room for a truncate or a punch that takes several transactions, found before the first, so that no later one is refused.

use std::collections::VecDeque;
use std::ops::Range;

use super::{Fs, Ino, Inode, extent};
use crate::error::Result;
use crate::meta::SnapshotId;
use crate::store::{Need, Reservation, Transactions};

pub(super) struct Punching<'a> {
    transactions: &'a Transactions,
    ino: Ino,
    /// What a step needs that has not been rehearsed.
    alone: Need,
    rehearsal: Option<Rehearsal>,
}

struct Rehearsal {
    /// The newest snapshot that had the file then. Under a later one, the steps would save more old values.
    snapshot: Option<SnapshotId>,
    /// By how much each step makes the metadata larger, and the one before them that is under way.
    growths: VecDeque<i64>,
    last_growth: i64,
    reservation: Option<Reservation>,
}

impl Punching<'_> {
    /// Finds room for punching all of `steps`, in their order. A single step needs what it would `alone`.
    pub fn admit<'a>(fs: &'a Fs, ino: Ino, steps: &[Range<u64>], alone: Need) -> Result<Punching<'a>> {
        let (transactions, alone) = (&*fs.transactions, if steps.len() < 2 { alone } else { Need::Nothing });
        let view = transactions.view();
        let snapshot = view.tree().timeline().newest_with(ino.0);
        if steps.len() < 2 || (snapshot.is_none() && !view.has_shares()) {
            return Ok(Punching { transactions, ino, alone, rehearsal: None });
        }
        drop(view);
        let (mut growths, mut sum, mut peak) = (VecDeque::new(), 0, 0);
        for step in steps {
            let growth = transactions.rehearse(|txn| {
                let mut inode = Inode::load_file(txn.tree(), ino)?;
                extent::punch(txn, ino, &mut inode, step.clone())
            })?;
            growths.push_back(growth);
            sum += growth;
            peak = peak.max(sum);
        }
        let reservation = (peak > 0).then(|| fs.room.reserve(peak as u64)).transpose()?;
        let rehearsal = Some(Rehearsal { snapshot, growths, last_growth: 0, reservation });
        Ok(Punching { transactions, ino, alone, rehearsal })
    }

    /// What the next step needs. The one before has been made, and so counts itself from now on.
    pub fn next_need(&mut self) -> Need {
        let Some(Rehearsal { snapshot, growths, last_growth, reservation }) = &mut self.rehearsal else {
            return self.alone;
        };
        let spent = std::mem::replace(last_growth, growths.pop_front().unwrap_or(0));
        reservation.iter_mut().for_each(|reservation| reservation.spend(spent.max(0) as u64));
        if self.transactions.view().tree().timeline().newest_with(self.ino.0) <= *snapshot {
            return Need::Reserved;
        }
        self.rehearsal = None;
        self.alone
    }
}
