//! Keeps a terminal, a pipe or a journal that does not read the log from holding up the gateway.

use std::{
    io::{self, Write},
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{self, SyncSender},
    },
    thread,
    time::{Duration, Instant},
};

/// So many lines wait for standard error. Any more are dropped.
const MAX_LINES: usize = 4096;
/// How long the end of the process waits for them.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<SyncSender<Vec<u8>>> = OnceLock::new();
static WAITING: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// From now on, [`Writer`] does not wait.
pub fn start() -> io::Result<()> {
    let (sender, lines) = mpsc::sync_channel::<Vec<u8>>(MAX_LINES);
    thread::Builder::new().name("log".into()).spawn(move || {
        for line in lines {
            DROPPED.fetch_add(io::stderr().write_all(&line).is_err().into(), Relaxed);
            WAITING.fetch_sub(1, Relaxed);
        }
    })?;
    let _ = QUEUE.set(sender);
    Ok(())
}

pub fn dropped() -> u64 {
    DROPPED.load(Relaxed)
}

/// Gives the lines that wait a moment to be written.
pub fn flush() {
    let deadline = Instant::now() + FLUSH_TIMEOUT;
    while WAITING.load(Relaxed) > 0 && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(1));
    }
}

/// Standard error. Each write is a whole line.
pub struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let Some(queue) = QUEUE.get() else { return io::stderr().write(line) };
        WAITING.fetch_add(1, Relaxed);
        if queue.try_send(line.into()).is_err() {
            WAITING.fetch_sub(1, Relaxed);
            DROPPED.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
