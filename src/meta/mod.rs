//! Metadata: one ordered map from keys to values, kept on the disks and served from an index.
//!
//! On the disks the map is a checkpoint (a few sorted runs) and a journal of the changes since. The index holds the
//! checkpoint in sled, and the [`Tree`] lays the later changes over it in memory. Nothing flows from the index back
//! to the disks: a checkpoint is merged from the earlier runs and the journal's changes.

mod cache;
mod directory;
mod entries;
mod folder_counts;
mod folders;
mod index;
mod journal;
mod key;
mod old;
mod page;
mod pages;
pub(crate) mod record;
mod replica;
mod rewrite;
pub(crate) mod run;
mod scrub;
mod snapshot_view;
mod timeline;
mod tree;

pub use entries::{Changes, Entries, decode, encode};
pub use folder_counts::count;
pub use folders::{Folder, FolderId, FolderTag, Folders, Quota};
pub use index::{Index, IndexOptions};
pub use journal::{CommitReach, Journal, Merge};
pub use key::{Key, Table};
pub use old::{Lifetime, Search, preserve};
pub use record::{Recovered, recover, recover_from};
pub use scrub::MetadataScrub;
pub use snapshot_view::{Map, SnapshotView};
pub use timeline::{Replica, Snapshot, SnapshotId, Timeline};
pub use tree::{Tree, entry_len};
