//! Loads the kernel programs, attaches them to the ports of the links, and pins them.

mod counters;
pub mod cpumap;
mod debug_log;
mod domain_maps;
mod link_maps;
mod links;
pub mod pins;
pub mod previous_maps;

use std::{
    collections::HashMap,
    error::Error as StdError,
    io,
    path::PathBuf,
    sync::{Mutex, MutexGuard},
};

use anyhow::Context;
use aya::{
    Ebpf, EbpfLoader,
    maps::{DevMap, Map, MapData, ProgramArray, RingBuf},
    programs::{
        self, ProgramError, ProgramFd, RawTracePoint, SchedClassifier, TestRun, TestRunOptions,
    },
};
use ggsn_common::{
    flow::FLOW_KEYS,
    ids::Family,
    layout::{Geometry, Settings},
    link::{NETFILTER_VETH_ROW, Sides},
};
use ggsn_config::{Config, Datapath};
use ggsn_core::sync;
use nix::libc;
use tracing::{debug, warn};

use self::{counters::Counters, link_maps::LinkMaps, links::Links, pins::Pins};
use super::{
    Interfaces, Mode,
    host::{drivers::Driver, features, preflight::may_load_bpf},
    inject::Verdict,
    slow_path::Devices,
    sys::{Plain, release_freed_memory},
    tables::{ContextTables, Plan},
};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/ggsn-ebpf.o"));
const GENERAL_PROGRAM: &str = "ggsn_general";
const PROGRAM_ON_CPU: &str = "ggsn_on_cpu";
const ROOT_PROGRAM: &str = "ggsn_root";
/// Where the kernel tells of a frame that was not sent.
const TRACEPOINTS: [&str; 4] =
    ["xdp_redirect_err", "xdp_devmap_xmit", "xdp_bulk_tx", "xdp_exception"];

/// The fast path, which every frame enters.
fn fast_program(config: &Config) -> &'static str {
    if config.gn.carries(Family::V6) { "ggsn_with_ipv6" } else { "ggsn" }
}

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
    /// The root program's tail-call map is shared with the earlier run.
    shares_root: bool,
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
    /// Why the mode is generic, unless the config says so.
    why_not_native: Option<String>,
    program: &'static str,
    state: Mutex<State>,
}

/// The state that changes with the host, or by a reload.
struct State {
    ebpf: Ebpf,
    link_maps: LinkMaps,
    failed: links::FailedPorts,
    /// Why links or ports are left to the slow path.
    problems: Vec<String>,
    lacks_a_port: bool,
}

impl Xdp {
    /// Loads the program. It and its maps are pinned beside those of any earlier run, which goes on
    /// forwarding.
    pub fn load(
        config: &Config,
        interfaces: &Interfaces,
        plan: Plan,
    ) -> Result<(Loaded, ContextTables, Pins), Error> {
        check(interfaces)
            .and_then(|()| Pins::prepare(&config.pin_dir))
            .map_err(Error::Unavailable)?;
        let inherited = inherited_maps(config, &plan);
        let shares_root = inherited.iter().any(|(name, _)| *name == "ROOT");
        let shares_sequences = inherited.iter().any(|(name, _)| *name == "SEQUENCES");
        let mut ebpf = load(config, &plan, inherited)?;
        let pins = Pins::create(&config.pin_dir)?;
        stage(&pins, &mut ebpf, config)?;
        if debug_log::is_wanted() {
            debug_log::forward(&mut ebpf)?;
        }
        let counters = Counters::new(&mut ebpf, &config.gn.uplink_cpus)?;
        let tables = ContextTables::in_kernel(plan, &mut ebpf, shares_sequences)?;
        Ok((Loaded { ebpf, counters, shares_root }, tables, pins))
    }

    /// Puts the program in the place of the earlier run's.
    pub fn attach(
        loaded: Loaded,
        pins: &Pins,
        apns @ (config, _): (&Config, &Devices),
        interfaces: &Interfaces,
    ) -> Result<Self, Error> {
        let Loaded { mut ebpf, counters, shares_root } = loaded;
        let (mut link_maps, mut failed) = (LinkMaps::new(&ebpf)?, HashMap::new());
        domain_maps::write(&mut ebpf, apns, interfaces)?;
        if let Some(mode) = links::pinned_mode(pins) {
            let is_attached =
                |port| interfaces.get(port).is_some_and(|device| device.has_xdp_program);
            link_maps.write(&mut ebpf, (interfaces, mode), is_attached)?;
        }
        pins.promote().context("cannot rename the pins")?;
        // One store gives every port the new program.
        set_jump(&mut ebpf, "ROOT", fast_program(config)).context("cannot replace the program")?;

        let root = program(&mut ebpf, ROOT_PROGRAM)?;
        let mut links = Links { root, pins, interfaces, failed: &mut failed };
        links.take_over(shares_root).context("cannot take over the links")?;
        let (mode, why_not_native) = links.install(config.datapath)?;
        for port in interfaces
            .ports()
            .iter()
            .flat_map(|(_, port)| &port.members)
            .filter(|port| port.is_veth)
        {
            warn!(
                "{} is a veth: if ping works and TCP does not, run `ethtool -K DEVICE tx off` on \
                 its far end, whose checksums XDP would forward unfinished",
                port.name
            );
        }
        if let Err(why) = count_transmit_errors(&mut ebpf) {
            warn!("frames that a driver does not send are not counted: {why:#}");
        }
        let state = State { ebpf, link_maps, failed, problems: Vec::new(), lacks_a_port: false };
        let xdp = Self {
            mode,
            counters,
            why_not_native,
            program: fast_program(config),
            state: state.into(),
        };
        xdp.sync_links(pins, apns, interfaces)?;
        Ok(xdp)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        sync::lock(&self.state)
    }

    /// Attaches the program to the ports that are new, detaches it from those that are gone, and
    /// tells it of the links as they are now.
    pub fn sync_links(
        &self,
        pins: &Pins,
        apns: (&Config, &Devices),
        interfaces: &Interfaces,
    ) -> anyhow::Result<()> {
        let State { ebpf, link_maps, failed, problems: known, lacks_a_port } = &mut *self.lock();
        let root = program(ebpf, ROOT_PROGRAM)?;
        let failures = Links { root, pins, interfaces, failed }.attach_all(self.mode);
        *lacks_a_port = !failures.is_empty();
        domain_maps::write(ebpf, apns, interfaces)?;
        let is_attached = |port| failures.iter().all(|(failed, _)| *failed != port);
        let mut problems = link_maps.write(ebpf, (interfaces, self.mode), is_attached)?;
        problems.extend(failures.into_iter().map(|(_, why)| why));
        for problem in problems.iter().filter(|problem| !known.contains(problem)) {
            warn!("{}", with_effect(problem, SLOW_PATH));
        }
        *known = problems;
        Ok(())
    }

    /// Whether [`Self::sync_links`] has left a port without the program. The fix for that may
    /// produce no notification.
    pub fn lacks_a_port(&self) -> bool {
        self.lock().lacks_a_port
    }

    pub fn problems(&self) -> Vec<String> {
        let generic = self
            .why_not_native
            .iter()
            .map(|why| with_effect(why, "XDP is generic") + "; then restart the gateway");
        let state = self.lock();
        generic.chain(state.problems.iter().map(|why| with_effect(why, SLOW_PATH))).collect()
    }

    /// Runs the program on a frame as if that had come in on `device`. The kernel sends nothing.
    pub(super) fn run(&self, device: u32, frame: &[u8]) -> anyhow::Result<Verdict> {
        const PASS: u32 = 2;
        const TX: u32 = 3;
        const REDIRECT: u32 = 4;
        // The fields of `xdp_md`.
        let context = [0, frame.len() as u32, 0, device, 0, 0].map(u32::to_ne_bytes).concat();
        let mut output = vec![0; frame.len() + 256];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            ctx_in: Some(&context),
            ..TestRunOptions::default()
        };
        let result = program(&mut self.lock().ebpf, self.program)?
            .test_run(options)
            .context("cannot run XDP")?;
        output.truncate(result.data_size_out as usize);
        Ok(match result.return_value {
            TX | REDIRECT => Verdict::Send(output),
            PASS => Verdict::Pass,
            _ => Verdict::Drop,
        })
    }

    /// Has XDP redirect to the far end of the netfilter veth.
    pub fn open_netfilter_veth(&self, far: u32) -> anyhow::Result<()> {
        Ok(DevMap::try_from(map(&mut self.lock().ebpf, "PORTS")?)?.set(
            NETFILTER_VETH_ROW,
            far,
            None,
            0,
        )?)
    }

    /// A TC program. It is verified when it is first asked for.
    pub fn classifier(&self, name: &str) -> anyhow::Result<ProgramFd> {
        let mut state = self.lock();
        let program: &mut SchedClassifier =
            state.ebpf.program_mut(name).context("the object has no program")?.try_into()?;
        if program.fd().is_err() {
            program.load().map_err(|error| unverified("load a TC program", &error))?;
        }
        Ok(program.fd()?.try_clone()?)
    }

    /// Whether a frame of several buffers can leave by every device.
    pub fn sends_multi_buffer(&self, interfaces: &Interfaces) -> bool {
        self.mode == Mode::Generic
            || interfaces.ports().iter().flat_map(|(_, port)| &port.members).all(|device| {
                features::sends_multi_buffer(device.index)
                    && !Driver::of(device).sends_first_buffer_only()
            })
    }
}

const SLOW_PATH: &str = "its link takes the slow path";

/// Inserts the effect of a problem between its cause and its fix.
fn with_effect(problem: &str, effect: &str) -> String {
    problem.replacen("; ", &format!(", so {effect}; "), 1)
}

/// The obstacles to native XDP that a start would find, as far as they are known without attaching.
/// Each comes with whether it decides the mode.
pub fn predict_problems(interfaces: &Interfaces, wanted: Datapath) -> Vec<(String, bool)> {
    let why_generic = links::obstacle_to_native(interfaces).filter(|_| wanted != Datapath::Generic);
    let is_native = wanted != Datapath::Generic && why_generic.is_none();
    let stacks = interfaces.links().iter().filter_map(|link| link.stack.as_ref().err().cloned());
    let ports = interfaces
        .ports()
        .into_iter()
        .filter(|_| is_native)
        .filter_map(|(_, port)| links::obstacle(port, interfaces));
    let slow = stacks.chain(ports).map(|why| (with_effect(&why, SLOW_PATH), false));
    why_generic
        .map(|why| (with_effect(&why, "XDP is generic"), true))
        .into_iter()
        .chain(slow)
        .collect()
}

/// Whether a start would get as far as attaching the program. This leaves nothing behind.
pub fn dry_run(config: &Config, interfaces: &Interfaces) -> Result<(), Error> {
    check(interfaces).and_then(|()| Pins::check(&config.pin_dir)).map_err(Error::Unavailable)?;
    load(config, &Plan::new(config, Geometry::new(1)), Vec::new()).map(drop)
}

/// Whether to fall back to the slow path if XDP fails. Generic XDP is chosen to suit any device, so
/// it also falls back if Gn or Gi has no device that XDP could serve.
pub fn may_fall_back(wanted: Datapath, interfaces: &Interfaces) -> bool {
    wanted == Datapath::Auto || (wanted == Datapath::Generic && check_devices(interfaces).is_err())
}

fn check_devices(interfaces: &Interfaces) -> Result<(), String> {
    for side in [Sides::GN, Sides::GI] {
        let stacks = || {
            interfaces.links().iter().filter(|link| link.sides.has(side)).map(|link| &link.stack)
        };
        if let Some(Err(why)) = stacks().next().filter(|_| stacks().all(Result::is_err)) {
            return Err(why.clone());
        }
    }
    Ok(())
}

fn check(interfaces: &Interfaces) -> Result<(), String> {
    check_devices(interfaces)?;
    if !may_load_bpf() {
        return Err(
            "not permitted to load BPF; run as root, or grant CAP_BPF and CAP_PERFMON".into()
        );
    }
    Ok(())
}

/// The pins of the earlier run's maps that this run goes on with.
fn inherited_maps(config: &Config, plan: &Plan) -> Vec<(&'static str, PathBuf)> {
    let fitting = |(name, rows): (&'static str, u32)| {
        let pin = pins::current(&config.pin_dir, &name.to_lowercase());
        (MapData::from_pin(&pin).ok()?.info().ok()?.max_entries() == rows).then_some((name, pin))
    };
    [("ROOT", 1), ("SEQUENCES", plan.sequences)].into_iter().filter_map(fitting).collect()
}

/// The programs stay attached as long as the daemon runs.
fn count_transmit_errors(ebpf: &mut Ebpf) -> anyhow::Result<()> {
    for name in TRACEPOINTS {
        let program =
            ebpf.program_mut(&format!("ggsn_{name}")).context("the object has no program")?;
        let program: &mut RawTracePoint = program.try_into()?;
        program.load()?;
        program.attach(name).with_context(|| format!("the tracepoint {name}"))?;
    }
    Ok(())
}

fn load(
    config: &Config,
    plan: &Plan,
    inherited: Vec<(&'static str, PathBuf)>,
) -> Result<Ebpf, Error> {
    let (gn, cpus) = (&config.gn, &config.gn.uplink_cpus);
    let settings = Plain(Settings {
        addresses: Family::BOTH
            .map(|family| gn.local(family))
            .map(|local| [local.control.into(), local.user.into()]),
        geometry: plan.geometry,
        carries_gtp: Family::BOTH.map(|family| gn.carries(family).into()),
        has_sequences: (plan.sequences != 0).into(),
        counters_per_context: plan.counter_limits.each_context,
        varies_source_port: config.gn.vary_source_port.into(),
        cpu_count: cpus.len() as u32,
        cpus: std::array::from_fn(|n| cpus.get(n).copied().unwrap_or(0)),
    });
    let flow_keys: [u64; FLOW_KEYS] = rand::random();
    let level = debug_log::level();
    let mut loader = EbpfLoader::new();
    // The program reads no kernel structure, so it needs no relocation.
    loader.btf(None);
    // aya has read the kernel's BTF all the same. Free it now, or later allocations would keep its
    // pages in memory.
    release_freed_memory();
    loader.override_global("SETTINGS", &settings, true).override_global(
        aya_log::LEVEL,
        &level,
        true,
    );
    loader.override_global("KEYS", &flow_keys, true);
    for (name, rows) in plan.map_sizes() {
        loader.map_max_entries(name, rows);
    }
    for (name, pin) in inherited {
        loader.map_pin_path(name, pin);
    }
    loader.map_max_entries("CPUS", cpumap::rows_for(cpus)?);
    let mut ebpf = loader.load(OBJECT).map_err(|error| refused(CREATE_MAPS, &error))?;
    verify(program(&mut ebpf, fast_program(config))?)?;
    verify(program(&mut ebpf, GENERAL_PROGRAM)?)?;
    set_jump(&mut ebpf, "JUMPS", GENERAL_PROGRAM)?;
    let root = program(&mut ebpf, ROOT_PROGRAM)?.load();
    root.map_err(|error| unverified("load the XDP program", &error))?;
    if !cpus.is_empty() {
        verify(program(&mut ebpf, PROGRAM_ON_CPU)?)?;
        cpumap::open_cpus(&mut ebpf, PROGRAM_ON_CPU, cpus)?;
    }
    Ok(ebpf)
}

/// Makes the program `name` the target of the tail calls by the map `jumps`.
fn set_jump(ebpf: &mut Ebpf, jumps: &str, name: &str) -> anyhow::Result<()> {
    let target = program(ebpf, name)?.fd()?.try_clone()?;
    Ok(ProgramArray::try_from(map(ebpf, jumps)?)?.set(0, &target, 0)?)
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
    let fix = match os_error(error).and_then(io::Error::raw_os_error) {
        Some(libc::EPERM) => "run as root, outside any container or sandbox that forbids bpf()",
        Some(libc::ENOMEM) => "lower max-contexts, or free memory",
        // From the verifier it means a program that is too complex.
        Some(libc::E2BIG) if what == CREATE_MAPS => "lower max-contexts",
        _ => "run Linux 6.1 or later, built with CONFIG_BPF_SYSCALL (--log-level debug says more)",
    };
    Error::Unavailable(format!("cannot {what}: {cause}; {fix}"))
}

fn os_error<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a io::Error> {
    std::iter::successors(Some(error), |error| (*error).source())
        .find_map(|error| error.downcast_ref())
}

pub(super) fn program<'e>(ebpf: &'e mut Ebpf, name: &str) -> anyhow::Result<&'e mut programs::Xdp> {
    Ok(ebpf.program_mut(name).context("the object has no program")?.try_into()?)
}

fn map<'e>(ebpf: &'e mut Ebpf, name: &str) -> anyhow::Result<&'e mut Map> {
    ebpf.map_mut(name).with_context(|| format!("the kernel program has no {name}"))
}

fn stage(pins: &Pins, ebpf: &mut Ebpf, config: &Config) -> anyhow::Result<()> {
    for (name, pin) in [
        (fast_program(config), "program"),
        (GENERAL_PROGRAM, "general_program"),
        (ROOT_PROGRAM, "root_program"),
    ] {
        program(ebpf, name)?.pin(pins.staged(pin)).context("cannot pin the program")?;
    }
    // The others are the program's constants and its debug events.
    for (name, map) in
        ebpf.maps().filter(|(name, _)| !name.starts_with('.') && !name.starts_with("AYA"))
    {
        map.pin(pins.staged(&name.to_lowercase())).with_context(|| format!("cannot pin {name}"))?;
    }
    Ok(())
}
