//! Printing: results, messages, tables and progress bars.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use comfy_table::{CellAlignment, Table};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::writer::MakeWriterExt;

use crate::text::printable;
use crate::upkeep::Progress;

/// Prints a result. If nobody reads it any more the command still ends with its own exit code.
pub fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// Tells the user something that is not the command's result.
pub fn tell(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

pub fn warn(message: impl Display) {
    tell(format_args!("peelfs: warning: {message}"));
}

pub fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Without `timed`, whoever takes the lines adds the time, or has no use for it.
fn log(level: &str, timed: bool) {
    let asked = EnvFilter::try_from_env("PEELFS_LOG").or_else(|_| EnvFilter::try_from_default_env());
    let filter = asked.unwrap_or_else(|_| EnvFilter::new(format!("peelfs={level}")));
    let builder = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    // When asked to, other crates log requests and keys of the index, which hold the names of files.
    let writer = io::stderr.with_filter(|event| event.target().starts_with("peelfs") || !HAS_SECRETS.load(Relaxed));
    let builder = builder.with_ansi(wants_colour(&io::stderr())).with_writer(writer);
    if timed { builder.init() } else { builder.without_time().init() }
}

/// Shows the engine's warnings as a command's messages.
pub fn log_messages() {
    log("warn", false);
}

/// Logs as a daemon. systemd's journal adds the time itself.
pub fn log_as_daemon() {
    log("info", std::env::var_os("JOURNAL_STREAM").is_none());
}

/// Rows under a header, without rules. The columns from `numbers` on are aligned to the right.
pub fn table(header: &[&str], numbers: usize, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(header);
    table.add_rows(rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect::<Vec<_>>()));
    for (at, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 1)).set_cell_alignment(if at < numbers {
            CellAlignment::Left
        } else {
            CellAlignment::Right
        });
    }
    table.trim_fmt()
}

/// A progress bar on standard error. It appears only on a terminal, and only once there is progress to show.
#[derive(Default)]
pub struct Bar(std::sync::OnceLock<ProgressBar>);

impl Bar {
    pub fn show(&self, name: &str, done: u64, total: u64) {
        let bar = self.0.get_or_init(|| {
            let style =
                ProgressStyle::with_template("{msg} [{bar:30}] {binary_bytes} of {binary_total_bytes}, {eta} left");
            ProgressBar::new(total).with_style(style.expect("the template is valid").progress_chars("=> "))
        });
        bar.set_message(name.to_owned());
        bar.set_length(total);
        bar.set_position(done);
    }

    pub fn show_job(&self, progress: &Progress) {
        self.show(&progress.job, progress.done_bytes, progress.total_bytes);
    }

    pub fn clear(&self) {
        self.0.get().inspect(|bar| bar.finish_and_clear());
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.clear();
    }
}

static HAS_SECRETS: AtomicBool = AtomicBool::new(false);

/// Keeps other crates' messages out of the log from now on. It is for a process that has a key, since they may show data.
pub fn silence_libraries() {
    HAS_SECRETS.store(true, Relaxed);
}
