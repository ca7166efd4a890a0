//! How a bucket is named: `s3://[PROFILE@]BUCKET[/PREFIX][?size=2T]`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result, fail};
use crate::text::{parse_size, shown};

const SCHEME: &str = "s3://";
/// A key may have 1,024 bytes, and this leaves room for the pool's part of it.
const MAX_LEN: usize = 800;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub profile: Option<String>,
    pub bucket: String,
    /// Empty, or ends with a slash.
    pub prefix: String,
    /// The most bytes to store there.
    pub size: Option<u64>,
}

/// Whether a name is meant as a bucket's. A web address is, and must not be split into directories at its colon.
pub fn is_bucket(name: impl AsRef<OsStr>) -> bool {
    scheme_len(name.as_ref().as_bytes()).is_some()
}

fn scheme_len(name: &[u8]) -> Option<usize> {
    let starts =
        |scheme: &&str| name.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()));
    [SCHEME, "http://", "https://"].into_iter().find(starts).map(str::len)
}

/// The names in a list that is joined by colons.
pub fn split_list(list: &OsStr) -> Vec<&OsStr> {
    let (mut names, mut rest) = (Vec::new(), list.as_bytes());
    while !rest.is_empty() {
        let end = rest.iter().position(|byte| *byte == b':').unwrap_or(rest.len());
        let (name, after) = rest.split_at(scheme_len(rest).map_or(end, |scheme| scheme + address_len(&rest[scheme..])));
        names.extend((!name.is_empty()).then(|| OsStr::from_bytes(name)));
        rest = after.get(1..).unwrap_or_default();
    }
    names
}

/// The length of the address that a list starts with, after its scheme. `KEY:SECRET@` stays in it, to be refused and not shown.
fn address_len(list: &[u8]) -> usize {
    let mut names = list.split(|byte| *byte == b':');
    let (first, second) = (names.next().unwrap_or_default(), names.next().unwrap_or_default());
    let has_secret = second.contains(&b'@') && !second.starts_with(b"/") && !first.iter().any(|c| b"/?@".contains(c));
    first.len() + if has_secret { 1 + second.len() } else { 0 }
}

/// Whether a name needs no escaping in a URL, a shell or fstab.
fn is_plain(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    name.bytes().all(is_allowed) && !matches!(name, "" | "." | "..")
}

impl Address {
    pub fn parse(name: &Path) -> Result<Address> {
        let text = name.to_string_lossy();
        let (scheme, text) = text.split_at(scheme_len(text.as_bytes()).unwrap_or(0));
        if text.rsplit_once('@').is_some_and(|(user, _)| user.contains(':')) {
            fail!("the name of a bucket must not hold keys; put them in a profile, and name it as s3://PROFILE@BUCKET");
        }
        let (place, query) = text.split_once('?').map_or((text, None), |(place, query)| (place, Some(query)));
        let (authority, prefix) = place.split_once('/').unwrap_or((place, ""));
        let (profile, bucket) = authority.rsplit_once('@').map_or((None, authority), |(p, bucket)| (Some(p), bucket));
        let parts: Vec<_> = prefix.split('/').filter(|part| !part.is_empty()).collect();
        let size = query.map(|query| query.strip_prefix("size=").and_then(parse_size).filter(|size| *size > 0));
        let is_valid = scheme.eq_ignore_ascii_case(SCHEME)
            && text.len() <= MAX_LEN
            && is_plain(bucket)
            && parts.iter().all(|part| is_plain(part))
            && profile.is_none_or(|profile| !profile.is_empty() && name.to_str().is_some())
            && size != Some(None);
        if !is_valid {
            return Err(Error::Failed(format!(
                "{} is not the name of a bucket; write s3://[PROFILE@]BUCKET[/PREFIX][?size=2T], with only letters, digits, dots, hyphens and underscores between the slashes",
                shown(name)
            )));
        }
        let prefix = parts.iter().map(|part| format!("{part}/")).collect();
        Ok(Address { profile: profile.map(String::from), bucket: bucket.into(), prefix, size: size.flatten() })
    }

    /// The one way to write it, without the size.
    pub fn path(&self) -> PathBuf {
        let profile = self.profile.as_ref().map(|profile| format!("{profile}@")).unwrap_or_default();
        format!("{SCHEME}{profile}{}/{}", self.bucket, self.prefix).trim_end_matches('/').into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_name_has_one_spelling() {
        let address = Address::parse("s3://me@site@photos//pool/one/?size=1.5T".as_ref()).unwrap();
        assert_eq!((address.profile.as_deref(), address.size), (Some("me@site"), Some(3 << 39)));
        assert_eq!((&*address.bucket, &*address.prefix), ("photos", "pool/one/"));
        assert_eq!(address.path().as_os_str(), "s3://me@site@photos/pool/one");
        assert_eq!(Address::parse("S3://photos/".as_ref()).unwrap().path().as_os_str(), "s3://photos");
    }

    #[test]
    fn a_bad_name_is_refused() {
        for bad in ["", "@b", "b/../c", "b/a b", "b/*", "b?size=", "b?size=0", "b?sise=1T", "b?size=1T&x", "host:80/b"]
        {
            assert!(Address::parse(format!("s3://{bad}").as_ref()).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_web_address_is_refused_whole() {
        assert_eq!(split_list("https://host/bucket".as_ref()), ["https://host/bucket"]);
        assert!(Address::parse("https://host/bucket".as_ref()).is_err());
    }

    #[test]
    fn buckets_stand_in_a_list() {
        let list = "/a::s3://b:s3://p@c/d?size=1T:s3:s3://e:/f@g";
        assert_eq!(split_list(list.as_ref()), ["/a", "s3://b", "s3://p@c/d?size=1T", "s3", "s3://e", "/f@g"]);
    }

    #[test]
    fn keys_in_a_name_are_not_shown() {
        let names = split_list("s3://KEY:SEC/RET@bucket:/a".as_ref());
        assert_eq!(names, ["s3://KEY:SEC/RET@bucket", "/a"]);
        let message = Address::parse(names[0].as_ref()).unwrap_err().to_string();
        assert!(!message.contains("KEY") && !message.contains("RET"), "{message}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn any_list_is_split_and_what_is_accepted_reads_back(list in "(s3://|[ab@:/?.]|size=1G|é){0,12}") {
            for address in split_list(list.as_ref()).iter().filter_map(|name| Address::parse(name.as_ref()).ok()) {
                prop_assert_eq!(Address::parse(&address.path()), Ok(Address { size: None, ..address }));
            }
        }
    }
}
