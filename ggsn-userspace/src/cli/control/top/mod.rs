//! `ggsn top`.

mod history;
mod view;

use std::{
    io::{self, IsTerminal},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::Args;
use ratatui::{
    DefaultTerminal,
    crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers},
};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

use self::history::History;
use crate::{
    cli::{arguments::Output, print},
    manage::{
        client::Client,
        model::{Sampling, Status, Talkers},
    },
};

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Options {
    /// Stop after so many seconds' rates
    #[arg(long, short = 'n', value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    #[command(flatten)]
    output: Output,
}

/// The state of the gateway, and when it came.
type Reading = (Instant, Status, Talkers);

/// It takes an interval to measure the talkers.
async fn read(client: &Client) -> Result<Reading> {
    let sampling = Sampling { milliseconds: INTERVAL.as_millis() as u16, count: 50 };
    let talkers = client.get("/v1/talkers", &sampling).await?;
    let status = client.get("/v1/status", &()).await?;
    Ok((Instant::now(), status, talkers))
}

pub async fn run(client: &Client, Options { count, output }: Options) -> Result<()> {
    ensure!(
        output.json || io::stdout().is_terminal(),
        "`ggsn top` needs a terminal; with --json it prints a line each second"
    );
    let first = client.get("/v1/status", &()).await?;
    let (mut history, count) = (History::new(Instant::now(), first), count.unwrap_or(u64::MAX));
    if output.json {
        for _ in 0..count {
            history.add(read(client).await?);
            print::json(&mut io::stdout(), &history.latest)?;
        }
        return Ok(());
    }
    let mut terminal = ratatui::try_init()?;
    let ended = watch(client, &mut terminal, history, count).await;
    // The terminal may be gone, and then there is no one to tell.
    let _ = ratatui::try_restore().and_then(|()| terminal.show_cursor());
    std::mem::forget(terminal);
    ended
}

fn means_quit(event: &Event) -> bool {
    matches!(
        event,
        Event::Key(KeyEvent { code: KeyCode::Char('q' | 'Q') | KeyCode::Esc, .. })
            | Event::Key(KeyEvent {
                code: KeyCode::Char('c' | 'd'),
                modifiers: KeyModifiers::CONTROL,
                ..
            })
    )
}

async fn watch(
    client: &Client,
    terminal: &mut DefaultTerminal,
    mut history: History,
    mut count: u64,
) -> Result<()> {
    let ((keys, mut events), (results, mut readings), client) =
        (mpsc::channel(16), mpsc::channel(1), client.clone());
    thread::spawn(
        move || while event::read().is_ok_and(|event| keys.blocking_send(event).is_ok()) {},
    );
    tokio::spawn(async move {
        loop {
            let reading = read(&client).await;
            let pause = if reading.is_ok() { Duration::ZERO } else { INTERVAL };
            if results.send(reading).await.is_err() {
                return;
            }
            tokio::time::sleep(pause).await;
        }
    });
    let [mut terminate, mut interrupt] =
        [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
    let mut error = None;
    while count > 0 {
        terminal.draw(|frame| view::draw(frame, &history, error.as_deref()))?;
        tokio::select! {
            event = events.recv() => if event.as_ref().is_none_or(means_quit) { break },
            // It goes on through a restart of the gateway.
            Some(reading) = readings.recv() => {
                error = reading.map(|reading| history.add(reading)).err().map(|why| format!("{why:#}"));
                count -= 1;
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    Ok(())
}
