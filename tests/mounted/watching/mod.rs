//! Seeing what a pool is doing: `iostat`, `top`, the page and the metrics. The warnings are in `tests/advice/risks.rs`.

mod browser;
mod figures;
mod page;
mod prometheus;
mod server;
mod top;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// A name that would be markup, an escape sequence and two lines, if it were not kept as text.
fn hostile_name() -> &'static OsStr {
    OsStr::from_bytes(b"<img src=x onerror=alert(1)>\"\x1bc\n\xff")
}

/// How it is shown to people.
const HOSTILE_NAME_SHOWN: &str = r#"<img src=x onerror=alert(1)>"\x1bc\x0a\xff"#;
