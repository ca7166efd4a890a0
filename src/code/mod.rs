//! Codes as graphs.

mod choose;
mod construct;
mod error;
mod fold;
mod forest;
mod graph;
mod layout;
mod planner;
mod share;
mod space;
mod stripe;
mod tolerance;
mod xor;

pub use error::{Error, MAX_CELLS};
pub use layout::{Layout, Step};
pub use planner::Plan;
#[doc(hidden)]
pub use space::usable_bytes;
pub use xor::xor;
