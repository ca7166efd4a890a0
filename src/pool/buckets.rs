//! Checking the buckets that a user names as disks.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::discover::unusable;
use crate::bucket::{Address, AwsProfile, Bucket, S3, is_bucket};
use crate::disk::{Hindrance, Label, Medium};
use crate::error::{Result, fail};
use crate::text::{printable, shown};

pub(super) fn open(name: &Path) -> Result<Bucket> {
    let address = Address::parse(name)?;
    Ok(Bucket::new(&address, Arc::new(S3::new(&address, &AwsProfile::of(&address)?)?)))
}

/// Where it really is, whichever profile leads there.
pub fn url(name: &Path) -> Result<PathBuf> {
    let address = Address::parse(name)?;
    Ok(format!("{}/{}/{}", AwsProfile::of(&address)?.endpoint, address.bucket, address.prefix).into())
}

/// Two profiles may lead to one place.
pub(super) fn is_same_bucket(one: &Path, other: &Path) -> bool {
    one == other || (is_bucket(one) && url(one).is_ok_and(|place| url(other) == Ok(place)))
}

/// Checks a bucket that is to become a disk. It must be empty, unless `may_reuse` accepts the label that it has.
pub(super) fn check_new(name: &Path, may_reuse: impl Fn(&Label) -> bool) -> Result<()> {
    let bucket = open(name)?;
    let first = bucket.any_key().map_err(|error| unusable(&bucket, &error.into()))?;
    let path = shown(bucket.path());
    match first.map(|key| (bucket.marker(), key)) {
        Some((Some(label), _)) if may_reuse(&label) => {}
        Some((Some(_), _)) => fail!("{path} already holds a disk of a pool; name an empty bucket, or a new prefix"),
        Some((None, key)) => fail!("{path} already holds {}; name a prefix that nothing uses", printable(&key)),
        None => {}
    }
    if Address::parse(name)?.size.is_none() {
        return Err(super::discover::hindered(bucket.path(), Hindrance::NoSize));
    }
    Ok(())
}

/// A warning for each group of buckets among `names` that have one endpoint.
pub fn shared_servers(names: &[PathBuf]) -> Vec<String> {
    let mut servers: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for address in names.iter().filter(|name| is_bucket(name)).filter_map(|name| Address::parse(name).ok()) {
        if let Ok(profile) = AwsProfile::of(&address) {
            servers.entry(profile.endpoint).or_default().push(shown(&address.path()));
        }
    }
    let warn = |paths: Vec<String>| format!("{} have the same endpoint, so they may fail together", paths.join(", "));
    servers.into_values().filter(|paths| paths.len() > 1).map(warn).collect()
}
