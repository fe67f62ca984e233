//! TCP between two hosts of the lab.

use std::{
    io::{self, Read, Write},
    net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream},
    thread,
};

use anyhow::{Result, ensure};
use socket2::SockRef;

use crate::{TIMEOUT, namespace::Namespace, packet::PORT};

/// If it is set, the tests that are cut short for CI run at full length.
pub const LARGE_VARIABLE: &str = "GGSN_LARGE";

pub fn is_large() -> bool {
    std::env::var_os(LARGE_VARIABLE).is_some_and(|value| !value.is_empty())
}

/// Both ends of a connection.
pub struct Connection {
    pub client: TcpStream,
    pub server: TcpStream,
}

impl Connection {
    pub fn open(
        client: &Namespace,
        server: &Namespace,
        address: impl Into<IpAddr>,
    ) -> Result<Self> {
        let address = SocketAddr::new(address.into(), PORT);
        let listener = server.enter(|| Ok(TcpListener::bind(address)?))?;
        let client = client.enter(|| Ok(TcpStream::connect_timeout(&address, TIMEOUT)?))?;
        SockRef::from(&listener).set_read_timeout(Some(TIMEOUT))?;
        let (server, _) = listener.accept()?;
        for end in [&client, &server] {
            end.set_read_timeout(Some(TIMEOUT))?;
            end.set_write_timeout(Some(TIMEOUT))?;
        }
        Ok(Self { client, server })
    }

    /// Sends `file` to the server and then back, and checks that it arrives whole each time.
    pub fn send_both_ways(&self, file: &[u8]) -> Result<()> {
        send(&self.client, &self.server, file)?;
        send(&self.server, &self.client, file)
    }

    /// Sends `len` zero octets to the client, and closes both ends.
    pub fn download(self, len: u64) -> Result<()> {
        let Self { mut client, mut server } = self;
        let sender = thread::spawn(move || io::copy(&mut io::repeat(0).take(len), &mut server));
        let received = io::copy(&mut client, &mut io::sink())?;
        sender.join().expect("the sender panicked")?;
        ensure!(received == len, "{received} octets arrived");
        Ok(())
    }

    /// Makes a transfer that is under way fail at once.
    pub fn abort(&self) {
        for end in [&self.client, &self.server] {
            let _ = end.shutdown(Shutdown::Both);
        }
    }
}

fn send(mut from: &TcpStream, mut to: &TcpStream, file: &[u8]) -> Result<()> {
    thread::scope(|scope| {
        let sender =
            scope.spawn(move || from.write_all(file).and_then(|()| from.shutdown(Shutdown::Write)));
        let mut received = Vec::with_capacity(file.len());
        to.read_to_end(&mut received)?;
        sender.join().expect("the sender panicked")?;
        ensure!(received == file, "the file arrived changed");
        Ok(())
    })
}

/// `len` octets that do not repeat within a segment or a window.
pub fn file(len: usize) -> Vec<u8> {
    (0u32..).flat_map(|n| n.wrapping_mul(0x9e37_79b9).to_be_bytes()).take(len).collect()
}
