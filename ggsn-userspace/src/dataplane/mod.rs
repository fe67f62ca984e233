//! The user plane: the XDP program, its maps, the TUN devices and the slow path.

mod debug;
mod features;
mod host;
mod leftovers;
mod pins;
mod preflight;
mod slow_path;
mod socket;
mod sys;
mod tables;
mod tun;
mod upkeep;
mod xdp;

use std::{io, path::Path, sync::Arc};

use anyhow::{Result, anyhow};
use ggsn_common::{
    ids::ApnId,
    layout::ApnRules,
    outcome::{Action, Outcome},
};
pub use host::Host;
use ipnet::IpNet;
pub use leftovers::Leftovers;
pub use preflight::{Interfaces, require_net_admin};
pub use slow_path::{Queues, SlowPath, UserEvent};
pub use socket::Sockets;
pub use tables::ContextTables;
use tokio::task::JoinSet;
use tracing::warn;

use self::{pins::Pins, tables::Plan, tun::Tun, xdp::Xdp};
use crate::config::{Config, Datapath, Egress};

/// Where packets are being forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Native,
    Generic,
    Userspace,
}

impl Mode {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Generic => "generic",
            Self::Userspace => "userspace",
        }
    }
}

/// How many packets came to one outcome on one path.
pub struct PacketCount {
    /// "xdp" or "slow".
    pub path: &'static str,
    pub action: Action,
    pub outcome: Outcome,
    pub packets: u64,
}

pub struct Dataplane {
    pub tables: Arc<ContextTables>,
    pub slow_path: Arc<SlowPath>,
    host: Host,
    xdp: Option<Xdp>,
    /// The indexes of Gn and Gi.
    interfaces: [u32; 2],
}

impl Dataplane {
    /// Replaces whatever an earlier run of the gateway whose state is in `owner` has left. If it
    /// fails, it leaves nothing of its own.
    pub async fn start(
        config: &Arc<Config>,
        owner: &Path,
        host: Host,
        interfaces: &Interfaces,
        sockets: Sockets,
        queues: Queues,
    ) -> Result<Self> {
        // Before the old program goes, so that it keeps forwarding if the new one cannot be had.
        let loaded = match config.datapath {
            Datapath::Userspace => None,
            wanted => or_user_space(Xdp::load(config, interfaces), wanted)?,
        };
        Pins::remove(&config.pin_dir)?;
        tun::remove_all(&host, owner).await?;
        let mut tuns = Vec::new();
        for apn in &config.apns {
            tuns.push(Tun::create(&host, config, apn, owner, interfaces).await?);
        }
        let attached = loaded
            .map(|loaded| or_user_space(Xdp::attach(loaded, config, interfaces), config.datapath));
        let (xdp, tables) = match attached.transpose()?.flatten() {
            Some((xdp, tables)) => (Some(xdp), tables),
            None => (None, ContextTables::in_memory(Plan::new(config))?),
        };

        for ((id, apn), tun) in config.numbered_apns().zip(&tuns) {
            let rules = ApnRules {
                ifindex: tun.ifindex,
                check_source: apn.check_source,
                mobile_to_mobile: apn.mobile_to_mobile,
                kernel_egress: apn.egress == Egress::Kernel,
                screens_destinations: tables.prefixes.screens(id),
                accuracy: config.accuracy_of(id),
            };
            tables.set_apn(id, rules);
        }
        if let Some(xdp) = &xdp {
            // XDP routes by way of these devices, so they have to last as long as it does.
            tuns.iter().try_for_each(Tun::persist).inspect_err(|_| xdp.abandon())?;
        }
        let tables = Arc::new(tables);
        let slow_path = Arc::new(SlowPath::new(
            config.clone(),
            tables.clone(),
            (sockets, tuns),
            queues,
            interfaces,
        )?);
        Ok(Self {
            tables,
            slow_path,
            host,
            xdp,
            interfaces: [interfaces.gn.index, interfaces.gi.index],
        })
    }

    /// Starts the tasks of the user plane. None of them ends unless something breaks.
    pub fn spawn(&self, tasks: &mut JoinSet<Result<()>>) {
        self.slow_path.spawn(tasks);
        if self.xdp.is_some() {
            tasks.spawn(upkeep::run(self.host.clone(), self.tables.clone(), self.interfaces));
        }
    }

    /// Routes a network behind a mobile to its APN's device, or no longer.
    pub async fn route(&self, apn: ApnId, network: IpNet, is_wanted: bool) -> io::Result<()> {
        let device = self.slow_path.devices().nth(apn.0.into()).ok_or(io::ErrorKind::NotFound)?;
        match is_wanted {
            true => self.host.add_route(device, network).await,
            false => self.host.delete_route(device, network).await,
        }
    }

    /// Removes all that a gateway leaves in the kernel. Returns whether there was anything.
    pub async fn unload(config: &Config, owner: &Path, host: &Host) -> Result<bool> {
        let pins = Pins::remove(&config.pin_dir)?;
        Ok(tun::remove_all(host, owner).await? || pins)
    }

    pub fn mode(&self) -> Mode {
        self.xdp.as_ref().map_or(Mode::Userspace, |xdp| xdp.mode)
    }

    /// Every counter of both paths, those at zero too.
    pub async fn packet_counts(&self) -> Result<Vec<PacketCount>> {
        let mut counts = Vec::new();
        for &outcome in Outcome::ALL {
            if let (Some(xdp), Some(action)) = (&self.xdp, outcome.in_xdp()) {
                counts.push(PacketCount {
                    path: "xdp",
                    action,
                    outcome,
                    packets: xdp.count(outcome)?,
                });
            }
        }
        for &outcome in Outcome::ALL {
            let Some(action) = outcome.in_slow_path() else { continue };
            let mut packets = self.slow_path.count(outcome);
            if outcome == Outcome::QueueFull {
                for ifindex in self.slow_path.devices() {
                    packets +=
                        self.host.interface(ifindex).await.map_or(0, |device| device.dropped);
                }
            }
            counts.push(PacketCount { path: "slow", action, outcome, packets });
        }
        Ok(counts)
    }
}

/// `None` if XDP is not to be had, and the config lets the slow path do all the work.
fn or_user_space<T>(result: Result<T, xdp::Error>, wanted: Datapath) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(xdp::Error::Unavailable(why)) if wanted == Datapath::Auto => {
            warn!("forwarding in user space, which is slower: {why}");
            Ok(None)
        }
        Err(error) => Err(anyhow!("{error}")),
    }
}
