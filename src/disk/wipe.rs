//! Removing everything that a pool put on a disk, a page of shards at a time. The label goes last, so that an
//! interrupted wipe can be resumed.

use super::{Area, DiskError, DiskResult, Label, Link};

/// Some filesystems pass over names when others are removed, so a long listing is made again, up to this often.
const MAX_PASSES: u8 = 24;

/// How far a wipe has come.
#[derive(Clone, Copy, Default)]
pub struct Wipe {
    from: u64,
    passes: u8,
    has_met_shards: bool,
}

impl Wipe {
    pub fn all(link: &Link) -> DiskResult<()> {
        let mut next = Some(Wipe::default());
        while let Some(wipe) = next {
            next = wipe.step(link)?;
        }
        Ok(())
    }

    /// Does one step, and returns what is left to do.
    pub fn step(self, link: &Link) -> DiskResult<Option<Wipe>> {
        let page = link.list_shards(self.from)?;
        link.remove_all(&Vec::from_iter(page.names.iter().map(|name| Area::Shards.file(name))))?;
        let has_met_shards = self.has_met_shards || !page.names.is_empty();
        match page.next {
            Some(from) => Ok(Some(Wipe { from, has_met_shards, ..self })),
            None if self.from > 0 && has_met_shards && self.passes < MAX_PASSES => {
                Ok(Some(Wipe { passes: self.passes + 1, ..Wipe::default() }))
            }
            None => remove_the_rest(link).map(|()| None),
        }
    }
}

fn remove_the_rest(link: &Link) -> DiskResult<()> {
    for area in Area::NESTED {
        if area != Area::Shards {
            link.list(area)?.into_iter().try_for_each(|name| link.remove(&area.file(name)))?;
        }
        link.remove(&Area::Root.file(area.directory()))?;
    }
    link.release_reserve()?;
    Label::erase(link)?;
    let markers = link.list(Area::Root)?.into_iter().filter(|name| Label::from_marker(name).is_some());
    markers.chain(Label::COPIES.map(String::from)).try_for_each(|name| link.remove(&Area::Root.file(name)))?;
    match link.timed(false, |medium| medium.sync_names(Area::Root, &[])) {
        Err(DiskError::NotFound) => Ok(()),
        synced => synced,
    }
}
