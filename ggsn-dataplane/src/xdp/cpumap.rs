//! The CPU map, by which XDP spreads the uplink over other CPUs.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use aya::{Ebpf, maps::CpuMap};
use tracing::warn;

use crate::{Interfaces, Mode, host::features, xdp};

/// The frames that may wait for each CPU.
const QUEUE_LEN: u32 = 4096;
/// If the counts do not change for this long, no frame is waiting for a CPU.
pub const LONGEST_WAIT: Duration = Duration::from_millis(20);

/// The size of the map of CPUs.
pub fn rows_for(cpus: &[u32]) -> Result<u32> {
    let Some(last) = cpus.iter().max() else { return Ok(1) };
    let online =
        aya::util::online_cpus().map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))?;
    match cpus.iter().find(|cpu| !online.contains(cpu)) {
        Some(absent) => {
            Err(anyhow!("gn.uplink-cpus names CPU {absent}, which is not online; see `lscpu`"))
        }
        None => Ok(last + 1),
    }
}

/// Starts a thread of the kernel on each of `cpus`, which runs `program`.
pub fn open_cpus(ebpf: &mut Ebpf, program: &str, cpus: &[u32]) -> Result<()> {
    let program = xdp::program(ebpf, program)?.fd()?.try_clone()?;
    let mut queues =
        CpuMap::try_from(ebpf.map_mut("CPUS").context("the kernel program has no CPUS")?)?;
    for &cpu in cpus {
        queues
            .set(cpu, QUEUE_LEN, Some(&program), 0)
            .with_context(|| format!("cannot hand the uplink to CPU {cpu}"))?;
    }
    Ok(())
}

/// How many frames may be in flight to `cpus`: their queues, and the batches on each side of them.
pub fn max_in_flight(cpus: &[u32]) -> u64 {
    cpus.len() as u64 * u64::from(QUEUE_LEN + 256)
}

/// Whether the uplink may be handed to `cpus`. Warns of what stands in the way.
pub fn may_spread(cpus: &[u32], mode: Mode, interfaces: &Interfaces) -> bool {
    let Some(&last) = cpus.iter().max() else { return false };
    if mode != Mode::Native
        || interfaces
            .ports()
            .iter()
            .any(|(_, port)| features::redirects(port.device.index) == Some(false))
    {
        warn!("gn.uplink-cpus needs native XDP and drivers that redirect, and has no effect");
        return false;
    }
    for port in interfaces.ports().iter().flat_map(|(_, port)| &port.members) {
        if !port.is_veth && features::transmit_queues(&port.name).is_some_and(|count| count <= last)
        {
            warn!(
                "{0} has no queue for CPU {last} of gn.uplink-cpus, and some drivers then lose its frames; \
                 run `ethtool -L {0} combined {1}`",
                port.name,
                last + 1
            );
        }
    }
    true
}
