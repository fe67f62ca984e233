//! Raw frames on a link: to inject, to inspect, and to have tshark judge.

use std::{
    io::{ErrorKind, Read, Write},
    os::fd::AsRawFd,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use nix::{
    ifaddrs::getifaddrs,
    sys::socket::{bind, setsockopt, sockopt},
};
use socket2::{Domain, Protocol, Socket, Type};
use tempfile::NamedTempFile;

use crate::{
    lab::{GI_MAC, GN_MAC},
    namespace::Namespace,
};

pub struct Tap(Socket);

impl Tap {
    /// The kernel keeps the frames until they are drained, up to 128 MiB.
    pub fn open(host: &Namespace, device: &str) -> Result<Self> {
        const ALL_PROTOCOLS: u16 = 3;
        host.enter(|| {
            let protocol = Protocol::from(i32::from(ALL_PROTOCOLS.to_be()));
            let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(protocol))?;
            setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
            let link = getifaddrs()?
                .filter(|entry| entry.interface_name == device)
                .find_map(|entry| entry.address?.as_link_addr().copied());
            bind(socket.as_raw_fd(), &link.context("no such device")?)?;
            Ok(Self(socket))
        })
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        Ok(self.0.send(frame).map(drop)?)
    }

    /// The frames that the gateway has sent since the last call.
    pub fn drain(&self) -> Result<Vec<Vec<u8>>> {
        let mut frames = self.drain_all()?;
        frames.retain(|frame| [GN_MAC, GI_MAC].iter().any(|mac| frame[6..12] == *mac));
        Ok(frames)
    }

    /// Those of any sender.
    pub fn drain_all(&self) -> Result<Vec<Vec<u8>>> {
        let (mut frames, mut buffer) = (Vec::new(), vec![0; 65_536]);
        loop {
            let frame = match (&self.0).read(&mut buffer) {
                Ok(len) => &buffer[..len],
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(frames),
                Err(error) => return Err(error.into()),
            };
            frames.push(frame.to_vec());
        }
    }
}

/// Frames as a capture file.
pub struct Capture(NamedTempFile);

impl Capture {
    pub fn new(frames: &[Vec<u8>]) -> Result<Self> {
        // The pcap header: version 2.4, Ethernet.
        let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 262_144, 1].map(u32::to_le_bytes).concat();
        for (frame, number) in frames.iter().zip(0..) {
            let len = frame.len() as u32;
            file.extend([0, number, len, len].map(u32::to_le_bytes).concat());
            file.extend(frame);
        }
        Self::of_file(&file)
    }

    /// From the octets of a file in any format.
    pub fn of_file(octets: &[u8]) -> Result<Self> {
        let mut capture = NamedTempFile::new()?;
        capture.write_all(octets)?;
        Ok(Self(capture))
    }

    /// What tshark reads as `fields` in the frames that match `filter`: a line for each frame.
    pub fn fields(&self, filter: &str, fields: &[&str]) -> Result<Vec<String>> {
        let mut tshark = Command::new("tshark");
        tshark.arg("-nr").arg(self.0.path()).args([
            "-Y",
            filter,
            "-T",
            "fields",
            "-E",
            "separator=|",
        ]);
        for protocol in ["ip", "udp", "tcp"] {
            tshark.args(["-o", &format!("{protocol}.check_checksum:TRUE")]);
        }
        // The capture has one direction only, and the users' payloads are no protocol.
        tshark.args(["-o", "tcp.analyze_sequence_numbers:FALSE"]);
        tshark.args(["-d", "tcp.port==5001,data", "-d", "udp.port==5001,data"]);
        let output = tshark.args(fields.iter().flat_map(|field| ["-e", field])).output();
        let output = output.context("tshark (see `cargo xtask setup`)")?;
        ensure!(output.status.success(), "tshark: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?.lines().map(String::from).collect())
    }

    /// Fails if tshark finds a malformed frame or a wrong checksum, warns of anything else, or
    /// finds no GTP at all. A message with a TMGI needs another decoder.
    pub fn check(&self) -> Result<()> {
        // Linux sends some segments twice, and writes a checksum of zero as 0xffff.
        let wrong = "_ws.malformed || (_ws.expert.severity >= warning && !tcp.options.sack.dsack && !tcp.checksum.ffff)";
        // tshark reads a TMGI as a mobile's identity, and cuts three octets off an MBMS Service Area.
        let wrong = format!("({wrong}) && !gtp.tmgi");
        let complaints =
            self.fields(&wrong, &["frame.number", "_ws.col.Info", "_ws.expert.message"])?;
        ensure!(complaints.is_empty(), "tshark complains:\n{}", complaints.join("\n"));
        ensure!(!self.fields("gtp", &["frame.number"])?.is_empty(), "the capture has no GTP");
        Ok(())
    }
}

/// All that the taps have seen, once tshark has found it well formed.
pub fn checked_capture(taps: &[&Tap]) -> Result<Capture> {
    let frames = taps.iter().map(|tap| tap.drain()).collect::<Result<Vec<_>>>()?.concat();
    let capture = Capture::new(&frames)?;
    capture.check()?;
    Ok(capture)
}
