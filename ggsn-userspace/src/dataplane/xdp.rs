//! Loads the kernel program, attaches it to Gn and Gi, and pins it.

use std::{error::Error as StdError, io, net::IpAddr};

use anyhow::{Context, anyhow};
use aya::{
    Ebpf, EbpfLoader,
    maps::{MapData, PerCpuArray},
    programs::{self, ProgramError, XdpMode, links::FdLink},
};
use ggsn_common::{
    layout::{Geometry, Settings},
    outcome::Outcome,
};
use nix::libc;
use tracing::{debug, warn};

use super::{
    Mode, debug as events, features,
    host::Interface,
    pins::Pins,
    preflight::{Capability, Interfaces},
    sys::PodSettings,
    tables::{ContextTables, map_sizes},
};
use crate::config::{Config, Datapath};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/ggsn-ebpf.o"));
const PROGRAM: &str = "ggsn";
const PINNED_MAPS: [&str; 7] =
    ["UPLINK", "DOWNLINK", "INDEX", "SPILL", "APNS", "PATHS", "COUNTERS"];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// This host, or this process, cannot have XDP. The slow path could do its work.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0:#}")]
    Failed(#[from] anyhow::Error),
}

pub struct Xdp {
    pub mode: Mode,
    counters: PerCpuArray<MapData, u64>,
    pins: Pins,
}

impl Xdp {
    pub fn start(config: &Config, interfaces: &Interfaces) -> Result<(Self, ContextTables), Error> {
        check(config, interfaces).map_err(Error::Unavailable)?;
        let geometry = Geometry::new(config.max_contexts);
        let mut ebpf = load(config, interfaces, geometry)?;
        let (mode, links) = attach(program(&mut ebpf)?, config.datapath, interfaces)?;

        let pins = Pins::create(&config.pin_dir)?;
        let finish = || {
            pin(&pins, &mut ebpf, links)?;
            if events::is_wanted() {
                events::forward(&mut ebpf)?;
            }
            let counters =
                ebpf.take_map("COUNTERS").context("the kernel program has no COUNTERS")?;
            anyhow::Ok((counters.try_into()?, ContextTables::in_kernel(geometry, &mut ebpf)?))
        };
        let (counters, tables) = finish().inspect_err(|_| pins.clear())?;
        for (_, interface) in interfaces.distinct().filter(|(_, interface)| interface.is_veth) {
            warn!(
                "{} is a veth: if ping works and TCP does not, run `ethtool -K DEVICE tx off` on \
                 its far end, whose checksums XDP would forward unfinished",
                interface.name
            );
        }
        Ok((Self { mode, counters, pins }, tables))
    }

    /// Detaches the program again.
    pub fn abandon(&self) {
        self.pins.clear();
    }

    /// The sum over all CPUs.
    pub fn count(&self, outcome: Outcome) -> anyhow::Result<u64> {
        Ok(self.counters.get(&(outcome as u32), 0)?.iter().sum())
    }
}

fn check(config: &Config, interfaces: &Interfaces) -> Result<(), String> {
    if let Some((_, other)) = interfaces.distinct().find(|(_, interface)| !interface.is_ethernet) {
        return Err(format!(
            "{} is not an Ethernet interface; XDP needs Gn and Gi to be",
            other.name
        ));
    }
    if !(Capability::SysAdmin.is_held()
        || Capability::Bpf.is_held() && Capability::Perfmon.is_held())
    {
        return Err(
            "not permitted to load BPF; run as root, or grant CAP_BPF and CAP_PERFMON".into()
        );
    }
    Pins::prepare(&config.pin_dir)
}

fn load(config: &Config, interfaces: &Interfaces, geometry: Geometry) -> Result<Ebpf, Error> {
    let IpAddr::V4(gn_address) = config.gn.address else {
        return Err(anyhow!("gn.address is not IPv4").into());
    };
    let settings = PodSettings(Settings {
        geometry,
        gn_ifindex: interfaces.gn.index,
        gi_ifindex: interfaces.gi.index,
        gn_address: gn_address.octets(),
    });
    let level = events::level();
    let mut loader = EbpfLoader::new();
    // The program reads no kernel structure, so it needs no relocation.
    loader.btf(None);
    loader.override_global("SETTINGS", &settings, true).override_global(
        aya_log::LEVEL,
        &level,
        true,
    );
    for (name, rows) in map_sizes(geometry) {
        loader.map_max_entries(name, rows);
    }
    let mut ebpf = loader.load(OBJECT).map_err(|error| refused("create the maps", &error))?;
    program(&mut ebpf)?.load().map_err(|error| {
        if let ProgramError::LoadError { verifier_log, .. } = &error {
            debug!("the verifier says: {verifier_log}");
        }
        refused("load the XDP program", &error)
    })?;
    Ok(ebpf)
}

fn refused(what: &str, error: &(dyn StdError + 'static)) -> Error {
    let cause = os_error(error).map_or_else(|| error.to_string(), ToString::to_string);
    let cure = match os_error(error).and_then(io::Error::raw_os_error) {
        Some(libc::EPERM) => "run as root, outside any container or sandbox that forbids bpf()",
        Some(libc::ENOMEM | libc::E2BIG) => "lower max-contexts, or free memory",
        _ => "run Linux 6.1 or later, built with CONFIG_BPF_SYSCALL (--log-level debug says more)",
    };
    Error::Unavailable(format!("cannot {what}: {cause}; {cure}"))
}

fn os_error<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a io::Error> {
    std::iter::successors(Some(error), |error| (*error).source())
        .find_map(|error| error.downcast_ref())
}

fn program(ebpf: &mut Ebpf) -> anyhow::Result<&mut programs::Xdp> {
    Ok(ebpf.program_mut(PROGRAM).context("the object has no program")?.try_into()?)
}

type Links = Vec<(&'static str, FdLink)>;

/// Both interfaces get the same mode: a native program cannot redirect to a driver without XDP.
fn attach(
    program: &mut programs::Xdp,
    wanted: Datapath,
    interfaces: &Interfaces,
) -> Result<(Mode, Links), Error> {
    if wanted != Datapath::Generic {
        match attach_all(program, XdpMode::Driver, interfaces) {
            Ok(links) => return Ok((Mode::Native, links)),
            Err(Error::Unavailable(why)) if wanted == Datapath::Auto => {
                warn!("falling back to generic XDP, which is slower: {why}");
            }
            Err(error) => return Err(error),
        }
    }
    Ok((Mode::Generic, attach_all(program, XdpMode::Skb, interfaces)?))
}

fn attach_all(
    program: &mut programs::Xdp,
    mode: XdpMode,
    interfaces: &Interfaces,
) -> Result<Links, Error> {
    let attached = interfaces
        .distinct()
        .map(|(role, interface)| Ok((role, attach_one(program, mode, interface)?)));
    let links = attached.collect::<Result<Links, Error>>()?;
    // With one interface a frame leaves by XDP_TX, which needs nothing more, except on a veth.
    let redirecting =
        interfaces.distinct().filter(|(_, interface)| links.len() > 1 || interface.is_veth);
    for (_, Interface { name, index, is_veth, .. }) in redirecting {
        if mode == XdpMode::Driver && features::redirects(*index) == Some(false) {
            return Err(Error::Unavailable(match is_veth {
                true => format!(
                    "the far end of {name} would drop XDP frames; run `ethtool -K DEVICE gro on` there, \
                     while it is up and GRO is off"
                ),
                false => {
                    format!("the driver of {name} cannot redirect XDP frames; use one that can")
                }
            }));
        }
    }
    Ok(links)
}

fn attach_one(
    program: &mut programs::Xdp,
    mode: XdpMode,
    interface: &Interface,
) -> Result<FdLink, Error> {
    let name = &interface.name;
    let id = program.attach_to_if_index(interface.index, mode).map_err(|error| {
        let cause = os_error(&error).map_or_else(|| error.to_string(), ToString::to_string);
        match os_error(&error).and_then(io::Error::raw_os_error) {
            Some(libc::EBUSY | libc::EEXIST) => Error::Failed(anyhow!(
                "{name} has another XDP program; unload the gateway that owns it, \
                 or run `ip link set {name} xdp off`"
            )),
            _ => Error::Unavailable(format!(
                "the driver of {name} refuses the XDP program: {cause}; \
                 use one with XDP support, with an MTU that fits a page and LRO off"
            )),
        }
    })?;
    let link = program.take_link(id).map_err(anyhow::Error::from)?;
    link.try_into().map_err(|_| {
        Error::Unavailable(format!("the kernel has no XDP link for {name}; run Linux 6.1 or later"))
    })
}

fn pin(pins: &Pins, ebpf: &mut Ebpf, links: Links) -> anyhow::Result<()> {
    program(ebpf)?.pin(pins.path("program")).context("cannot pin the program")?;
    for name in PINNED_MAPS {
        let map = ebpf.map(name).with_context(|| format!("the kernel program has no {name}"))?;
        map.pin(pins.path(&name.to_lowercase())).with_context(|| format!("cannot pin {name}"))?;
    }
    for (role, link) in links {
        link.pin(pins.path(&format!("link-{role}"))).context("cannot pin a link")?;
    }
    Ok(())
}
