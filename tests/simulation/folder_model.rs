//! What folders' settings do to the model: borders, what snapshots leave out, and what a rollback leaves alone.

use std::collections::{BTreeMap, BTreeSet};

use peelfs::fs::{Ino, Kind};

use crate::picture::{Node, Picture};

fn is_off(node: &Node) -> bool {
    node.settings.contains_key("snapshots")
}

/// The innermost directory with settings, from `directory` up.
pub fn folder_of(files: &Picture, directory: Ino) -> Option<Ino> {
    let above = |ino: &Ino| files.get(ino).filter(|_| *ino != Ino::ROOT).map(|node| node.parent);
    std::iter::successors(Some(directory), above)
        .find(|ino| files.get(ino).is_some_and(|node| !node.settings.is_empty()))
}

/// `top` and what lies below it, without looking into the directories for which `is_closed` holds.
pub fn below(files: &Picture, top: Ino, is_closed: impl Fn(Ino) -> bool) -> BTreeSet<Ino> {
    let (mut found, mut next) = (BTreeSet::new(), vec![top]);
    while let Some(ino) = next.pop() {
        if found.insert(ino) && !is_closed(ino) {
            next.extend(files[&ino].entries.values());
        }
    }
    found
}

/// The files of now as a snapshot gets them.
pub fn as_snapshot(now: &Picture) -> Picture {
    let take = |ino: Ino| {
        let (node, settings) = (now[&ino].clone(), BTreeMap::new());
        match is_off(&node) {
            true => Node { links: 2, xattrs: [].into(), entries: [].into(), settings, is_left_out: true, ..node },
            false => Node { settings, ..node },
        }
    };
    below(now, Ino::ROOT, |ino| is_off(&now[&ino])).into_iter().map(|ino| (ino, take(ino))).collect()
}

/// The directories whose contents a rollback from `now` to `then` leaves alone.
pub fn left_alone(now: &Picture, then: &Picture) -> BTreeSet<Ino> {
    let off = now.iter().filter(|(_, node)| is_off(node));
    off.chain(then.iter().filter(|(_, node)| node.is_left_out)).map(|(ino, _)| *ino).collect()
}

/// Whether a file may have crossed the border of such a directory between the two moments. A snapshot that leaves one out does
/// not tell what it held.
pub fn may_have_crossed(now: &Picture, then: &Picture) -> bool {
    let (tops, mut inside, mut outside) = (left_alone(now, then), BTreeSet::new(), BTreeSet::new());
    for files in [now, then] {
        outside.extend(below(files, Ino::ROOT, |ino| tops.contains(&ino)));
        let children = tops.iter().filter_map(|top| files.get(top)).flat_map(|top| top.entries.values());
        inside.extend(children.flat_map(|child| below(files, *child, |_| false)));
    }
    !inside.is_disjoint(&outside) || then.values().any(|node| node.is_left_out)
}

/// Gives a directory of `now` its name in `files` too, after doing the same for the directories above it that are missing.
fn graft(files: &mut Picture, now: &Picture, ino: Ino) {
    let parent = now[&ino].parent;
    if !below(files, Ino::ROOT, |_| false).contains(&parent) {
        files.insert(parent, Node { links: 2, entries: [].into(), ..now[&parent].clone() });
        graft(files, now, parent);
    }
    let (name, _) = now[&parent].entries.iter().find(|(_, child)| **child == ino).expect("a directory has a name");
    let mut names =
        (0..).map(|number| [&name[..], if number > 0 { format!(".{number}") } else { "".into() }.as_bytes()].concat());
    let directory = files.get_mut(&parent).expect("it has just been seen to");
    let name = names.find(|name| !directory.entries.contains_key(name)).expect("some name is free");
    directory.entries.insert(name, ino);
    directory.links += 1;
}

/// The files after a rollback from `now` to `then`.
pub fn rolled_back(now: &Picture, then: &Picture) -> Picture {
    let (mut files, in_snapshots) = (then.clone(), as_snapshot(now));
    let tops = Vec::from_iter(left_alone(now, then).into_iter().filter(|top| now.contains_key(top)));
    for ino in tops.iter().flat_map(|top| below(now, *top, |_| false)) {
        // A file that snapshots have under another name goes back with that.
        if tops.contains(&ino) || !(then.contains_key(&ino) && in_snapshots.contains_key(&ino)) {
            files.insert(ino, now[&ino].clone());
        }
    }
    let is_nested = |ino: &Ino| tops.iter().any(|top| top != ino && below(now, *top, |_| false).contains(ino));
    for top in tops.iter().filter(|top| !is_nested(top)) {
        if !below(&files, Ino::ROOT, |_| false).contains(top) {
            graft(&mut files, now, *top);
        }
    }
    let named = below(&files, Ino::ROOT, |_| false);
    files.retain(|ino, _| named.contains(ino));
    let children = files.iter().flat_map(|(ino, node)| node.entries.values().map(|child| (*child, *ino)));
    let children = Vec::from_iter(children);
    for (ino, node) in files.iter_mut().filter(|(_, node)| node.kind != Kind::Directory) {
        node.links = children.iter().filter(|(child, _)| child == ino).count() as u32;
    }
    let parents = BTreeMap::from_iter(children);
    for (ino, node) in files.iter_mut().filter(|(_, node)| node.kind == Kind::Directory) {
        node.settings = now.get(ino).map(|node| node.settings.clone()).unwrap_or_default();
        (node.is_left_out, node.parent) = (false, parents.get(ino).copied().unwrap_or(Ino::ROOT));
    }
    files
}
