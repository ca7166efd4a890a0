//! `peelfs top`: the terminal, and the keys.

mod screen;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, bail};
use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use crossterm::style::{Attribute, Color, Print, SetAttribute, SetForegroundColor};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use signal_hook::consts::{SIGINT, SIGTERM};

use self::screen::{Line, Tone};
use super::iostat::parse_interval;
use super::live::Feeds;
use super::output::wants_colour;
use super::pool::PoolHandle;
use crate::timeouts::REDRAW_PERIOD;

/// Watch the disks, jobs and warnings of pools on the terminal
#[derive(clap::Args)]
#[command(after_help = "The arrow and page keys scroll, and q ends it.\n\nExample:\n  peelfs top")]
pub struct TopArgs {
    /// Where the pool is mounted [default: every pool that you have mounted]
    mountpoint: Option<PathBuf>,
    /// The time that the figures cover
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,
}

/// Has the whole terminal, and leaves it as it was when it is dropped.
struct FullScreen;

impl FullScreen {
    fn enter() -> io::Result<FullScreen> {
        terminal::enable_raw_mode()?;
        let entered = FullScreen;
        execute!(io::stdout(), terminal::EnterAlternateScreen, terminal::DisableLineWrap, cursor::Hide)?;
        Ok(entered)
    }

    /// Shows `lines` from the top, and `footer` in the last of the terminal's `rows`.
    fn draw(&self, lines: &[Line], footer: &Line, rows: u16) -> io::Result<()> {
        let (mut frame, colour) = (Vec::new(), wants_colour(&io::stdout()));
        for row in 0..rows {
            queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            let Some((tone, text)) = (if row + 1 == rows { Some(footer) } else { lines.get(usize::from(row)) }) else {
                continue;
            };
            match tone {
                Tone::Heading => queue!(frame, SetAttribute(Attribute::Bold))?,
                Tone::Good if colour => queue!(frame, SetForegroundColor(Color::DarkGreen))?,
                Tone::Warning if colour => queue!(frame, SetForegroundColor(Color::DarkYellow))?,
                Tone::Bad if colour => queue!(frame, SetForegroundColor(Color::DarkRed))?,
                _ => {}
            }
            queue!(frame, Print(text), SetAttribute(Attribute::Reset))?;
        }
        io::stdout().write_all(&frame).and_then(|()| io::stdout().flush())
    }
}

impl Drop for FullScreen {
    fn drop(&mut self) {
        // Both fail only if the terminal has gone.
        let _ = execute!(io::stdout(), cursor::Show, terminal::EnableLineWrap, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

/// The first line to show after `key`, or `None` if it ends the program.
fn scroll(key: KeyEvent, first: usize, page: usize) -> Option<usize> {
    Some(match key.code {
        KeyCode::Char('q' | 'Q') | KeyCode::Esc => return None,
        KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return None,
        KeyCode::Up | KeyCode::Char('k') => first.saturating_sub(1),
        KeyCode::Down | KeyCode::Char('j') => first + 1,
        KeyCode::PageUp => first.saturating_sub(page),
        KeyCode::PageDown | KeyCode::Char(' ') => first + page,
        KeyCode::Home => 0,
        KeyCode::End => usize::MAX,
        _ => first,
    })
}

pub fn run(TopArgs { mountpoint, interval }: TopArgs) -> Result<()> {
    mountpoint.as_deref().map(PoolHandle::mounted).transpose()?;
    if !io::stdout().is_terminal() {
        bail!("top needs a terminal; for a file or a pipe, use `peelfs iostat`");
    }
    let (feeds, is_ending) = (Feeds::start(mountpoint.as_slice(), interval)?, Arc::new(AtomicBool::new(false)));
    [SIGINT, SIGTERM]
        .into_iter()
        .try_for_each(|signal| signal_hook::flag::register(signal, is_ending.clone()).map(drop))?;
    let (terminal, mut first, mut drawn) = (FullScreen::enter()?, 0, None);
    while !is_ending.load(Relaxed) {
        // A serial line does not know its size.
        let (columns, rows) =
            terminal::size().ok().filter(|(columns, rows)| *columns > 0 && *rows > 0).unwrap_or((80, 24));
        let (lines, page) = (screen::of(&feeds.all(), columns.into()), usize::from(rows) - 1);
        first = first.min(lines.len().saturating_sub(page));
        let frame = (lines, first, columns, rows);
        if drawn.as_ref() != Some(&frame) {
            let more = if frame.0.len() > page { ", and the arrows scroll to more" } else { "" };
            terminal.draw(&frame.0[first..], &(Tone::Heading, format!("q quits{more}")), rows)?;
            drawn = Some(frame);
        }
        if event::poll(REDRAW_PERIOD)?
            && let Event::Key(key) = event::read()?
        {
            let Some(next) = scroll(key, first, page) else { break };
            first = next;
        }
    }
    Ok(())
}
