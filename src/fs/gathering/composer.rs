//! The composer: it works through a backlog, and puts files of different homes side by side into new stripes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use nix::errno::Errno;

use super::GatherRule;
use super::census::{Census, class_of};
use super::homes::{Home, PADDING_PER_FILE};
use super::ranges::Ranges;
use crate::clock::Clock;
use crate::disk::{DiskId, SECTOR};
use crate::error::{Error, Result};
use crate::fs::live::{self, Live};
use crate::fs::relocator::columns::{Composition, Piece, cell_holding, first_bytes};
use crate::fs::stretches::stretches;
use crate::fs::{Ino, Inode, Relocator};
use crate::store::{Catalog, Committer, Need, Space, Transactions, Width, Widths};

/// The stripes that share their syncs and a commit.
const BATCH: usize = 32;
/// Where files are not to wait for others, it may take one part in this many of all that is to be gathered.
const PADDING_IN_ALL: u64 = 50;
/// So that directories stay whole, one part in this many of all that is to be gathered may wait for more files.
const PATIENCE: u64 = 48;
/// A full disk is passed over, in a narrower stripe, only if the others have room for this many shards.
const SHARDS_TO_GO_NARROWER: i128 = 8;
/// About the bytes of metadata of an extent.
const EXTENT_LEN: u64 = 32;

struct QueuedFile {
    ino: Ino,
    /// About its bytes that have yet to move, and the padding that finishing it is worth.
    left: u64,
    worth: u64,
}

/// The files with bytes of one class that are to go to one disk, in order.
#[derive(Default)]
struct Queue {
    files: VecDeque<QueuedFile>,
    /// How far the first has got.
    offset: u64,
    /// About the bytes that have yet to move. Files change meanwhile, so each look at them corrects it.
    left: u64,
}

/// The next bytes of a queue.
#[derive(Default)]
struct Offer {
    pieces: Vec<Piece>,
    /// For each piece: the place of its file in the queue, and its offset in the file.
    origins: Vec<(usize, u64)>,
    len: u64,
    is_all: bool,
}

/// How long files may wait for others to lie beside.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Haste {
    /// Until there are some.
    None,
    /// They have waited long, and get padding instead where that is cheap.
    Overdue,
    /// The operator has asked. A directory is also dealt out, if keeping it whole would take too much padding.
    Asked,
}

/// What became of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Composing {
    /// So many bytes have moved, and there may be more.
    Moved(u64),
    /// What is left needs room on disks that have none.
    NoRoom,
    /// What is left has too few files to lie beside.
    Done,
}

pub struct Composer {
    clock: Clock,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    rule: GatherRule,
    widths: Arc<Widths>,
    /// By class and home.
    queues: Vec<BTreeMap<DiskId, Queue>>,
    /// The padding that has been written, that the finished files are worth, and that may be written in any case.
    padding: u64,
    earned: u64,
    allowance: u64,
    /// The shared bytes that are in this batch. Clones of them still seem to lie in the old stripes.
    taken: Ranges<()>,
    is_short_of_room: bool,
    random: fastrand::Rng,
}

/// The disks that can be homes, each with its room. A read from a bucket is avoided in any case.
fn rooms(space: &Space) -> BTreeMap<DiskId, i128> {
    let is_drive = |disk: &crate::disk::Disk| disk.online().is_some_and(|link| !link.profile().is_costly());
    space.candidates().iter().filter(|one| is_drive(&one.disk)).map(|one| (one.disk.id, one.room)).collect()
}

/// The count of cells in each column, the longest first.
fn columns_of(width: &Width) -> Vec<usize> {
    width.geometry.columns.iter().map(|column| column.cells.len()).collect()
}

/// The longest cell for a stripe of the first homes of `ready`, which has the bytes that wait for each. None of those runs
/// dry, and no other is left with more than the rest can be put beside.
fn longest_cell(ready: &[(DiskId, u64)], width: &Width) -> u64 {
    let (columns, total) = (columns_of(width), ready.iter().map(|(_, left)| left).sum::<u64>());
    let rows = total / width.geometry.layout.k() as u64;
    let passed_over = ready.iter().skip(columns.len()).map(|(_, left)| rows.saturating_sub(left / columns[0] as u64));
    let chosen = ready.iter().zip(&columns).map(|((_, left), cells)| cell_holding(*left, *cells));
    chosen.chain(passed_over.map(|cell| cell_holding(cell.max(1), 1))).fold(width.cell.0 as u64, u64::min)
}

impl Composer {
    /// Chooses homes for what `census` has found.
    pub fn new(
        census: Census,
        (clock, catalog, transactions): (Clock, Arc<Catalog>, Arc<Transactions>),
        (space, committer): (Arc<Space>, Arc<Committer>),
        haste: Haste,
    ) -> Composer {
        let Census { rule, widths, mut backlog, share, upcoming, .. } = census;
        let longest_column = |width: &Width| {
            let layout = width.geometry.layout.with_parity_last();
            let in_slot =
                |slot| layout.data_cells().iter().filter(|cell| layout.slots()[**cell as usize] == slot).count();
            (0..layout.width() as u32).map(in_slot).max().unwrap_or(1) as f64 / layout.k() as f64
        };
        let shares = Vec::from_iter(widths.all().iter().map(longest_column));
        let allowance =
            if haste == Haste::None { 0 } else { (share.wanted / PADDING_IN_ALL).saturating_sub(share.padding) };
        let patience = match haste {
            // Files come due in the order in which they were written, and the first need not be split up for want of the rest.
            Haste::None => (share.wanted / PATIENCE + upcoming) as f64,
            Haste::Overdue => (share.wanted / PATIENCE) as f64,
            Haste::Asked => allowance as f64 * shares[0],
        };
        backlog.choose_homes(&rooms(&space), &shares, patience);
        let mut queues = Vec::from_iter(widths.all().iter().map(|_| BTreeMap::<_, Queue>::new()));
        for file in backlog.files {
            let (Home::Disk(home), all) = (file.home, file.bytes.iter().sum::<u64>()) else { continue };
            for (class, left) in file.bytes.iter().copied().enumerate().filter(|(_, left)| *left > 0) {
                let queue = queues[class].entry(home).or_default();
                let worth = (u128::from(file.size / PADDING_PER_FILE) * u128::from(left) / u128::from(all)) as u64;
                queue.files.push_back(QueuedFile { ino: file.ino, left, worth });
                queue.left += left;
            }
        }
        Composer {
            clock,
            catalog,
            space,
            committer,
            transactions,
            rule,
            widths,
            queues,
            padding: 0,
            earned: 0,
            allowance,
            taken: Ranges::new(),
            is_short_of_room: false,
            random: fastrand::Rng::with_seed(share.wanted),
        }
    }

    /// About the bytes that have yet to move.
    pub fn left(&self) -> u64 {
        self.queues.iter().flat_map(BTreeMap::values).map(|queue| queue.left).sum()
    }

    /// The bytes of padding that it has written.
    pub fn padding(&self) -> u64 {
        self.padding
    }

    /// Writes a batch of stripes. They are durable, and those that they empty go, with the next commit.
    pub fn advance(&mut self, relocator: &Relocator) -> Result<Composing> {
        Ok(match relocator.gather(|| self.compose_batch()) {
            Ok(0) if !self.is_short_of_room => Composing::Done,
            Ok(0) | Err(Error::NoSpace) => Composing::NoRoom,
            // The files that could not be read are left to the next census, by when their damage is known.
            Err(Error::Lost) => Composing::Moved(0),
            moved => Composing::Moved(moved?),
        })
    }

    fn compose_batch(&mut self) -> Result<Vec<Composition>> {
        let (mut rooms, mut batch, mut growth) = (rooms(&self.space), Vec::new(), 0);
        (self.taken, self.is_short_of_room) = (Ranges::new(), false);
        for class in 0..self.queues.len() {
            while batch.len() < BATCH && growth < self.space.journal_len() / 2 {
                let Some(new) = self.compose(class, &mut rooms, batch.len())? else { break };
                growth += new.growth();
                batch.push(new);
            }
        }
        Ok(batch)
    }

    /// The width for the next stripe of `class`. It is narrower while a disk has yet to get its room back.
    fn width(&self, class: usize, planned: usize) -> Option<Width> {
        // Users keep the room for a segment, so that none is refused for the sake of gathering.
        let has_room = self.transactions.admits(Need::Room((planned + 2) * self.space.segment_len()));
        let (candidates, shard) = (self.space.candidates(), i128::from(self.space.shard_len()));
        let fits = |(at, width): &(usize, &Width)| {
            let least = shard * (planned as i128 + if *at == class { 1 } else { SHARDS_TO_GO_NARROWER });
            candidates.iter().filter(|one| one.room >= least).count() >= width.geometry.layout.width()
        };
        // A batch ends where its own stripes have taken the room, since the old ones then give theirs back.
        let choices = self.widths.all().iter().enumerate().skip(class).take(if planned == 0 { usize::MAX } else { 1 });
        choices.filter(|_| has_room).find(fits).map(|(_, width)| self.committer.for_gathering(width))
    }

    /// Puts first the homes for the next stripe, and returns its cell. Partners change at random from stripe to stripe. The
    /// stripes of a deleted file then have live columns on all other disks, which is what it takes to regroup them.
    fn choose(&mut self, ready: &mut [(DiskId, u64)], width: &Width) -> u64 {
        let (count, total) = (width.geometry.columns.len(), ready.iter().map(|(_, left)| *left as f64).sum::<f64>());
        let mut drawn = ready.to_vec();
        // Pareto sampling: each is drawn about as often as it has to be for all to end together.
        drawn.sort_by_cached_key(|(_, left)| {
            let (chance, luck) = ((*left as f64 * count as f64 / total).min(1.0), self.random.f64());
            (luck * (1.0 - chance) / (chance * (1.0 - luck))).to_bits()
        });
        drawn[..count].sort_by_key(|(_, left)| std::cmp::Reverse(*left));
        if longest_cell(&drawn, width) == width.cell.0 as u64 {
            ready.copy_from_slice(&drawn);
        }
        longest_cell(ready, width)
    }

    /// The cell of a stripe with only the homes of `ready`, if it is worth its padding to finish a file.
    fn padded_cell(&self, class: usize, ready: &[(DiskId, u64)], width: &Width) -> Option<u64> {
        let columns = columns_of(width);
        let empty = columns[ready.len()..].iter().sum::<usize>() as u64;
        let budget = |((home, _), cells): (&(DiskId, u64), &usize)| {
            let file = self.queues[class][home].files.front()?;
            let budget = self.allowance.max(self.earned + file.worth).checked_sub(self.padding)?;
            (cell_holding(file.left.max(1), *cells) * empty <= budget).then_some(budget)
        };
        let budget = ready.iter().zip(&columns).filter_map(budget).max()?;
        Some(longest_cell(ready, width).min(budget / empty / SECTOR as u64 * SECTOR as u64))
    }

    /// The next stripe of `class`, after so many are `planned` for the batch.
    fn compose(
        &mut self,
        class: usize,
        rooms: &mut BTreeMap<DiskId, i128>,
        planned: usize,
    ) -> Result<Option<Composition>> {
        let shard = i128::from(self.space.shard_len());
        loop {
            self.queues[class].retain(|_, queue| queue.left > 0);
            let mut ready = Vec::from_iter(self.queues[class].iter().map(|(home, queue)| (*home, queue.left)));
            if ready.is_empty() {
                return Ok(None);
            }
            ready.retain(|(home, _)| rooms.get(home).is_some_and(|room| *room >= shard));
            ready.sort_by_key(|(_, left)| std::cmp::Reverse(*left));
            let is_anybody_out = ready.len() < self.queues[class].len();
            let is_usable = |width: &Width| !is_anybody_out || ready.len() >= width.geometry.columns.len();
            let Some(width) = self.width(class, planned).filter(is_usable) else {
                self.is_short_of_room = true;
                return Ok(None);
            };
            let columns = columns_of(&width);
            let is_padded = ready.len() < columns.len();
            let cell =
                if is_padded { self.padded_cell(class, &ready, &width) } else { Some(self.choose(&mut ready, &width)) };
            let Some(mut cell) = cell else { return Ok(None) };

            let (mut offers, mut was_misjudged) = (Vec::new(), false);
            for ((home, left), cells) in ready.into_iter().zip(&columns) {
                let offer = self.offer(class, home, (cells * width.cell.0) as u64, columns.len())?;
                let queue = self.queues[class].entry(home).or_default();
                queue.left = if offer.is_all { offer.len } else { left.max(offer.len + 1) };
                (was_misjudged, cell) =
                    (was_misjudged || queue.left != left, cell.min(cell_holding(offer.len, *cells)));
                offers.push((home, offer));
            }
            if !was_misjudged {
                let take = |((home, offer), cells): ((DiskId, Offer), &usize)| {
                    rooms.entry(home).and_modify(|room| *room -= shard);
                    (home, self.take(class, home, &offer, cell * *cells as u64))
                };
                let new = Composition::new(&width, cell, offers.into_iter().zip(&columns).map(take).collect());
                self.padding += new.padding();
                return Ok(Some(new));
            }
        }
    }

    /// The next pieces of a queue as they are now: about `len` bytes, or as many as the journal has room for in one of so
    /// many `columns`.
    fn offer(&self, class: usize, home: DiskId, len: u64, columns: usize) -> Result<Offer> {
        let (queue, mut offer, mut offered) = (&self.queues[class][&home], Offer::default(), Ranges::new());
        let (mut cost, max_cost) = (0, self.space.journal_len() / 2 / columns as u64);
        for (at, file) in queue.files.iter().enumerate() {
            let mut offset = if at == 0 { queue.offset } else { 0 };
            loop {
                let view = self.transactions.view();
                let is_due = match Inode::load(view.tree(), file.ino) {
                    Err(Error::Posix(Errno::ENOENT)) => false,
                    inode => inode.map(|it| it.links > 0 && self.rule.wait_of(&it, self.clock.wall()).is_zero())?,
                };
                let page = if is_due { stretches(&view, view.tree(), file.ino, offset)? } else { Vec::new() };
                let Some(last) = page.last() else { break };
                offset = last.end();
                for stretch in page.iter().filter(|stretch| stretch.home != Some(home)) {
                    let is_wanted = |stripe: &&_| class_of(&self.catalog, &self.widths, stripe) == class;
                    let Some(stripe) = stretch.stripe.as_ref().filter(is_wanted).filter(|it| !it.has_holes()) else {
                        continue;
                    };
                    let (span, place) = (stretch.share.span, stretch.share.place);
                    let whole =
                        Live { span, place, file: (!stretch.share.is_listed).then_some((file.ino, stretch.start)) };
                    for gap in Vec::from_iter(self.taken.gaps(span).into_iter().flat_map(|gap| offered.gaps(gap))) {
                        if offer.len >= len || cost >= max_cost {
                            return Ok(offer);
                        }
                        let live = whole.part(gap.offset - span.offset, gap.len);
                        let piece = Piece {
                            stripe: stripe.clone(),
                            live,
                            cost: EXTENT_LEN + live::costs_of_moving(view.tree(), &[live])[0],
                        };
                        (offer.len, cost) = (offer.len + piece.len(), cost + piece.cost);
                        offer.origins.push((at, stretch.start + u64::from(gap.offset - span.offset)));
                        offer.pieces.push(piece);
                        if stretch.share.is_listed {
                            offered.fill(gap, ());
                        }
                    }
                }
            }
        }
        Ok(Offer { is_all: true, ..offer })
    }

    /// Takes the first `len` bytes of `offer` off their queue.
    fn take(&mut self, class: usize, home: DiskId, offer: &Offer, len: u64) -> Vec<Piece> {
        let (pieces, queue) = (first_bytes(&offer.pieces, len), self.queues[class].entry(home).or_default());
        let mut finished = 0;
        for (piece, (at, start)) in pieces.iter().zip(&offer.origins) {
            let file = &mut queue.files[*at];
            (file.left, queue.left) = (file.left.saturating_sub(piece.len()), queue.left - piece.len());
            (finished, queue.offset) = (*at, start + piece.len());
            if piece.live.file.is_none() {
                self.taken.fill(piece.live.span, ());
            }
        }
        // The last file is finished too if the next bytes are of another.
        let is_cut = pieces.last().is_some_and(|last| last.len() < offer.pieces[pieces.len() - 1].len());
        let next = offer.origins.get(pieces.len()).map(|(at, _)| *at).or(offer.is_all.then_some(queue.files.len()));
        if let Some(next) = next.filter(|next| !is_cut && *next > finished) {
            (finished, queue.offset) = (next, 0);
        }
        self.earned += queue.files.drain(..finished).map(|file| file.worth).sum::<u64>();
        pieces
    }
}
