//! Loads the kernel program, attaches it to Gn and Gi, and pins it.

mod counters;
mod links;
mod ways;

use std::{
    error::Error as StdError,
    io,
    sync::{Mutex, MutexGuard},
};

use anyhow::Context;
use aya::{
    Ebpf, EbpfLoader,
    maps::{MapData, RingBuf},
    programs::{self, ProgramError, ProgramFd, SchedClassifier},
};
use ggsn_common::layout::{Attachment, Geometry, Settings};
use nix::libc;
use tracing::{debug, info, warn};

use self::counters::Counters;
use super::{
    Mode, debug as events, features,
    host::Interface,
    pins::Pins,
    preflight::{Interfaces, may_load_bpf},
    steering,
    sys::{Plain, release_freed_memory},
    tables::{ContextTables, Plan},
};
use crate::{config::Config, sync};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/ggsn-ebpf.o"));
const PROGRAM: &str = "ggsn";
const PROGRAM_ON_CPU: &str = "ggsn_on_cpu";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// This host, or this process, cannot have XDP. The slow path could do its work.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0:#}")]
    Failed(#[from] anyhow::Error),
}

/// A program that the verifier has accepted. It is attached to nothing.
pub struct Loaded {
    ebpf: Ebpf,
    counters: Counters,
}

impl Loaded {
    /// The ring by which the frames of traced subscribers come.
    pub fn take_captures(&mut self) -> anyhow::Result<RingBuf<MapData>> {
        Ok(self
            .ebpf
            .take_map("CAPTURES")
            .context("the kernel program has no CAPTURES")?
            .try_into()?)
    }
}

pub struct Xdp {
    pub mode: Mode,
    pub counters: Counters,
    /// For what a reload needs: more links, the TC programs, and the ways of the domains.
    ebpf: Mutex<Ebpf>,
}

impl Xdp {
    /// The program and its maps are pinned beside those of any earlier run, which goes on forwarding.
    pub fn load(
        config: &Config,
        interfaces: &Interfaces,
        plan: Plan,
    ) -> Result<(Loaded, ContextTables, Pins), Error> {
        check(interfaces)
            .and_then(|()| Pins::prepare(&config.pin_dir))
            .map_err(Error::Unavailable)?;
        let mut ebpf = load(config, interfaces, &plan)?;
        let pins = Pins::create(&config.pin_dir)?;
        stage(&pins, &mut ebpf)?;
        if events::is_wanted() {
            events::forward(&mut ebpf)?;
        }
        let counters = Counters::new(&mut ebpf, &config.gn.uplink_cpus)?;
        let tables = ContextTables::in_kernel(plan, &mut ebpf)?;
        tables.set_link_address(0, interfaces.gn.mac);
        tables.set_link_address(1, interfaces.gi.mac);
        Ok((Loaded { ebpf, counters }, tables, pins))
    }

    /// Puts the program in the place of the earlier run's.
    pub fn attach(
        loaded: Loaded,
        pins: &Pins,
        config: &Config,
        interfaces: &Interfaces,
    ) -> Result<Self, Error> {
        let Loaded { mut ebpf, counters } = loaded;
        links::main_ports(interfaces)
            .filter(|port| interfaces.has_vlans(port))
            .try_for_each(show_tags)?;
        pins.promote().context("cannot rename the pins")?;
        let mode = links::install(program(&mut ebpf, PROGRAM)?, pins, config.datapath, interfaces)?;
        for (_, port) in interfaces.ports().filter(|(_, port)| port.is_veth) {
            warn!(
                "{} is a veth: if ping works and TCP does not, run `ethtool -K DEVICE tx off` on \
                 its far end, whose checksums XDP would forward unfinished",
                port.name
            );
        }
        Ok(Self { mode, counters, ebpf: ebpf.into() })
    }

    fn lock(&self) -> MutexGuard<'_, Ebpf> {
        sync::lock(&self.ebpf)
    }

    /// A TC program. It is verified when it is first asked for.
    pub fn classifier(&self, name: &str) -> anyhow::Result<ProgramFd> {
        let mut ebpf = self.lock();
        let program: &mut SchedClassifier =
            ebpf.program_mut(name).context("the object has no program")?.try_into()?;
        if program.fd().is_err() {
            program.load().map_err(|error| unverified("load a TC program", &error))?;
        }
        Ok(program.fd()?.try_clone()?)
    }

    /// Whether a frame of several buffers can leave by every device.
    pub fn sends_chains(&self, interfaces: &Interfaces) -> bool {
        self.mode == Mode::Generic
            || interfaces.ports().all(|(_, port)| features::sends_chains(port.index))
    }
}

/// Whether a start would get as far as attaching the program. This leaves nothing behind.
pub fn rehearse(config: &Config, interfaces: &Interfaces) -> Result<(), Error> {
    check(interfaces).and_then(|()| Pins::check(&config.pin_dir)).map_err(Error::Unavailable)?;
    load(config, interfaces, &Plan::new(config, Geometry::new(1))).map(drop)
}

fn check(interfaces: &Interfaces) -> Result<(), String> {
    if let Some((_, other)) = interfaces.ports().find(|(_, interface)| !interface.is_ethernet) {
        return Err(format!(
            "{} is not an Ethernet interface; XDP needs Gn and Gi to be",
            other.name
        ));
    }
    if !may_load_bpf() {
        return Err(
            "not permitted to load BPF; run as root, or grant CAP_BPF and CAP_PERFMON".into()
        );
    }
    Ok(())
}

/// A device that strips VLAN tags would have XDP take every VLAN's frames for untagged ones.
fn show_tags(Interface { name, index, .. }: &Interface) -> Result<(), Error> {
    if !features::keep_vlan_tags(*index).is_ok_and(|done| done) {
        let cure = format!("run `ethtool -K {name} rxvlan off`, or use another device");
        return Err(Error::Unavailable(format!("{name} hides its VLAN tags from XDP; {cure}")));
    }
    info!("VLAN tag stripping is off on {name}, so that XDP sees the tags");
    Ok(())
}

fn load(config: &Config, interfaces: &Interfaces, plan: &Plan) -> Result<Ebpf, Error> {
    let cpus = &config.gn.uplink_cpus;
    let settings = Plain(Settings {
        control_address: config.gn.address().into(),
        user_address: config
            .gn
            .local(ggsn_common::ids::Family::of(config.gn.address()))
            .user
            .into(),
        geometry: plan.geometry,
        gn: interfaces.attachment(&interfaces.gn).1,
        gi: interfaces.attachment(&interfaces.gi).1,
        gn_device: Attachment {
            ifindex: interfaces.gn.index,
            port: interfaces.gn.index,
            ..Attachment::default()
        },
        gn_is_ipv6: config.gn.address().is_ipv6().into(),
        counters_per_context: plan.room.each_context,
        varies_source_port: config.gn.vary_source_port.into(),
        cpu_count: cpus.len() as u32,
        cpus: std::array::from_fn(|n| cpus.get(n).copied().unwrap_or(0)),
    });
    let level = events::level();
    let mut loader = EbpfLoader::new();
    // The program reads no kernel structure, so it needs no relocation.
    loader.btf(None);
    // The kernel's types have been read all the same. What comes next would keep their pages in memory.
    release_freed_memory();
    loader.override_global("SETTINGS", &settings, true).override_global(
        aya_log::LEVEL,
        &level,
        true,
    );
    for (name, rows) in plan.map_sizes() {
        loader.map_max_entries(name, rows);
    }
    loader.map_max_entries("CPUS", steering::rows_for(cpus)?);
    let mut ebpf = loader.load(OBJECT).map_err(|error| refused(CREATE_MAPS, &error))?;
    verify(program(&mut ebpf, PROGRAM)?)?;
    if !cpus.is_empty() {
        verify(program(&mut ebpf, PROGRAM_ON_CPU)?)?;
        steering::open_cpus(&mut ebpf, PROGRAM_ON_CPU, cpus)?;
    }
    steering::open_ports(&mut ebpf, interfaces)?;
    Ok(ebpf)
}

fn verify(program: &mut programs::Xdp) -> Result<(), Error> {
    program.load().map_err(|error| unverified("load the XDP program", &error))?;
    let verified = program.info().ok().and_then(|info| info.verified_instruction_count());
    debug!(instructions = verified, "the verifier has accepted the XDP program");
    Ok(())
}

fn unverified(what: &str, error: &ProgramError) -> Error {
    if let ProgramError::LoadError { verifier_log, .. } = error {
        debug!("the verifier says: {verifier_log}");
    }
    refused(what, error)
}

const CREATE_MAPS: &str = "create the maps";

fn refused(what: &str, error: &(dyn StdError + 'static)) -> Error {
    let cause = os_error(error).map_or_else(|| error.to_string(), ToString::to_string);
    let cure = match os_error(error).and_then(io::Error::raw_os_error) {
        Some(libc::EPERM) => "run as root, outside any container or sandbox that forbids bpf()",
        Some(libc::ENOMEM) => "lower max-contexts, or free memory",
        // From the verifier it means a program that is too complex.
        Some(libc::E2BIG) if what == CREATE_MAPS => "lower max-contexts",
        _ => "run Linux 6.1 or later, built with CONFIG_BPF_SYSCALL (--log-level debug says more)",
    };
    Error::Unavailable(format!("cannot {what}: {cause}; {cure}"))
}

fn os_error<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a io::Error> {
    std::iter::successors(Some(error), |error| (*error).source())
        .find_map(|error| error.downcast_ref())
}

pub(super) fn program<'e>(ebpf: &'e mut Ebpf, name: &str) -> anyhow::Result<&'e mut programs::Xdp> {
    Ok(ebpf.program_mut(name).context("the object has no program")?.try_into()?)
}

fn stage(pins: &Pins, ebpf: &mut Ebpf) -> anyhow::Result<()> {
    program(ebpf, PROGRAM)?.pin(pins.staged("program")).context("cannot pin the program")?;
    // The others are the program's constants and its debug events.
    for (name, map) in
        ebpf.maps().filter(|(name, _)| !name.starts_with('.') && !name.starts_with("AYA"))
    {
        map.pin(pins.staged(&name.to_lowercase())).with_context(|| format!("cannot pin {name}"))?;
    }
    Ok(())
}
