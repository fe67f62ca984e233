//! What the kernel tells of the machine and of a process.

use std::{
    fs,
    os::fd::{AsFd, AsRawFd},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result};
use aya::maps::MapData;
use ggsn_tests::{lab::Lab, process::Process};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    time::{clock_getcpuclockid, clock_gettime},
    unistd::Pid,
};
use serde::Serialize;

const THIS_THREAD: Pid = Pid::from_raw(0);

#[derive(Serialize)]
pub struct Machine {
    pub model: String,
    pub cpus: usize,
    pub kernel: String,
}

/// The value of the first line of `text` that starts with `name`, after its colon.
fn field<'t>(text: &'t str, name: &str) -> Option<&'t str> {
    Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim())
}

impl Machine {
    pub fn this() -> Result<Self> {
        Ok(Self {
            model: field(&fs::read_to_string("/proc/cpuinfo")?, "model name")
                .unwrap_or("unknown")
                .into(),
            cpus: cpus()?.len(),
            kernel: nix::sys::utsname::uname()?
                .release()
                .to_string_lossy()
                .split('-')
                .take(1)
                .collect(),
        })
    }
}

pub fn cpus() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(THIS_THREAD)?;
    Ok((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect())
}

pub fn stay_on(cpu: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu)?;
    Ok(sched_setaffinity(THIS_THREAD, &only)?)
}

/// The CPU time of all threads of a process, including the kernel's work on what they send.
pub fn cpu_time(process: &Process) -> Result<Duration> {
    Ok(clock_gettime(clock_getcpuclockid(Pid::from_raw(process.id() as i32))?)?.into())
}

/// The directory of the gateway's pins, of any layout version. Call this on the gateway's host.
pub fn pins() -> Result<PathBuf> {
    let mut layouts = fs::read_dir("/sys/fs/bpf/ggsn")
        .context("the gateway runs without XDP")?
        .flatten()
        .map(|entry| entry.path());
    layouts.find(|layout| layout.join("program").exists()).context("no program is pinned")
}

/// The daemon's resident memory and the size of its maps, in octets. A map that the daemon has
/// mapped counts only as a map.
pub fn memory(lab: &Lab, daemon: &Process) -> Result<(f64, f64)> {
    let (mut resident, mut is_map) = (0., false);
    for line in fs::read_to_string(format!("/proc/{}/smaps", daemon.id()))?.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["Rss:", kib, _] if !is_map => resident += kib.parse::<f64>()? * 1024.,
            [first, ..] if !first.ends_with(':') => is_map = line.contains("bpf-map"),
            _ => {}
        }
    }
    let maps = lab.gateway.enter(|| {
        let mut sum = 0.;
        for pin in fs::read_dir(pins()?)? {
            let path = pin?.path();
            let Ok(map) = MapData::from_pin(&path) else { continue };
            let info =
                fs::read_to_string(format!("/proc/self/fdinfo/{}", map.fd().as_fd().as_raw_fd()))?;
            if field(&info, "map_type").is_some() {
                sum += field(&info, "memlock")
                    .context("the kernel does not tell a map's size")?
                    .parse::<f64>()?;
            }
        }
        Ok(sum)
    })?;
    Ok((resident, maps))
}
