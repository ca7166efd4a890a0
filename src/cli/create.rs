//! `peelfs create`.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::args::ShapeArgs;
use super::output::{print, tell, warn};
use super::{UsageError, disks, plan, secret, status};
use crate::bucket::is_bucket;
use crate::code::Layout;
use crate::disk::Volume;
use crate::pool::{
    Access, FailureDomain, NewDisks, PoolOptions, create, media, resolve, shared_devices, shared_servers,
};
use crate::text::{quoted_path, size};

fn domain(path: &Path) -> Option<FailureDomain> {
    let volume = Volume::of(&File::open(path).ok()?).ok()?;
    Some(FailureDomain { path: path.into(), filesystem: volume.number(), drives: volume.drives() })
}

pub fn run(shape: &ShapeArgs, encrypt: bool, key_file: Option<PathBuf>, names: &[OsString]) -> Result<()> {
    let paths = disks::expand(names)?;
    media(&paths)?;
    let layout =
        Layout::for_pool(paths.len(), shape.tolerate, shape.locality).map_err(|error| UsageError(error.to_string()))?;
    let notes: Vec<_> = paths.iter().filter_map(|path| disks::absence(path)).collect();
    let key_flag = key_file.as_deref().map(|file| format!("--key-file {} ", quoted_path(file))).unwrap_or_default();
    let key =
        secret::once(encrypt, move || secret::new_key(key_file.as_deref(), "--key-file"), |warning| warn(warning));
    // No directory is made until there is a key.
    encrypt.then(&*key.ask).transpose()?;
    let new = NewDisks::prepare(&paths, |_| false)?;
    let (mix, is_locality_fixed) = (plan::mix_on(&layout, &paths), shape.locality.is_some());
    create(&new.media, &layout, &PoolOptions { key, is_locality_fixed, ..PoolOptions::new(Access::Write) })?;
    notes.iter().for_each(tell);
    shared_devices(&Vec::from_iter(paths.iter().filter_map(|path| domain(path)))).iter().for_each(warn);
    shared_servers(&paths).iter().for_each(warn);
    if !encrypt && paths.iter().any(is_bucket) {
        warn(
            "the buckets will hold unencrypted data, which whoever runs their servers can read; --encrypt makes a pool that hides it",
        );
    }
    // The size of a bucket is remembered, and to give it again would set it again.
    let names = if paths.iter().any(is_bucket) {
        paths.iter().map(|path| resolve(path).into()).collect()
    } else {
        names.to_vec()
    };
    let names: Vec<_> = names.iter().map(|name| quoted_path(name.as_ref())).collect();
    let kind = if encrypt { "an encrypted" } else { "a" };
    let holds = mix.as_ref().map(|mix| format!(" that holds {}", size(mix.iter().map(|(_, bytes)| bytes).sum())));
    let layout = status::layout(&(&layout).into(), paths.len());
    print(format_args!("created {kind} pool{}, with {layout}", holds.unwrap_or_default()))?;
    if let Some(mix) = mix.and_then(|mix| status::mix(&mix)) {
        print(format_args!("stripes get narrower as the smaller disks fill: {mix}"))?;
    }
    print(format_args!("mount it with: peelfs mount {key_flag}{} MOUNTPOINT", names.join(" ")))
}
