//! Why a request has failed, and what follows from that.
//!
//! Only the service's own word is believed. A status without an S3 error code may come from any proxy on the way, so it
//! says nothing about an object or the keys, and the request is made again.

use std::error::Error;
use std::io;

use object_store::client::{HttpError, HttpErrorKind};

use crate::disk::Hindrance;
use crate::text::printable;

const MAX_CODE_LEN: usize = 64;
/// Garage and Backblaze B2 give a full quota the code of wrong keys, and tell the two apart only by these words.
const QUOTA_WORDS: [&str; 2] = ["quota is reached", "cap exceeded"];

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// The code is empty unless the body was an error of S3.
    #[error("the server answers {}", format!("{status} {code}").trim_end())]
    Refused { status: u16, code: String },
    #[error("the server cannot be reached: {0}")]
    Unreachable(String),
    #[error("its certificate is not trusted ({0}), so its authority has to be named by ca_bundle or AWS_CA_BUNDLE")]
    Untrusted(String),
    #[error("its certificate is not trusted for this host name, so the endpoint has to have a name that is in it")]
    Misnamed,
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("the server does not answer")]
    Stalled,
    #[error("the server's answer is not that of S3")]
    Garbled,
    #[error("the server's listing does not end")]
    Endless,
    #[error("it holds an object whose key has an empty part or a control character, which has to be deleted")]
    OddKey,
    #[error("it has been moved to an archive class, so the lifecycle rule that does that has to be turned off")]
    Archived,
    #[error("an object cannot be read: {0}")]
    Unreadable(String),
    #[error("{0}")]
    Hindered(Hindrance),
}

impl Failure {
    /// Keeps only the code of a refusal, since the rest of its body may repeat a key.
    pub fn refusal(status: u16, body: &[u8]) -> Failure {
        let text = String::from_utf8_lossy(body);
        let after = text.split_once("<Code>").map_or("", |(_, after)| after.trim_start());
        let code = String::from_iter(after.chars().take_while(char::is_ascii_alphanumeric).take(MAX_CODE_LEN));
        match &*code {
            "InvalidObjectState" => Failure::Archived,
            "AccessDenied" if QUOTA_WORDS.iter().any(|words| text.contains(words)) => {
                Failure::Hindered(Hindrance::Quota)
            }
            _ => Failure::Refused { status, code },
        }
    }

    fn of_certificate(cause: String) -> Failure {
        match cause {
            _ if cause.contains("not valid for name") || cause.contains("NotValidForName") => Failure::Misnamed,
            _ if cause.contains("CaUsedAsEndEntity") => Failure::Untrusted("it is self-signed".into()),
            _ => Failure::Untrusted(cause),
        }
    }

    /// Whether another try may fare better.
    pub fn may_pass(&self) -> bool {
        match self {
            Failure::Refused { status: 304 | 412 | 507, .. }
            | Failure::Untrusted(_)
            | Failure::Misnamed
            | Failure::OddKey
            | Failure::Endless
            | Failure::Archived
            | Failure::Unreadable(_)
            | Failure::Hindered(_) => false,
            Failure::Refused { code, .. } if code.is_empty() => true,
            Failure::Refused { status: 400, code } => {
                ["RequestTimeout", "IncompleteBody", "XAmzContentSHA256Mismatch"].contains(&&**code)
            }
            Failure::Refused { status, .. } => matches!(status, 408 | 409 | 429 | 500 | 502..),
            Failure::Unreachable(_) | Failure::Broken(_) | Failure::Stalled | Failure::Garbled => true,
        }
    }

    /// Whether a few more tries show all that waiting would: the request is too large, or not understood.
    pub fn is_about_request(&self) -> bool {
        matches!(self, Failure::Refused { status: 413 | 501, .. })
    }

    /// Whether the service says that there is no such object, or no such bytes of it.
    pub fn is_absence(&self) -> bool {
        matches!(self, Failure::Refused { status: 404 | 416, code } if code == "NoSuchKey" || code == "InvalidRange")
    }

    /// Whether something on the way says "not found", in words that a listing has to bear out.
    pub fn suggests_absence(&self) -> bool {
        matches!(self, Failure::Refused { status: 404, code } if code != "NoSuchBucket")
    }

    /// Whether the server does not know a header of the request.
    pub fn is_unimplemented(&self) -> bool {
        matches!(self, Failure::Refused { status, code } if *status == 501 || code == "NotImplemented")
    }

    pub fn hindrance(&self, is_clock_skewed: bool) -> Option<Hindrance> {
        let (status, code) = match self {
            Failure::Refused { status, code } => (*status, &**code),
            Failure::Hindered(hindrance) => return Some(*hindrance),
            _ => return None,
        };
        Some(match (status, code) {
            _ if status == 507 || code.ends_with("QuotaExceeded") => Hindrance::Quota,
            (_, "") => return None,
            (_, "NoSuchBucket") => Hindrance::NoBucket,
            (_, "RequestTimeTooSkewed") => Hindrance::Clock,
            // Garage answers 400 to a signature that is too old.
            (400 | 401 | 403, _) if is_clock_skewed => Hindrance::Clock,
            (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => Hindrance::Keys,
            // The bucket is in another region.
            (_, "AuthorizationHeaderMalformed" | "PermanentRedirect") => Hindrance::Keys,
            _ => return None,
        })
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Failure {
        let other =
            if matches!(error, object_store::Error::InvalidPath { .. }) { Failure::OddKey } else { Failure::Garbled };
        causes(&error).find_map(|cause| cause.downcast_ref()).cloned().unwrap_or(other)
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Failure {
        let hindrance = causes(&error).find_map(|cause| Hindrance::of(cause.downcast_ref::<io::Error>()?));
        let cause = causes(&error).last().map(|cause| printable(&cause.to_string())).unwrap_or_default();
        match hindrance.filter(|hindrance| hindrance.is_shortage()) {
            Some(shortage) => Failure::Hindered(shortage),
            None if error.is_connect() && cause.starts_with("invalid peer certificate") => {
                Failure::of_certificate(cause)
            }
            None if error.is_connect() => Failure::Unreachable(cause),
            None => Failure::Broken(cause),
        }
    }
}

impl From<Failure> for HttpError {
    fn from(failure: Failure) -> HttpError {
        HttpError::new(HttpErrorKind::Unknown, failure)
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> io::Error {
        match failure {
            Failure::Hindered(hindrance) => hindrance.into(),
            Failure::Unreadable(_) => io::Error::new(io::ErrorKind::InvalidData, failure.to_string()),
            _ if failure.is_unimplemented() => io::Error::new(io::ErrorKind::Unsupported, failure.to_string()),
            _ => io::Error::other(failure.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_service_is_believed_at_once_that_it_lacks_a_feature() {
        let (bare, coded) = (Failure::refusal(501, b""), Failure::refusal(501, b"<Code>NotImplemented</Code>"));
        assert!(bare.may_pass() && bare.is_about_request() && !coded.may_pass());
        assert!(Failure::refusal(413, b"<html>").is_about_request() && !Failure::refusal(503, b"").is_about_request());
    }
}
