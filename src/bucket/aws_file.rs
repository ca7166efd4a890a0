//! The AWS config and credentials files, as editors and scripts save them. No error shows any of their text.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use crate::timed::Timed;
use crate::timeouts::AWS_FILE_TIMEOUT;

const MAX_LEN: u64 = 1 << 20;
/// No setting that is used has so long a name. A longer one is cut, since each setting under it would repeat it.
const MAX_NAME_LEN: usize = 64;

/// Settings by their names in lower case. One that is indented under `s3 =` is named `s3.` and its own name.
pub type Section = BTreeMap<String, Zeroizing<String>>;

/// Sections by their headers, with one space between words and without `profile`.
#[derive(Default)]
pub struct AwsFile(BTreeMap<String, Section>);

impl AwsFile {
    /// One that does not exist is empty.
    pub fn read(path: &Path) -> io::Result<AwsFile> {
        let mut bytes = Zeroizing::new(Vec::new());
        match Timed::open(path, AWS_FILE_TIMEOUT) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(AwsFile::default()),
            file => file?.take(MAX_LEN + 1).read_to_end(&mut bytes)?,
        };
        if bytes.len() as u64 > MAX_LEN {
            return Err(io::Error::other("it is longer than 1 MiB"));
        }
        Ok(AwsFile::parse(&decode(&bytes)))
    }

    pub(crate) fn parse(text: &str) -> AwsFile {
        let (mut sections, mut section) = (BTreeMap::new(), None::<&mut Section>);
        // The setting without a value that the next lines may belong to, and how far it is indented.
        let mut parent: Option<(String, usize)> = None;
        for line in text.split(['\n', '\r']).map(|line| without_comment(line.trim_start_matches('\u{feff}'))) {
            let indent = line.len() - line.trim_start().len();
            if let Some(name) = line.trim_start().strip_prefix('[') {
                section = name.split_once(']').map(|(name, _)| sections.entry(section_name(name)).or_default());
                parent = None;
            } else if let Some((section, (name, value))) = section.as_mut().zip(line.split_once(['=', ':'])) {
                let mut name = String::from_iter(name.trim().chars().take(MAX_NAME_LEN)).to_lowercase();
                let value = unquoted(value.trim());
                match parent.as_ref().filter(|(_, outer)| indent > *outer) {
                    Some((outer, _)) => name = format!("{outer}.{name}"),
                    None => parent = value.is_empty().then(|| (name.clone(), indent)),
                }
                section.extend((!value.is_empty()).then(|| (name, Zeroizing::new(value.into()))));
            }
        }
        AwsFile(sections)
    }

    pub fn section(&self, name: &str) -> Option<&Section> {
        self.0.get(name)
    }
}

/// Windows saves UTF-16 with a mark. Bytes of any other code page can only be in comments.
pub(crate) fn decode(bytes: &[u8]) -> Zeroizing<String> {
    let wide = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        char::decode_utf16(units).map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    Zeroizing::new(match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    })
}

/// A `#` or `;` in the middle of a word may be part of a key.
fn without_comment(line: &str) -> &str {
    let begins_word = |at: &usize| line[..*at].chars().next_back().is_none_or(char::is_whitespace);
    &line[..line.match_indices(['#', ';']).map(|(at, _)| at).find(begins_word).unwrap_or(line.len())]
}

fn unquoted(text: &str) -> &str {
    ['"', '\''].iter().find_map(|quote| text.strip_prefix(*quote)?.strip_suffix(*quote)).unwrap_or(text)
}

fn section_name(header: &str) -> String {
    let words = header.split_whitespace().collect::<Vec<_>>().join(" ");
    unquoted(words.strip_prefix("profile ").unwrap_or(&words)).into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PLAIN: &str = "[default]\nregion=x\n[profile site]\naws_secret_access_key = a#b;c/d=\ns3 =\n  endpoint_url = http://h:1\nregion = r\n";

    fn settings(bytes: &[u8]) -> Vec<String> {
        let file = AwsFile::parse(&decode(bytes));
        file.section("site").into_iter().flatten().map(|(name, value)| format!("{name} {}", **value)).collect()
    }

    #[test]
    fn every_way_to_save_it_reads_the_same() {
        let marked = format!("\u{feff}{PLAIN}");
        let variants: [Vec<u8>; 13] = [
            PLAIN.into(),
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            PLAIN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            PLAIN.replace('\n', "\r\n").into(),
            PLAIN.replace('\n', "\r").into(),
            PLAIN.trim_end().into(),
            PLAIN.replace('\n', " # why\n; region = no\n\n\t").into(),
            PLAIN.replace("[profile site]", "[ profile  \"site\" ]").replace("= r", "= 'r'").into(),
            PLAIN.replace("profile ", "").replace("aws_secret_access_key =", "AWS_SECRET_ACCESS_KEY:").into(),
            PLAIN.replace(" = ", "\u{a0}=\u{a0}").into(),
            [b"# caf\xe9\n", PLAIN.as_bytes()].concat(),
        ];
        for bytes in variants {
            let expected = ["aws_secret_access_key a#b;c/d=", "region r", "s3.endpoint_url http://h:1"];
            assert_eq!(settings(&bytes), expected, "{}", String::from_utf8_lossy(&bytes));
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert!(AwsFile::read("/dev/zero".as_ref()).is_err_and(|error| error.to_string().contains("1 MiB")));
    }

    #[test]
    fn a_long_name_is_not_repeated_for_each_setting_under_it() {
        let nested = String::from_iter((0..1000).map(|number| format!(" {number}=x\n")));
        let found = settings(format!("[site]\n{}=\n{nested}", "n".repeat(10_000)).as_bytes());
        assert!(found.len() == 1000 && found.concat().len() < 100_000);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn damage_before_a_section_does_not_reach_it(noise in prop::collection::vec(any::<u8>(), 0..200)) {
            let damaged = [b"##\n", &noise[..], b"\n", PLAIN.as_bytes()].concat();
            prop_assert_eq!(settings(&damaged), settings(PLAIN.as_bytes()));
        }
    }
}
