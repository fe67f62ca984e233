//! A RADIUS accounting server that only acknowledges, and so keeps up with a million Starts.

use std::{
    net::UdpSocket,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use ggsn_tests::{
    gateway::Gateway,
    lab::{Lab, SERVER},
};
use md5::{Digest, Md5};

const SECRET: &str = "benchmark";
const RESPONSE: u8 = 5;

/// The server stops when this is dropped.
pub struct AccountingServer(Arc<AtomicU64>);

impl AccountingServer {
    pub fn start(lab: &Lab) -> Result<Self> {
        let (socket, answered) =
            (lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 1813))?))?, Arc::new(AtomicU64::new(0)));
        socket.set_read_timeout(Some(Duration::from_millis(200)))?;
        let count = Arc::downgrade(&answered);
        thread::spawn(move || {
            let mut request = [0; 4096];
            while let Some(count) = count.upgrade() {
                let Ok((20.., from)) = socket.recv_from(&mut request) else { continue };
                // RFC 2866 3.
                let header = [RESPONSE, request[1], 0, 20];
                let authenticator =
                    Md5::digest([&header, &request[4..20], SECRET.as_bytes()].concat());
                let sent = socket.send_to(&[&header[..], &authenticator].concat(), from);
                count.fetch_add(sent.is_ok().into(), Relaxed);
            }
        });
        Ok(Self(answered))
    }

    /// The config line that makes an APN use this server.
    pub fn setting() -> String {
        format!("radius.accounting = [{{ address = '{SERVER}:1813', secret = '{SECRET}' }}]\n")
    }

    /// Waits until the gateway has no record left for the server.
    pub fn wait_for_spool(gateway: &Gateway) -> Result<()> {
        let mut waiting = u64::MAX;
        while waiting > 0 {
            thread::sleep(Duration::from_secs(1));
            let now = gateway.status()?["radius"]["spools"][0]["waiting"].as_u64().unwrap_or(0);
            ensure!(
                std::mem::replace(&mut waiting, now) > now,
                "the Starts are not being answered"
            );
        }
        Ok(())
    }

    pub fn answered(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
