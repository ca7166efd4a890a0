//! Printing: results, messages, tables and progress bars.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use anyhow::Result;
use comfy_table::{CellAlignment, Table};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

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
