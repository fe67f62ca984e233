//! Osmocom's `sgsnemu`: an SGSN that we did not write.

use anyhow::Result;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::{
    lab::{GN, Lab, SGSN},
    namespace::Namespace,
    process::Process,
    wait_until,
};

/// The subscriber that it attaches. It loses the leading zeros of an IMSI, and in GTPv0 it sends
/// the octets of the TID in reverse, which makes another IMSI of them.
pub const IMSI: &str = "999700000000001";

pub struct Sgsnemu {
    pub process: Process,
    _state: TempDir,
}

impl Sgsnemu {
    pub fn start(lab: &Lab, version: u8, arguments: &str) -> Result<Self> {
        let state = TempDir::new_in(lab.directory())?;
        // It buffers its output unless told otherwise.
        let mut command = lab.sgsn.command("stdbuf");
        let line = format!(
            "-oL sgsnemu --listen {SGSN} --remote {GN} --gtpversion {version} --imsi {IMSI}"
        );
        command.args(line.split(' ')).args(arguments.split_whitespace());
        command.arg("--statedir").arg(state.path()).arg("--pidfile").arg(state.path().join("pid"));
        Ok(Self { process: Process::spawn(&mut command)?, _state: state })
    }

    /// Activates an IPv4 context, and makes the SGSN's host the mobile: its default route leads
    /// into the tunnel, through `tun0` with an MTU of 1500.
    pub fn attach(lab: &Lab, version: u8) -> Result<(Self, Namespace)> {
        // The context has IPv4 only, and the host is not to send anything else into it.
        lab.sgsn.set("ipv6/conf/default/disable_ipv6", "1")?;
        let mut sgsnemu = Self::start(lab, version, "--createif --tun-device tun0")?;
        sgsnemu.process.wait_for_output("received EUA with IP address")?;
        wait_until("tun0", || Ok(lab.sgsn.run("ip -4 address show up")?.contains("tun0")))?;
        lab.sgsn.run("ip route add default dev tun0")?;
        Ok((sgsnemu, lab.sgsn.clone()))
    }

    /// Has it delete its context.
    pub fn detach(&mut self) -> Result<()> {
        self.process.signal(Signal::SIGTERM)?;
        self.process.wait_for_output("Received delete PDP context response. Cause value: 128")
    }
}
