//! Working out the URL of a bucket from the settings of the AWS tools.

use reqwest::Url;

/// Where the bucket's name goes in a URL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Path,
    /// Before the server's host name, if it can be part of one.
    Virtual,
}

impl Style {
    /// Reads `addressing_style`. Amazon prefers the host name, and most other servers know only the path.
    pub fn parse(setting: Option<&str>, is_amazon: bool) -> Option<Style> {
        match setting.unwrap_or("auto") {
            "virtual" => Some(Style::Virtual),
            "auto" if is_amazon => Some(Style::Virtual),
            "auto" | "path" => Some(Style::Path),
            _ => None,
        }
    }
}

/// The endpoint in its one spelling, if it is a server's URL and nothing more.
pub fn parse(text: &str) -> Option<String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    let is_bare = url.username().is_empty() && url.password().or(url.query()).or(url.fragment()).is_none();
    (is_bare && url.as_str().parse::<http::Uri>().is_ok()).then(|| url.as_str().trim_end_matches('/').into())
}

/// Amazon's endpoint, if `region` is named as its regions are. Those of other services, such as `auto`, `fr-par` and
/// `us-west-004`, mean that the endpoint was forgotten.
pub fn of_amazon(region: &str) -> Option<String> {
    let words = Vec::from_iter(region.split('-'));
    let (number, names) = words.split_last()?;
    let is_name = |word: &&str| (2..16).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_lowercase());
    let is_number = (1..=2).contains(&number.len()) && number.bytes().all(|byte| byte.is_ascii_digit());
    let domain = match names {
        ["cn", _] => "amazonaws.com.cn",
        [area, _] | [area, "gov", _] if area.len() == 2 => "amazonaws.com",
        _ => return None,
    };
    (is_number && names.iter().all(is_name)).then(|| format!("https://s3.{region}.{domain}"))
}

/// The URL under which the keys of `bucket` lie, without a slash at its end.
pub fn bucket_url(endpoint: &str, bucket: &str, style: Style) -> String {
    let in_host = || {
        let url = Url::parse(endpoint).ok()?;
        // A server's certificate covers only one more label, so a name with dots stays in the path there.
        let is_label = |label: &str| {
            let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
            (1..64).contains(&label.len()) && label.bytes().all(is_allowed) && label.trim_matches('-') == label
        };
        let fits = if url.scheme() == "https" { is_label(bucket) } else { bucket.split('.').all(is_label) };
        url.domain().filter(|_| style == Style::Virtual && fits)?;
        parse(&endpoint.replacen("://", &format!("://{bucket}."), 1))
    };
    in_host().unwrap_or_else(|| format!("{endpoint}/{bucket}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};

    #[test]
    fn an_endpoint_is_a_bare_url() {
        assert_eq!(parse("HTTP://Host:7480/").as_deref(), Some("http://host:7480"));
        assert_eq!(parse("https://[::1]/s3/").as_deref(), Some("https://[::1]/s3"));
        for bad in ["host:7480", "host", "ftp://host", "http://key:secret@host", "http://host/?a", "http://"] {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }

    #[test]
    fn only_a_region_of_amazon_stands_for_an_endpoint() {
        assert_eq!(of_amazon("us-gov-west-1").as_deref(), Some("https://s3.us-gov-west-1.amazonaws.com"));
        assert_eq!(of_amazon("cn-north-1").as_deref(), Some("https://s3.cn-north-1.amazonaws.com.cn"));
        for other in ["auto", "garage", "fr-par", "us-west-004", "europe-west1", "us-evil.com/-1", ""] {
            assert_eq!(of_amazon(other), None, "{other}");
        }
    }

    #[test]
    fn a_bucket_goes_into_the_host_name_only_where_it_can() {
        for (endpoint, bucket, url) in [
            ("https://s3.example.com:9000", "photos", "https://photos.s3.example.com:9000"),
            ("http://example.com", "my.photos", "http://my.photos.example.com"),
            ("https://example.com", "my.photos", "https://example.com/my.photos"),
            ("https://example.com", "My_Photos", "https://example.com/My_Photos"),
            ("http://127.0.0.1:1", "photos", "http://127.0.0.1:1/photos"),
        ] {
            assert_eq!(bucket_url(endpoint, bucket, Style::Virtual), url);
        }
    }

    proptest! {
        #![proptest_config(seeded(1000))]
        #[test]
        fn a_damaged_endpoint_is_refused_or_can_be_signed_for(text in damaged(["https://s3.example.com:7480/a/", "http://[::1]:80"])) {
            if let Some(endpoint) = parse(&String::from_utf8_lossy(&text)) {
                for style in [Style::Path, Style::Virtual] {
                    // The crate panics unless a request's address passes both parsers.
                    let uri: http::Uri = format!("{}/key", bucket_url(&endpoint, "bucket", style)).parse()?;
                    prop_assert!(Url::parse(&uri.to_string())?.path().ends_with("/key"));
                }
                prop_assert_eq!(parse(&endpoint), Some(endpoint));
            }
        }
    }
}
