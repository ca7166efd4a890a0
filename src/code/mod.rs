//! Erasure codes that repair from a few helpers, at the highest rate possible, with XOR alone.
//!
//! A code is a graph. An edge is a stored **cell**, and a vertex is a **check**: the cells that meet there XOR to
//! zero. Every vertex but 0 has at most r+1 cells, so a cell that is the only one lost at such a vertex is the XOR
//! of at most r **helpers**. Repeating this is **peeling**, and it recovers any lost cells that form a forest.
//!
//! A [`Layout`] also gives each cell a **slot**, and a stripe puts each slot on its own disk. It tolerates t disks
//! when the cells of any t slots form a forest.
//!
//! ```
//! use peelfs::code::Layout;
//!
//! let layout = Layout::for_disks(8, Some(3), None)?;
//! layout.verify()?;
//!
//! let mut stripe = vec![vec![0u8; 4096]; layout.n()];
//! for (&cell, byte) in layout.data_cells().iter().zip(1..) {
//!     stripe[cell as usize].fill(byte);
//! }
//! layout.encode(&mut stripe);
//!
//! let lost = [1, 4, 6].map(|slot| layout.cells_in_slot(slot)).concat();
//! let mut damaged = stripe.clone();
//! lost.iter().for_each(|&cell| damaged[cell as usize].fill(0));
//! let plan = layout.decode(&mut damaged, &lost)?;
//!
//! assert_eq!(damaged, stripe);
//! assert!(plan.steps.iter().all(|step| step.helpers.len() <= layout.r()));
//! # Ok::<(), peelfs::code::Error>(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | get a layout for some disks | [`Layout::for_disks`] |
//! | build the paper's codes | [`Layout::shortest`], [`Construction`], [`Layout::of_length`] |
//! | bring your own | [`Layout::from_graph`], [`Layout::from_parts`] |
//! | work on a stripe in memory | [`Layout::encode`], [`Layout::decode`] |
//! | read only what a repair needs | [`Layout::plan`], [`xor`] |
//! | compare with what is possible | [`rate_bound`], [`dimension_bound`], [`availability_bound`] |
//!
//! The bounds and the constructions are from Balaji, Kini and Kumar, "A Tight Rate Bound and Matching Construction
//! for Locally Recoverable Codes with Sequential Recovery From Any Number of Multiple Erasures".

mod bounds;
pub(crate) mod choose;
mod construct;
mod error;
mod fold;
mod forest;
mod graph;
mod layers;
mod layout;
mod length;
mod planner;
mod share;
pub(crate) mod space;
mod stripe;
mod tolerance;
mod xor;

pub use bounds::{Rate, availability_bound, dimension_bound, rate_bound};
pub use construct::Construction;
pub use error::{Error, MAX_CELLS};
#[doc(hidden)]
pub use fold::catalogue;
pub use layers::Layer;
pub use layout::{Layout, Step};
pub use planner::Plan;
#[doc(hidden)]
pub use space::usable_bytes;
pub(crate) use stripe::{CellBytes, PIECE};
pub use xor::xor;
