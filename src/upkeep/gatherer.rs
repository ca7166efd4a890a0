//! Gathering files onto one disk each: counting them, moving them, and freeing the stripes that they have left.
//!
//! Nothing of it is recorded, since a census finds what is left to do.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::job::Job;
use super::{Policy, Wait};
use crate::clock::Time;
use crate::disk::{DiskId, Disks, IoClass, Position};
use crate::error::{Error, Result};
use crate::fs::{Census, Composer, Composing, GatherRule, GatheredShare, Haste, Relocator, has_gathered_folders};
use crate::store::{
    Activity, Catalog, Committer, Configuration, Epoch, LayoutId, Need, Reclaimer, Space, Store, Transactions,
};
use crate::timeouts::MAX_WAIT_FOR_PARTNERS;

const WORK: &str = "gathering";
/// Gathering leaves at most one dead byte in the old stripes for this many that it has moved.
const LEFT_DEAD: u64 = 200;
/// A census of up to this many names and stretches is made for each status.
const SMALL_CENSUS: u64 = 16_384;

enum Stage {
    Counting(Box<Census>),
    /// The census is over, and has found work.
    Ready(Box<Census>),
    Moving(Box<Composer>),
    /// Compacting, until the pool has no more than `dead` bytes. It writes only so many `stripes`, since users may add more.
    Tidying {
        dead: u64,
        stripes: u64,
    },
    Over,
}

/// Gathering that is under way. It goes in rounds, until one gathers no more.
pub struct Gathering {
    /// Whether the operator has asked for it.
    is_asked: bool,
    stage: Stage,
    /// The disks and the layout that the round is for.
    basis: (Vec<DiskId>, LayoutId),
    /// The bytes that were gathered when the round before began.
    before: Option<u64>,
    /// The pool's dead bytes when this one began, and the bytes that it has moved.
    dead: u64,
    moved: u64,
    /// Whether a checkpoint may give it room, since it has added metadata after the last.
    may_checkpoint: bool,
    /// The bytes that all its rounds have moved.
    pub rewritten: u64,
    /// How soon the next file that was too new will be due.
    pub next_due: Option<Duration>,
    pub wait: Option<Wait>,
}

impl Gathering {
    pub fn is_over(&self) -> bool {
        matches!(self.stage, Stage::Over)
    }

    /// Whether its next step is the first to use the drives.
    pub fn is_ready(&self) -> bool {
        matches!(self.stage, Stage::Ready(_))
    }
}

/// What the last census has found, and the commit and the users' activity that it holds for.
#[derive(Clone, Copy)]
struct Counted {
    share: GatheredShare,
    work: u64,
    at: (Position, u64),
}

pub struct Gatherer {
    disks: Arc<Disks>,
    activity: Arc<Activity>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    relocator: Arc<Relocator>,
    policy: Arc<RwLock<Policy>>,
    /// When the operator last asked for it, and how often.
    asked: Mutex<Option<Time>>,
    requests: AtomicU64,
    counted: Mutex<Option<Counted>>,
    /// What the last one had to leave undone.
    wait: Mutex<Option<Wait>>,
}

impl Gatherer {
    pub(super) fn new(store: &Store, relocator: Arc<Relocator>, policy: Arc<RwLock<Policy>>) -> Gatherer {
        Gatherer {
            disks: store.disks.clone(),
            activity: store.activity.clone(),
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            relocator,
            policy,
            asked: Mutex::default(),
            requests: AtomicU64::new(0),
            counted: Mutex::default(),
            wait: Mutex::default(),
        }
    }

    /// Whether the pool or a folder asks for it.
    pub(super) fn is_wanted(&self) -> bool {
        let is_pool_wide = self.policy.read().gathers_files;
        is_pool_wide || has_gathered_folders(self.transactions.view().tree())
    }

    /// Whether new stripes would be as safe as the pool is meant to be.
    pub(super) fn may_write(&self) -> bool {
        self.epoch.is_writable() && self.disks.away().is_empty() && self.config.margin() >= self.config.t()
    }

    /// It changes whenever the operator's gathering has made other plans out of date.
    pub(super) fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    pub(super) fn wait(&self) -> Option<Wait> {
        let wait = *self.wait.lock();
        wait.filter(|_| self.is_wanted())
    }

    fn census(&self) -> Census {
        let Policy { gathers_files, gather_after, .. } = *self.policy.read();
        let rule = GatherRule { is_pool_wide: gathers_files, delay: gather_after, asked: *self.asked.lock() };
        Census::new(self.disks.clock, (self.catalog.clone(), self.transactions.clone()), self.space.widths(), rule)
    }

    fn basis(&self) -> (Vec<DiskId>, LayoutId) {
        (self.disks.receivers().iter().map(|(disk, _)| disk.id).collect(), self.config.get().layout)
    }

    fn note(&self, census: &Census, at: (Position, u64)) {
        *self.counted.lock() = Some(Counted { share: census.share, work: census.work, at });
    }

    /// How much is gathered, if any file is to be. A large pool answers with its last census, and with none until it has had
    /// one, unless the caller `is_patient`.
    pub fn share(&self, is_patient: bool) -> Result<Option<GatheredShare>> {
        if !self.is_wanted() {
            return Ok(None);
        }
        let (counted, at) = (*self.counted.lock(), (self.committer.position(), self.activity.count()));
        if counted.is_some_and(|counted| counted.at == at || counted.work > SMALL_CENSUS) {
            return Ok(counted.map(|counted| counted.share));
        }
        let mut census = self.census();
        while census.step()? {
            if census.work > SMALL_CENSUS && !is_patient {
                return Ok(counted.map(|counted| counted.share));
            }
        }
        self.note(&census, at);
        Ok(Some(census.share))
    }

    /// If it `is_asked` for, no file that there is now has to wait.
    pub(super) fn begin(&self, is_asked: bool) -> Gathering {
        if is_asked {
            *self.asked.lock() = Some(self.disks.clock.wall());
            self.requests.fetch_add(1, Relaxed);
        }
        let (stage, basis) = (Stage::Counting(self.census().into()), self.basis());
        let (before, dead, moved, rewritten, next_due, wait) = Default::default();
        Gathering { is_asked, stage, basis, before, dead, moved, may_checkpoint: is_asked, rewritten, next_due, wait }
    }

    /// Has new files wait again, after the operator has taken back a request.
    pub(super) fn cancel(&self) {
        self.asked.lock().take();
        self.requests.fetch_add(1, Relaxed);
    }

    /// Does one batch.
    pub(super) fn advance(&self, gathering: &mut Gathering, job: Option<&Job>) -> Result<()> {
        let _class = IoClass::Compaction.enter();
        let is_writing = !matches!(gathering.stage, Stage::Counting(_) | Stage::Over);
        let stage = std::mem::replace(&mut gathering.stage, Stage::Over);
        gathering.stage = match stage {
            _ if is_writing && !self.may_write() => {
                gathering.wait = Some(Wait::Disks(WORK));
                Stage::Over
            }
            _ if is_writing && gathering.basis != self.basis() => {
                (gathering.basis, gathering.before) = (self.basis(), None);
                Stage::Counting(self.census().into())
            }
            Stage::Counting(mut census) => match census.step()? {
                true => Stage::Counting(census),
                false => self.end_census(gathering, census),
            },
            Stage::Ready(census) => {
                let haste = match census.longest_wait {
                    _ if gathering.is_asked => Haste::Asked,
                    waited if waited >= MAX_WAIT_FOR_PARTNERS => Haste::Overdue,
                    _ => Haste::None,
                };
                let reading = (self.disks.clock, self.catalog.clone(), self.transactions.clone());
                let composer = Composer::new(*census, reading, (self.space.clone(), self.committer.clone()), haste);
                (gathering.dead, gathering.moved, gathering.wait) = (self.transactions.capacity().scattered, 0, None);
                Stage::Moving(composer.into())
            }
            Stage::Moving(composer) => self.move_some(gathering, composer, job)?,
            Stage::Tidying { dead, stripes: stripes @ 1.. }
                if self.transactions.capacity().scattered > dead && self.compact()? =>
            {
                Stage::Tidying { dead, stripes: stripes - 1 }
            }
            Stage::Tidying { .. } => Stage::Counting(self.census().into()),
            Stage::Over => Stage::Over,
        };
        if gathering.is_over() {
            *self.wait.lock() = gathering.wait.filter(|wait| matches!(wait, Wait::Room(_)));
        }
        Ok(())
    }

    fn end_census(&self, gathering: &mut Gathering, census: Box<Census>) -> Stage {
        self.note(&census, (self.committer.position(), self.activity.count()));
        gathering.next_due = census.next_due;
        gathering.wait.take_if(|_| !census.has_backlog());
        let has_gained =
            gathering.before.replace(census.share.gathered).is_none_or(|before| census.share.gathered > before);
        if has_gained && census.has_backlog() { Stage::Ready(census) } else { Stage::Over }
    }

    fn compact(&self) -> Result<bool> {
        self.relocator.compact(|usage| usage.reclaimable() > 0)
    }

    fn move_some(&self, gathering: &mut Gathering, mut composer: Box<Composer>, job: Option<&Job>) -> Result<Stage> {
        job.inspect(|job| job.expect(composer.left()));
        let outcome = composer.advance(&self.relocator);
        // Some stripes of a batch may have been written although another has failed.
        if outcome != Ok(Composing::Done) {
            self.committer.commit()?;
            self.reclaimer.reclaim();
        }
        match outcome {
            Ok(Composing::Moved(bytes)) => {
                (gathering.moved, gathering.rewritten) = (gathering.moved + bytes, gathering.rewritten + bytes);
                gathering.may_checkpoint |= bytes > 0;
                job.inspect(|job| job.advance(bytes)).inspect(|job| job.amend(|report| report.rewritten += bytes));
                return Ok(Stage::Moving(composer));
            }
            Ok(Composing::NoRoom) if self.make_room(gathering)? => return Ok(Stage::Moving(composer)),
            Ok(Composing::NoRoom) => gathering.wait = Some(Wait::Room(WORK)),
            Ok(Composing::Done) => {}
            Err(Error::Weaker) => gathering.wait = Some(Wait::Disks(WORK)),
            Err(error) => return Err(error),
        }
        let dead = gathering.dead + composer.padding() + gathering.moved / LEFT_DEAD;
        let stripes = 2 * gathering.moved.div_ceil(self.space.segment_len() as u64);
        Ok(if gathering.moved > 0 { Stage::Tidying { dead, stripes } } else { Stage::Over })
    }

    /// Frees some room, and says whether there may be more now.
    fn make_room(&self, gathering: &mut Gathering) -> Result<bool> {
        let (before, shard) = (self.space.fit(), self.space.shard_len());
        // A filesystem may be slow to give back the stripes that have gone.
        self.space.await_freed();
        if self.space.fit() >= before + shard {
            return Ok(true);
        }
        // The metadata is on every disk, so the smallest may be full of it while the others have room.
        if !self.transactions.admits(Need::Room(1)) && std::mem::take(&mut gathering.may_checkpoint) {
            self.committer.checkpoint()?;
            self.space.await_freed();
            let cramped = self.space.disk_to_relieve(self.space.reserve() - self.space.floor());
            return cramped.map(|disk| self.relocator.relieve(disk)).transpose().map(|_| true);
        }
        // Files that are half moved keep their old stripes.
        self.compact()
    }
}
