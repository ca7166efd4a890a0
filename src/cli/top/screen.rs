//! What `top` shows, as lines of text.

use std::sync::Arc;
use std::time::Duration;

use crate::cli::live::{Feed, class_table, disk_table};
use crate::cli::status;
use crate::pool::{State, Status};
use crate::text::{printable, size};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tone {
    Plain,
    Heading,
    Good,
    Warning,
    Bad,
}

pub type Line = (Tone, String);

/// The width of the labels, as in `status`.
const INDENT: usize = 9;

struct Screen {
    lines: Vec<Line>,
    columns: usize,
}

impl Screen {
    /// Adds `text` beside its label, broken between words where it is too long.
    fn say(&mut self, tone: Tone, label: &str, text: &str) {
        let mut line = format!("{label:<0$}", INDENT - 1);
        for word in printable(text).split(' ') {
            let used = line.chars().count();
            if used >= INDENT && used + 1 + word.chars().count() > self.columns {
                self.lines.push((tone, std::mem::replace(&mut line, " ".repeat(INDENT - 1))));
            }
            line = line + " " + word;
        }
        self.lines.push((tone, line));
    }

    fn table(&mut self, table: &str) {
        self.lines.push((Tone::Plain, String::new()));
        for (at, row) in table.lines().enumerate() {
            let is_troubled = [" stalled ", " missing ", " faulted "].iter().any(|state| row.contains(state));
            let tone = if is_troubled { Tone::Warning } else { Tone::Plain };
            self.lines.push((if at == 0 { Tone::Heading } else { tone }, row.into()));
        }
    }

    fn health(&mut self, point: &str, status: &Status) {
        let tone = match status.state {
            State::Healthy if status.risks.is_empty() => Tone::Good,
            State::Healthy | State::Degraded => Tone::Warning,
            State::DataLoss => Tone::Bad,
        };
        self.say(tone, "pool", &format!("{point}    {}", status::headline(status)));
        let [used, total] = [status.capacity.used_bytes, status.capacity.total_bytes].map(size);
        self.say(Tone::Plain, "space", &format!("{used} of {total}"));
    }

    fn advice(&mut self, status: &Status) {
        let actions = status.actions.iter().map(|action| ("action", &action.text));
        let waits = status.waiting.iter().map(|text| ("waiting", text));
        let all = Vec::from_iter(actions.chain(waits).chain(status.warnings.iter().map(|text| ("warning", text))));
        self.lines.extend((!all.is_empty()).then(|| (Tone::Plain, String::new())));
        all.into_iter().for_each(|(label, text)| self.say(Tone::Warning, label, text));
    }

    fn pool(&mut self, feed: &Feed) {
        let (point, session) = match feed.session() {
            Ok(session) => (feed.mountpoint(), session),
            Err(cause) => return self.say(Tone::Bad, "pool", &cause),
        };
        let reading = session.status(Duration::ZERO);
        let status = reading.as_ref().map(|reading| &reading.outcome);
        match status {
            Some(Ok(status)) => self.health(&point, status),
            Some(Err(cause)) => self.say(Tone::Bad, "pool", &format!("{point}    {cause}")),
            None => self.say(Tone::Plain, "pool", &point),
        }
        if let Some((_, interval)) = feed.intervals().pop() {
            interval.jobs.iter().for_each(|job| self.say(Tone::Plain, "job", &status::job(job)));
            self.table(&disk_table(&interval));
            self.table(&class_table(&interval));
        }
        status.into_iter().flatten().for_each(|status| self.advice(status));
    }
}

pub fn of(feeds: &[Arc<Feed>], columns: usize) -> Vec<Line> {
    let mut screen = Screen { lines: Vec::new(), columns };
    if feeds.is_empty() {
        screen.say(Tone::Plain, "pool", "none is mounted by this user");
    }
    for feed in feeds {
        screen.lines.extend((!screen.lines.is_empty()).then(|| (Tone::Plain, String::new())));
        screen.pool(feed);
    }
    screen.lines
}
