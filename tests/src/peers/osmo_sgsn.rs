//! Osmocom's `osmo-sgsn` on the SGSN's host, and a scripted BSS and mobile on its Gb.

use std::{
    fs,
    io::{self, PipeWriter, Write},
    net::{Ipv4Addr, SocketAddrV4},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    lab::{GN, Lab, SGSN},
    namespace::Namespace,
    process::Process,
    python, wait_for,
};

pub const IMEI: &str = "350000000000010";
const GB: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 23000);

pub struct OsmoSgsn {
    pub process: Process,
    host: Namespace,
    /// Has its config and its restart counter.
    directory: TempDir,
}

impl OsmoSgsn {
    /// Its restart counter is 1. While it has a context, it sends an Echo Request every `echo_interval` seconds.
    pub fn start(lab: &Lab, echo_interval: u16) -> Result<Self> {
        let directory = TempDir::new_in(lab.directory())?;
        let config = [
            "log stderr",
            " logging color 0",
            " logging level set-all notice",
            "sgsn",
            &format!(" gtp state-dir {}", directory.path().display()),
            &format!(" gtp local-ip {SGSN}"),
            &format!(" ggsn 0 remote-ip {GN}"),
            " ggsn 0 gtp-version 1",
            &format!(" ggsn 0 echo-interval {echo_interval}"),
            " authentication optional",
            " auth-policy accept-all",
            "ns",
            " bind udp gb",
            &format!("  listen {} {}", GB.ip(), GB.port()),
            // An NS-RESET from any port makes an NS-VC.
            "  accept-ipaccess\n",
        ];
        fs::write(directory.path().join("config"), config.join("\n"))?;
        let process = Self::spawn(&lab.sgsn, directory.path())?;
        Ok(Self { process, host: lab.sgsn.clone(), directory })
    }

    fn spawn(host: &Namespace, directory: &Path) -> Result<Process> {
        let mut command = host.command("osmo-sgsn");
        let mut process = Process::spawn(command.arg("-c").arg(directory.join("config")))?;
        // It has opened Gb by then.
        process.wait_for_output("Created GTP on").map(|()| process)
    }

    /// Kills it, and starts it again with no contexts and with that restart counter.
    pub fn restart(&mut self, counter: u8) -> Result<()> {
        self.process.signal(Signal::SIGKILL)?;
        self.process.wait()?;
        eprintln!("{}", self.process.output());
        // The file has the counter of the last run.
        let last = counter.wrapping_sub(1);
        fs::write(self.directory.path().join("gsn_restart"), format!("{last}\n"))?;
        self.process = Self::spawn(&self.host, self.directory.path())?;
        Ok(())
    }
}

impl Drop for OsmoSgsn {
    /// The test harness shows this only for a test that failed.
    fn drop(&mut self) {
        eprintln!("{}", self.process.output());
    }
}

/// `peers/gb_mobile.py`, and a Linux host behind the mobile.
pub struct GbMobile {
    /// Has the device `tun0`, with an MTU of 1500.
    pub host: Namespace,
    process: Process,
    commands: PipeWriter,
    reports_read: usize,
}

impl GbMobile {
    pub fn start(lab: &Lab) -> Result<Self> {
        let (host, (input, commands)) = (Namespace::new()?, io::pipe()?);
        let mut command = python::command(&lab.sgsn, "gb_mobile.py");
        command.args([&GB.ip().to_string(), &GB.port().to_string(), IMEI]).stdin(input);
        let mut mobile =
            Self { host, process: Process::spawn(&mut command)?, commands, reports_read: 0 };
        mobile.expect("ready")?;
        // The context has IPv4 only, and the host is not to send anything else into it.
        mobile.host.set("ipv6/conf/default/disable_ipv6", "1")?;
        lab.sgsn.run(&format!("ip link set tun0 netns {}", mobile.host.path()))?;
        mobile.host.run("ip link set tun0 up")?;
        Ok(mobile)
    }

    /// Waits for the next report, which must be of `message`.
    pub fn expect(&mut self, message: &str) -> Result<Value> {
        let line = wait_for(message, || {
            let output = self.process.output();
            let line = output.split_inclusive('\n').nth(self.reports_read);
            Ok(line.filter(|line| line.ends_with('\n')).map(String::from))
        })
        .with_context(|| self.process.output())?;
        self.reports_read += 1;
        let report: Value = serde_json::from_str(&line).with_context(|| self.process.output())?;
        ensure!(report["message"] == message, "{report} has come in place of {message}");
        Ok(report)
    }

    fn command(&mut self, command: &str, answer: &str) -> Result<Value> {
        writeln!(self.commands, "{command}")?;
        self.expect(answer)
    }

    /// Brings Gb up first, as an SGSN that has just started needs it.
    pub fn attach(&mut self, imsi: &str) -> Result<()> {
        self.command("reset", "BVC-RESET-ACK")?;
        self.command(&format!("attach {imsi}"), "Attach Accept").map(drop)
    }

    /// Activates an IPv4 context, and gives the host its address. Returns the report of the Accept.
    pub fn activate(&mut self, apn: &str) -> Result<Value> {
        let accept = self.command(&format!("activate {apn}"), "Activate PDP Context Accept")?;
        let address = accept["address"].as_str().context("no address")?;
        self.host.script(&format!(
            "ip address flush dev tun0
             ip address add {address} dev tun0
             ip route replace default dev tun0"
        ))?;
        Ok(accept)
    }

    /// Asks for a context that is to be rejected, and returns the SM cause.
    pub fn rejection(&mut self, apn: &str) -> Result<u64> {
        let reject = self.command(&format!("activate {apn}"), "Activate PDP Context Reject")?;
        reject["cause"].as_u64().context("no cause")
    }

    pub fn deactivate(&mut self) -> Result<()> {
        self.command("deactivate", "Deactivate PDP Context Accept").map(drop)
    }

    pub fn detach(&mut self) -> Result<()> {
        self.command("detach", "Detach Accept").map(drop)
    }
}
