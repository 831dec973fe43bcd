//! The whole terminal, for a view that is drawn again and again.

use std::io::{self, Write};
use std::time::Duration;

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Print, PrintStyledContent, StyledContent};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use tokio::signal::unix::{SignalKind, signal};

const KEY_INTERVAL: Duration = Duration::from_millis(40);

/// Dropping it gives the terminal back as it was.
pub(crate) struct Screen(());

impl Screen {
    pub(crate) fn take() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self(());
        execute!(io::stdout(), terminal::EnterAlternateScreen, terminal::DisableLineWrap, cursor::Hide).map(|()| screen)
    }

    /// As many of the lines as fit.
    pub(crate) fn draw(&self, lines: impl Iterator<Item = StyledContent<String>>) -> io::Result<()> {
        let rows = terminal::size().ok().map(|(_, rows)| rows).filter(|&rows| rows > 0).unwrap_or(24);
        let mut frame: Vec<u8> = Vec::new();
        queue!(frame, cursor::MoveTo(0, 0))?;
        for (row, line) in (0..rows).zip(lines) {
            let start = if row == 0 { "" } else { "\r\n" };
            queue!(frame, Print(start), Clear(ClearType::CurrentLine), PrintStyledContent(line))?;
        }
        queue!(frame, Clear(ClearType::FromCursorDown))?;
        io::stdout().write_all(&frame).and_then(|()| io::stdout().flush())
    }

    /// Completes at q, Escape, Ctrl-C or a signal to end.
    pub(crate) async fn left(&self) -> io::Result<()> {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        loop {
            while event::poll(Duration::ZERO)? {
                let Event::Key(key) = event::read()? else { continue };
                let is_interrupt = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
                if is_interrupt || matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc) {
                    return Ok(());
                }
            }
            tokio::select! {
                () = tokio::time::sleep(KEY_INTERVAL) => {}
                _ = terminate.recv() => return Ok(()),
                _ = interrupt.recv() => return Ok(()),
            }
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), cursor::Show, terminal::EnableLineWrap, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
