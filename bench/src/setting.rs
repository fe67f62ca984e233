//! The lab as the benchmark wants it, and the two gateways that run in it.

use std::{fs, path::Path};

use anyhow::Result;
use ggsn_tests::{
    gateway::{Gateway, binary},
    lab::{GN, Lab, SERVER, SERVER_V6, SGSN},
    process::Process,
    sgsn::Sgsn,
};

/// More keys of the APN may follow. Each subscriber gets one advertisement, and so none in a measurement.
pub const APN: &str = "[[apn]]
name = 'internet'
ipv4-pool = '10.0.0.0/11'
ipv6-pool = '2001:db8:1000::/40'
router-advertisements.initial-count = 1
";

/// Such a key, which has each packet policed.
pub const RATES: &str = "qos = { max-uplink-kbit = 1000000, max-downlink-kbit = 1000000 }";

/// With the net's host as the router to the internet, and an SGSN.
pub fn lab() -> Result<(Lab, Sgsn)> {
    let lab = Lab::new()?;
    lab.gateway.script(&format!(
        "ip route add default via {SERVER} \n ip route add default via {SERVER_V6}"
    ))?;
    // As on any real card.
    lab.gateway.script("ethtool -K gn gro on \n ethtool -K gi gro on")?;
    lab.resolve_neighbours()?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    Ok((lab, sgsn))
}

/// The top-level keys and the APNs for so many contexts. The SGSN answers no Echo.
pub fn config(contexts: u32, settings: &str) -> String {
    format!("max-contexts = {}\n{settings}\n[gn]\npaths.echo-interval = 0", contexts.max(65_536))
}

pub fn start(lab: &Lab, contexts: u32, settings: &str) -> Result<Gateway> {
    start_as(binary(), lab, contexts, settings)
}

pub fn start_as(binary: &Path, lab: &Lab, contexts: u32, settings: &str) -> Result<Gateway> {
    let path = lab.write_config(&config(contexts, settings))?;
    let mut gateway = Gateway::start_as(binary, &lab.gateway, path, &[])?;
    gateway.quiet = true;
    Ok(gateway)
}

pub fn start_osmo(lab: &Lab) -> Result<Process> {
    let (directory, path) = (lab.directory().display(), lab.directory().join("osmo-ggsn.cfg"));
    let config = format!(
        "log stderr
 logging filter all 1
 logging level set-all error
ggsn ggsn0
 gtp state-dir {directory}
 gtp bind-ip {GN}
 apn internet
  gtpu-mode tun
  tun-device tun4
  type-support v4
  ip prefix dynamic 10.0.0.0/20
  ip ifconfig 10.0.0.0/20
  no shutdown
 no shutdown ggsn
"
    );
    fs::write(&path, config)?;
    let osmo = Process::spawn(lab.gateway.command("osmo-ggsn").arg("--config-file").arg(path))?;
    ggsn_tests::wait_until("osmo-ggsn to start", || {
        Ok(lab.gateway.run("ss -uln")?.contains(":2152"))
    })
    .map_err(|error| error.context(osmo.output()))?;
    Ok(osmo)
}
