//! `ggsn trace`.

use std::{
    fs::OpenOptions,
    io::{self, BufWriter, IsTerminal, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    process, thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use ggsn_wire::identity::Imsi;
use jiff::Timestamp;
use tokio::{
    runtime::Builder,
    signal::unix::{SignalKind, signal},
    sync::oneshot,
    time::{Instant, sleep_until},
};

use super::pcapng::Capture;
use crate::{
    cli::{arguments::Output, print},
    manage::{
        client::Client,
        model::{EventKind, TraceEvent, TraceRequest},
    },
};

/// The daemon sends events in batches, so the last ones come this much after a stop at most.
const UNDER_WAY: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Options {
    /// The subscriber
    #[arg(long)]
    imsi: Imsi,
    /// Write pcapng for Wireshark; "-" is standard output, as in `-w - | wireshark -k -i -`
    #[arg(
        long,
        short = 'w',
        value_name = "FILE",
        visible_alias = "pcapng",
        conflicts_with = "json"
    )]
    write: Option<PathBuf>,
    /// Leave out the subscriber's own packets
    #[arg(long)]
    signalling_only: bool,
    /// Stop after so many packets
    #[arg(long, short = 'n', value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after so many seconds
    #[arg(long)]
    seconds: Option<u32>,
    #[command(flatten)]
    output: Output,
}

type Out = BufWriter<Box<dyn Write>>;

enum Sink {
    Text(Out),
    Json(Out),
    Pcapng(Capture<Out>),
}

impl Sink {
    fn open(file: Option<&Path>, Output { json }: Output) -> Result<Self> {
        let standard = || BufWriter::new(Box::new(io::stdout()) as Box<dyn Write>);
        Ok(match file {
            None if json => Self::Json(standard()),
            None => Self::Text(standard()),
            Some(path) if path == Path::new("-") => {
                ensure!(
                    !io::stdout().is_terminal(),
                    "pcapng is not for a terminal; name a file, or add `| wireshark -k -i -`"
                );
                Self::Pcapng(Capture::new(standard())?)
            }
            Some(path) => {
                // It has all that the subscriber sends.
                let file = OpenOptions::new()
                    .write(true)
                    .create(true)
                    .truncate(true)
                    .mode(0o600)
                    .open(path);
                let file = file.with_context(|| format!("cannot write {}", path.display()))?;
                Self::Pcapng(Capture::new(BufWriter::new(Box::new(file) as Box<dyn Write>))?)
            }
        })
    }

    fn write(&mut self, event: &TraceEvent) -> io::Result<()> {
        match self {
            Self::Text(out) => writeln!(out, "{}", line(event)),
            Self::Json(out) => print::json(out, event),
            Self::Pcapng(capture) => capture.write(event),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Text(out) | Self::Json(out) => out.flush(),
            Self::Pcapng(capture) => capture.flush(),
        }
    }
}

fn line(event: &TraceEvent) -> String {
    let (time, summary) = (event.time.strftime("%H:%M:%S%.6f"), print::plain(&event.summary));
    let Some(packet) = &event.packet else { return format!("{time} ------- {summary}") };
    let (interface, direction) = (&packet.interface, &packet.direction);
    match packet.action.as_deref().zip(packet.reason.as_deref()) {
        None => format!("{time} {interface:3} {direction:3} {summary}"),
        Some(("forward", _)) => {
            format!("{time} {interface:3} {direction:3} {:4} {summary}", packet.path)
        }
        Some((action, reason)) => {
            format!(
                "{time} {interface:3} {direction:3} {:4} {} {reason}: {summary}",
                packet.path,
                action.to_uppercase()
            )
        }
    }
}

/// Signals when the trace should stop. It runs on its own thread, because a stalled reader blocks
/// the main one.
fn watch_for_stop(seconds: Option<u32>) -> io::Result<oneshot::Receiver<()>> {
    let (runtime, (tell, stop)) =
        (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
    let (mut interrupt, mut terminate) = {
        let _inside = runtime.enter();
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?)
    };
    let time = seconds.map_or(Duration::MAX, |seconds| Duration::from_secs(seconds.into()));
    thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
                () = tokio::time::sleep(time) => {}
            }
        });
        let _ = tell.send(());
        thread::sleep(Duration::from_secs(2));
        process::exit(1)
    });
    Ok(stop)
}

pub async fn run(client: &Client, options: Options) -> Result<()> {
    let Options { imsi, write, signalling_only, count, seconds, output } = options;
    let mut events = client
        .follow("/v1/trace", &TraceRequest { imsi: imsi.to_string(), signalling_only })
        .await?;
    let mut sink = Sink::open(write.as_deref(), output)?;
    // Only now, since a named pipe waits for its reader.
    let mut stop = watch_for_stop(seconds)?;
    let (mut packets, mut lost, mut is_first) = (0, 0, true);
    // When it was told to stop, and until when it waits for what had happened by then.
    let mut stopped: Option<(Timestamp, Instant)> = None;
    let ended = loop {
        if events.is_empty() {
            sink.flush()?;
        }
        let event: TraceEvent = tokio::select! {
            biased;
            _ = &mut stop, if stopped.is_none() => {
                stopped = Some((Timestamp::now(), Instant::now() + UNDER_WAY));
                continue;
            }
            () = sleep_until(stopped.map_or_else(Instant::now, |(_, end)| end)), if stopped.is_some() => break Ok(()),
            event = events.next() => match event {
                Ok(event) => event,
                Err(error) => break Err(error),
            },
        };
        if stopped.is_some_and(|(time, _)| event.time > time) {
            continue;
        }
        sink.write(&event)?;
        if std::mem::take(&mut is_first) && write.is_some() {
            writeln!(io::stderr(), "{}; Ctrl-C stops", event.summary)?;
        }
        packets += u64::from(!matches!(event.kind, EventKind::Note | EventKind::Lost));
        lost += event.lost.unwrap_or(0);
        if count == Some(packets) {
            break Ok(());
        }
    };
    sink.flush()?;
    if write.is_some() || lost > 0 {
        writeln!(io::stderr(), "{}, {lost} lost", print::counted(packets, "packet"))?;
    }
    ended
}
