//! The user plane: the XDP program, its maps, the TUN devices and the slow path.

mod debug;
mod features;
mod host;
mod pins;
mod preflight;
mod slow_path;
mod socket;
mod sys;
mod tables;
mod tun;
mod xdp;

use std::{path::Path, sync::Arc};

use anyhow::{Result, anyhow};
use ggsn_common::{
    layout::{ApnRules, Geometry},
    outcome::{Action, Outcome},
};
pub use host::Host;
pub use preflight::{Interfaces, require_net_admin};
pub use slow_path::{Queues, SlowPath};
pub use socket::Sockets;
pub use tables::ContextTables;
use tracing::warn;

use self::{pins::Pins, tun::Tun, xdp::Xdp};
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
    ) -> Result<Self> {
        Pins::remove(&config.pin_dir)?;
        tun::remove_all(&host, owner).await?;
        let mut tuns = Vec::new();
        for apn in &config.apns {
            tuns.push(Tun::create(&host, config, apn, owner, interfaces).await?);
        }

        let geometry = Geometry::new(config.max_contexts);
        let (xdp, tables) = match config.datapath {
            Datapath::Userspace => (None, ContextTables::in_memory(geometry)?),
            wanted => match Xdp::start(config, interfaces) {
                Ok((xdp, tables)) => (Some(xdp), tables),
                Err(xdp::Error::Unavailable(why)) if wanted == Datapath::Auto => {
                    warn!("forwarding in user space, which is slower: {why}");
                    (None, ContextTables::in_memory(geometry)?)
                }
                Err(error) => return Err(anyhow!("{error}")),
            },
        };
        for ((id, apn), tun) in config.numbered_apns().zip(&tuns) {
            let rules = ApnRules {
                ifindex: tun.ifindex,
                check_source: apn.check_source,
                mobile_to_mobile: apn.mobile_to_mobile,
                kernel_egress: apn.egress == Egress::Kernel,
            };
            tables.set_apn(id, rules);
        }
        if let Some(xdp) = &xdp {
            // XDP routes by way of these devices, so they have to last as long as it does.
            tuns.iter().try_for_each(Tun::persist).inspect_err(|_| xdp.abandon())?;
        }
        let tables = Arc::new(tables);
        let slow_path =
            SlowPath::new(config.clone(), tables.clone(), sockets, tuns, interfaces.gn.index);
        Ok(Self { tables, slow_path: Arc::new(slow_path), host, xdp })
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
                    packets += self.host.dropped(ifindex).await;
                }
            }
            counts.push(PacketCount { path: "slow", action, outcome, packets });
        }
        Ok(counts)
    }
}
