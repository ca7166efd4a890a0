//! Following mounted pools as they run, for `iostat`, `top` and `web`.
//!
//! However many watch through one process, and however often, a daemon gets one small request a second from it, and any
//! other only so often that it spends a small part of its time on them.

mod cached;
mod feed;
mod rates;
mod table;

pub use cached::Reading;
pub use feed::{Feed, Feeds};
pub use rates::Interval;
pub use table::{class_table, disk_table};
