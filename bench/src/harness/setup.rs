//! Sets up the lab for the benchmark, and starts this gateway or osmo-ggsn in it.

use std::{fs, path::Path};

use anyhow::Result;
use ggsn_tests::{
    gateway::{Gateway, binary},
    lab::{GN, Lab, SERVER, SERVER_V6, SGSN},
    process::Process,
    sgsn::Sgsn,
};

macro_rules! apn {
    ($more:literal) => {
        concat!(
            "[[apn]]
name = 'internet'
ipv4-pool = '10.0.0.0/8'
ipv6-pool = '2001:db8:1000::/40'
router-advertisements.initial-count = 1
",
            $more
        )
    };
}

/// The APN's config, to which more keys may be appended. Each subscriber gets a single
/// advertisement, so none falls into a measurement. Each packet is policed, since real SGSNs always
/// send a bit rate, but the rate is never reached.
pub const APN: &str = apn!(
    "qos = { max-uplink-kbit = 10000000, max-downlink-kbit = 10000000 }
"
);
pub const UNPOLICED_APN: &str = apn!("");

/// Two more routers on Gi. Only their link addresses exist.
pub const ROUTERS: [&str; 2] = ["198.51.100.11", "198.51.100.12"];

/// A lab whose default routes lead to the server, and an SGSN in it.
pub fn lab() -> Result<(Lab, Sgsn)> {
    prepare(Lab::new()?)
}

pub fn prepare(lab: Lab) -> Result<(Lab, Sgsn)> {
    for (n, router) in ROUTERS.iter().enumerate() {
        lab.gateway.run(&format!("ip neighbour add {router} lladdr 02:00:00:09:00:0{n} dev gi"))?;
    }
    lab.gateway.script(&format!(
        "ip route add default via {SERVER} \n ip route add default via {SERVER_V6}"
    ))?;
    // GRO is on, as on any real NIC.
    lab.gateway.script("ethtool -K gn gro on \n ethtool -K gi gro on")?;
    lab.resolve_neighbours()?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    Ok((lab, sgsn))
}

/// The config for this many contexts. It turns Echo off, since the SGSN does not answer it.
pub fn config(contexts: u32, settings: &str) -> String {
    format!("max-contexts = {}\n{settings}\n[gn]\npaths.echo-interval = 0", contexts.max(65_536))
}

pub fn start(lab: &Lab, contexts: u32, settings: &str) -> Result<Gateway> {
    start_as(binary(), lab, contexts, settings)
}

pub fn start_as(binary: &Path, lab: &Lab, contexts: u32, settings: &str) -> Result<Gateway> {
    let path = lab.write_config(&config(contexts, settings))?;
    let mut process =
        Process::spawn(lab.gateway.command(binary).arg("run").arg("--config").arg(&path))?;
    // With millions of contexts, a start takes longer than the lab waits.
    (0..contexts / 1_000_000).any(|_| process.wait_for_output("INFO ready").is_ok());
    let mut gateway = Gateway::of(process, &lab.gateway, path)?;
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
