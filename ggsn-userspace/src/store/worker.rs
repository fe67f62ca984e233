//! A thread for work that waits for the disk.

use std::{
    io,
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::Result;
use tracing::{info, warn};

/// The usual time between two rounds, and that after a failure.
pub const TICK: Duration = Duration::from_secs(1);

/// When it is dropped, it does a last round.
pub struct Worker(Option<(mpsc::SyncSender<()>, JoinHandle<()>)>);

impl Worker {
    /// `round` is told whether it is the last, and returns the time until the next.
    pub fn start(
        job: &'static str,
        mut round: impl FnMut(bool) -> Result<Duration> + Send + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = mpsc::sync_channel(1);
        let thread = thread::Builder::new().name(job.into()).spawn(move || {
            let (mut goes_on, mut last) = (true, Some(TICK));
            while goes_on {
                goes_on = stopped.recv_timeout(last.unwrap_or(TICK))
                    != Err(RecvTimeoutError::Disconnected);
                let result = round(!goes_on);
                match (&result, last) {
                    (Err(error), Some(_)) => {
                        warn!("{job} has failed, and is tried again: {error:#}")
                    }
                    (Ok(_), None) => info!("{job} works again"),
                    _ => {}
                }
                last = result.ok();
            }
        })?;
        Ok(Self(Some((stop, thread))))
    }

    /// Has it do its next round at once.
    pub fn wake(&self) {
        self.0.iter().for_each(|(sender, _)| _ = sender.try_send(()));
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
