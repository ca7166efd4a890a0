//! A bucket's endpoint, region and keys. All come from one place, so that keys never go to another one's server.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use zeroize::Zeroizing;

use super::Address;
use super::aws_file::{AwsFile, Section};
use super::endpoint::{self, Style};
use crate::error::{Error, Result, fail};
use crate::text::{printable, shown};

const DEFAULT_REGION: &str = "us-east-1";
const MAX_SETTING_LEN: usize = 8192;

type Setting = Zeroizing<String>;

pub struct AwsProfile {
    /// Without a slash at its end.
    pub endpoint: String,
    pub(super) bucket_url: String,
    pub(super) ca_bundle: Option<PathBuf>,
    pub(super) region: String,
    pub(super) key_id: Setting,
    pub(super) secret: Setting,
    pub(super) token: Option<Setting>,
}

/// The settings as they were found, and where, in the words of a message.
#[derive(Default)]
struct ProfileSettings {
    place: String,
    is_profile: bool,
    endpoint: Option<Setting>,
    region: Option<Setting>,
    style: Option<Setting>,
    ca_bundle: Option<Setting>,
    /// The id, the secret and the session's token.
    keys: [Option<Setting>; 3],
}

const KEYS: [&str; 3] = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];

fn variable(name: &str) -> Option<Setting> {
    let value = std::env::var_os(name)?;
    Some(Zeroizing::new(value.to_string_lossy().trim().to_owned())).filter(|value| !value.is_empty())
}

fn from_environment() -> ProfileSettings {
    ProfileSettings {
        place: "the environment".into(),
        endpoint: variable("AWS_ENDPOINT_URL_S3").or_else(|| variable("AWS_ENDPOINT_URL")),
        region: variable("AWS_REGION").or_else(|| variable("AWS_DEFAULT_REGION")),
        keys: KEYS.map(|name| variable(&name.to_uppercase())),
        ..ProfileSettings::default()
    }
}

static WORKING_DIRECTORY: LazyLock<PathBuf> = LazyLock::new(|| std::env::current_dir().unwrap_or_default());

/// Keeps relative paths in settings as they are meant now, for a process that is about to change its directory.
pub fn remember_working_directory() {
    LazyLock::force(&WORKING_DIRECTORY);
}

fn expand_path(path: &Path) -> PathBuf {
    let home = || std::env::home_dir().unwrap_or_else(|| "/".into());
    path.strip_prefix("~").map_or_else(|_| WORKING_DIRECTORY.join(path), |rest| home().join(rest))
}

fn path_in(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from)
}

fn read_file(variable: &str, name: &str) -> Result<(AwsFile, String)> {
    let path = expand_path(&path_in(variable).unwrap_or_else(|| Path::new("~/.aws").join(name)));
    match AwsFile::read(&path) {
        Ok(file) => Ok((file, shown(&path))),
        Err(error) => {
            fail!("{} cannot be read ({error}); make it a file of AWS settings that you may read", shown(&path))
        }
    }
}

fn from_files(name: &str) -> Result<ProfileSettings> {
    let (config, config_path) = read_file("AWS_CONFIG_FILE", "config")?;
    let (credentials, credentials_path) = read_file("AWS_SHARED_CREDENTIALS_FILE", "credentials")?;
    let sections: Vec<&Section> = [&credentials, &config].iter().filter_map(|file| file.section(name)).collect();
    let setting = |name: &str| sections.iter().find_map(|section| section.get(name)).cloned();
    let service = setting("services").and_then(|name| config.section(&format!("services {}", *name)));
    let endpoint = service.and_then(|service| service.get("s3.endpoint_url")).cloned();
    let with_keys = sections.iter().find(|section| section.contains_key(KEYS[0]));
    Ok(ProfileSettings {
        place: format!("the profile {} of {credentials_path} or {config_path}", printable(name)),
        endpoint: endpoint.or_else(|| setting("s3.endpoint_url")).or_else(|| setting("endpoint_url")),
        is_profile: true,
        region: setting("region"),
        style: setting("s3.addressing_style").or_else(|| setting("addressing_style")),
        ca_bundle: setting("ca_bundle"),
        keys: KEYS.map(|name| with_keys.and_then(|section| section.get(name)).cloned()),
    })
}

/// The settings of a bucket that names no profile. An environment that has a key or an endpoint must have the rest too.
fn by_default() -> Result<ProfileSettings> {
    let environment = from_environment();
    if environment.keys.iter().chain([&environment.endpoint]).any(Option::is_some) {
        return Ok(environment);
    }
    let name = variable("AWS_PROFILE");
    let profile = from_files(name.as_ref().map_or("default", |name| name))?;
    match name.is_some() || profile.keys[0].is_some() {
        true => Ok(ProfileSettings { region: profile.region.or(environment.region), ..profile }),
        false => Ok(environment),
    }
}

impl AwsProfile {
    pub fn of(address: &Address) -> Result<AwsProfile> {
        AwsProfile::checked(address, address.profile.as_deref().map_or_else(by_default, from_files)?)
    }

    fn checked(address: &Address, found: ProfileSettings) -> Result<AwsProfile> {
        let ProfileSettings { place, is_profile, endpoint, region, style, ca_bundle, keys } = found;
        let path = shown(&address.path());
        let is_word =
            |text: &Setting| text.len() <= MAX_SETTING_LEN && text.bytes().all(|byte| byte.is_ascii_graphic());
        if !keys.iter().chain([&endpoint, &region]).flatten().all(is_word) {
            fail!(
                "a setting for {path} in {place} is over 8 KiB long, or has a space or a letter that is not ASCII; type it again"
            );
        }
        let [Some(key_id), Some(secret), token] = keys else {
            return Err(Error::Failed(match is_profile {
                true => {
                    format!(
                        "no keys for {path} are in {place}; add aws_access_key_id and aws_secret_access_key, or leave that bucket out"
                    )
                }
                false => format!(
                    "no keys for {path} are in the environment; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY (a mounted pool has the environment of its mount), or put them in the default profile, or name a profile as in s3://PROFILE@BUCKET"
                ),
            }));
        };
        let is_amazon = endpoint.is_none();
        let of_region = || endpoint::of_amazon(region.as_ref()?);
        let Some(endpoint) = endpoint.map_or_else(of_region, |text| endpoint::parse(&text)) else {
            let setting = if is_profile { "endpoint_url" } else { "AWS_ENDPOINT_URL" };
            fail!(
                "no usable endpoint for {path} is in {place}; set {setting} to the server's URL, such as https://s3.example.com, or for Amazon only the region"
            );
        };
        let region = region.map_or(DEFAULT_REGION.into(), |region| region.to_string());
        let Some(style) = Style::parse(style.as_ref().map(|style| style.as_str()), is_amazon) else {
            fail!("the addressing_style for {path} in {place} is unknown; set it to path, virtual or auto");
        };
        let bucket_url = endpoint::bucket_url(&endpoint, &address.bucket, style);
        let ca_bundle = ca_bundle.map(|path| PathBuf::from(&*path)).or_else(|| path_in("AWS_CA_BUNDLE"));
        let ca_bundle = ca_bundle.as_deref().map(expand_path);
        Ok(AwsProfile { endpoint, bucket_url, ca_bundle, region, key_id, secret, token })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url([endpoint, region, style]: [&str; 3]) -> Option<String> {
        let setting = |text: &str| (!text.is_empty()).then(|| Zeroizing::new(text.into()));
        let ([endpoint, region, style], keys) =
            ([endpoint, region, style].map(setting), ["id", "secret", ""].map(setting));
        let found = ProfileSettings { endpoint, region, style, keys, ..ProfileSettings::default() };
        Some(AwsProfile::checked(&Address::parse("s3://photos".as_ref()).unwrap(), found).ok()?.bucket_url)
    }

    #[test]
    fn the_url_follows_from_the_endpoint_the_region_and_the_style() {
        for (settings, expected) in [
            (["", "eu-west-1", ""], Some("https://photos.s3.eu-west-1.amazonaws.com")),
            (["", "eu-west-1", "path"], Some("https://s3.eu-west-1.amazonaws.com/photos")),
            (["https://example.com", "eu-west-1", ""], Some("https://example.com/photos")),
            (["https://example.com", "", "virtual"], Some("https://photos.example.com")),
            (["example.com", "eu-west-1", ""], None),
            (["", "us-west-004", ""], None),
            (["", "", ""], None),
        ] {
            assert_eq!(url(settings).as_deref(), expected, "{settings:?}");
        }
    }
}
