//! The pinned links that hold the root program to the ports of Gn, Gi and the domains.

use std::{
    collections::HashMap,
    fs, io,
    os::fd::{AsFd, AsRawFd},
};

use anyhow::{Context, anyhow};
use aya::programs::{
    self, XdpMode,
    links::{FdLink, PinnedLink},
};
use ggsn_config::Datapath;
use nix::libc;
use rtnetlink::packet_route::{
    RouteNetlinkMessage,
    link::{LinkAttribute, LinkMessage, LinkXdp},
};
use tracing::{debug, info, warn};

use super::{
    Error,
    load::os_error,
    pins::{LINK, Pins},
};
use crate::{
    Interface, Interfaces, Mode,
    host::{drivers::Driver, features, netlink},
    topology::{Link, Port},
};

/// The suffix of a link that has the root program. Links of layout 3 and earlier have the whole
/// program.
const ROOT_SUFFIX: &str = "-root";

/// The devices that get the program for `port`. A bond hands only a native one to its members.
pub fn devices(port: &Port, mode: Mode) -> &[Interface] {
    if mode == Mode::Native { std::slice::from_ref(&port.device) } else { &port.members }
}

/// A BPF link does not report its device and its mode, so the name of its pin does.
fn pin_name(mode: Mode, device: &Interface) -> String {
    format!("{LINK}{}-{}{ROOT_SUFFIX}", device.index, mode.name())
}

/// Whether a failure on a port of `link` changes the mode or fails the start. That is not so for a
/// bridge with several ports, which may be of any kind.
fn is_required(link: &Link) -> bool {
    link.is_listed && link.stack.as_ref().is_ok_and(|stack| stack.ports.len() == 1)
}

/// The mode of any earlier run's links.
pub fn pinned_mode(pins: &Pins) -> Option<Mode> {
    let name = pins.links().pop()?;
    Some(if name.contains(Mode::Generic.name()) { Mode::Generic } else { Mode::Native })
}

/// Why native XDP is impossible, if that is known without attaching. An attempt would interrupt
/// generic XDP.
pub fn obstacle_to_native(interfaces: &Interfaces) -> Option<String> {
    let mut stacks =
        interfaces.links().iter().filter(|link| link.is_listed).flat_map(|link| &link.stack);
    if let Some(stack) = stacks.find(|stack| !stack.is_direct()) {
        return Some(format!(
            "only the kernel knows where {} sends a frame, so native XDP cannot; give the gateway a card, \
             a VLAN or a bridge with one port, or set datapath = \"generic\" to accept the lower speed",
            stack.egress.0.name
        ));
    }
    let ports = interfaces.ports();
    ports
        .iter()
        .filter(|(link, _)| is_required(link))
        .find_map(|(_, port)| obstacle(port, interfaces))
}

/// Like [`obstacle_to_native`], for one port.
pub fn obstacle(port: &Port, interfaces: &Interfaces) -> Option<String> {
    port.members.iter().find_map(|device @ Interface { name, index, .. }| {
        let driver = Driver::of(device);
        if features::runs_xdp(*index) == Some(false) {
            let message = format!("{name} ({}) has no native XDP; {}", driver.name(), driver.fix(name, ""));
            // Such a driver says which setting is in the way only on an attempt to attach.
            return (!driver.withdraws_xdp()).then_some(message);
        }
        interfaces.far_end_drops_xdp(device).then(|| {
            format!(
                "the far end of {name} would drop XDP frames; run `ethtool -K DEVICE gro on` there, \
                 while it is up and GRO is off"
            )
        })
    })
}

pub struct Links<'a> {
    pub root: &'a mut programs::Xdp,
    pub pins: &'a Pins,
    pub interfaces: &'a Interfaces,
    pub failed: &'a mut FailedPorts,
}

/// The ports that have refused the program, with the reason. They are not tried again until their
/// MTU or members change, since an attempt may reset the NIC. The key is a port's index, MTU and
/// number of members.
pub type FailedPorts = HashMap<(u32, u32, usize), String>;

impl Links<'_> {
    /// Gives the links of earlier runs a root program that tail-calls through this run's map. With
    /// `shares_map`, the links that have a root program need no change.
    pub fn take_over(&mut self, shares_map: bool) -> anyhow::Result<()> {
        // A link outlives its device, and another device may have got that index since.
        let bare = self.interfaces.all().iter().filter(|device| !device.has_xdp_program);
        let dead: Vec<_> = bare.map(|device| format!("{LINK}{}-", device.index)).collect();
        self.pins.unpin(|name| {
            name.ends_with(ROOT_SUFFIX) && dead.iter().any(|prefix| name.starts_with(prefix))
        })?;
        for name in
            self.pins.links().iter().filter(|name| !(shares_map && name.ends_with(ROOT_SUFFIX)))
        {
            let (pin, new) = (
                self.pins.path(name),
                format!("{}{ROOT_SUFFIX}", name.trim_end_matches(ROOT_SUFFIX)),
            );
            let link =
                PinnedLink::from_pin(&pin).ok().and_then(|link| FdLink::from(link).try_into().ok());
            // A link that cannot be updated has lost its device.
            match link.is_some_and(|link| {
                self.root.attach_to_link(link).and_then(|id| self.root.take_link(id)).is_ok()
            }) {
                true => fs::rename(pin, self.pins.path(&new))?,
                false => self.pins.unpin(|other| other == name)?,
            }
        }
        Ok(())
    }

    /// Attaches in the best mode that `wanted` allows. If that is a fallback to generic XDP, also
    /// returns the reason. All ports get the same mode, since a native program cannot redirect to a
    /// driver without XDP.
    pub fn install(&mut self, wanted: Datapath) -> Result<(Mode, Option<String>), Error> {
        let had = pinned_mode(self.pins);
        let native = match (wanted, obstacle_to_native(self.interfaces)) {
            (Datapath::Generic, _) => None,
            (_, Some(why)) => Some(Err(Error::Unavailable(why))),
            (_, None) => Some(self.attach_required(Mode::Native)),
        };
        let installed = match native {
            Some(Ok(())) => Ok((Mode::Native, None)),
            Some(Err(Error::Unavailable(why))) if wanted == Datapath::Auto => {
                warn!("falling back to generic XDP, which is slower: {why}");
                self.attach_required(Mode::Generic).map(|()| (Mode::Generic, Some(why)))
            }
            Some(Err(error)) => Err(error),
            None => self.attach_required(Mode::Generic).map(|()| (Mode::Generic, None)),
        };
        installed.inspect_err(|_| {
            // The start may fail now, so restore the earlier mode to keep the contexts forwarded.
            match had {
                Some(had) => drop(self.attach_all(had)),
                None => drop(self.pins.unpin(|name| name.starts_with(LINK))),
            }
        })
    }

    fn attach_required(&mut self, mode: Mode) -> Result<(), Error> {
        self.detach_others(mode).context("cannot detach the old program")?;
        let interfaces = self.interfaces;
        let ports = interfaces.ports().into_iter().filter(|(link, _)| is_required(link));
        ports.into_iter().try_for_each(|(_, port)| self.attach_port(port, mode))
    }

    /// Attaches to every port that it can, and detaches from all other devices. Returns the ports
    /// that have failed, each with the reason.
    pub fn attach_all(&mut self, mode: Mode) -> Vec<(u32, String)> {
        // A program that cannot be detached is harmless: it passes every frame up.
        let _ = self.detach_others(mode);
        let interfaces = self.interfaces;
        self.failed.retain(|&(index, ..), _| interfaces.get(index).is_some());
        let failures = interfaces.ports().into_iter().filter_map(|(_, port)| {
            Some((port.device.index, self.attach_port(port, mode).err()?.to_string()))
        });
        failures.collect()
    }

    fn detach_others(&self, mode: Mode) -> io::Result<()> {
        let ports = self.interfaces.ports();
        let devices = ports.iter().flat_map(|(_, port)| devices(port, mode));
        let wanted: Vec<_> = devices.map(|device| pin_name(mode, device)).collect();
        self.pins.unpin(|name| name.starts_with(LINK) && !wanted.iter().any(|pin| pin == name))
    }

    fn attach_port(&mut self, port: &Port, mode: Mode) -> Result<(), Error> {
        disable_tag_stripping(port, self.interfaces.expects_tags(&port.device))?;
        let key = (port.device.index, port.device.mtu, port.members.len());
        for device in devices(port, mode) {
            let name = pin_name(mode, device);
            if self.pins.path(&name).exists() {
                // The link may have gained a member or a second port since the program was
                // attached.
                self.check_redirects(port, mode).map_err(Error::Unavailable)?;
                continue;
            }
            if mode == Mode::Native
                && let Some(why) =
                    self.failed.get(&key).cloned().or_else(|| obstacle(port, self.interfaces))
            {
                return Err(Error::Unavailable(why));
            }
            let link = self.attach(device, mode).inspect_err(|error| {
                if let (Mode::Native, Error::Unavailable(why)) = (mode, error) {
                    self.failed.insert(key, why.clone());
                }
            })?;
            if let Err(why) = self.check_redirects(port, mode) {
                return Err(Error::Unavailable(self.failed.entry(key).or_insert(why).clone()));
            }
            link.pin(self.pins.path(&name)).context("cannot pin a link")?;
            debug!("{} XDP is attached to {}", mode.name(), device.name);
        }
        Ok(())
    }

    /// Checks that the port can redirect. Some drivers advertise that only once they have a
    /// program.
    fn check_redirects(&self, port: &Port, mode: Mode) -> Result<(), String> {
        // With one port a frame leaves by XDP_TX, which needs nothing more.
        if mode == Mode::Generic || self.interfaces.ports().len() == 1 {
            return Ok(());
        }
        let incapable = port.members.iter().find(|device| {
            features::redirects(device.index) == Some(false)
                || self.interfaces.far_end_drops_xdp(device)
        });
        incapable.map_or(Ok(()), |Interface { name, .. }| {
            Err(obstacle(port, self.interfaces).unwrap_or_else(|| {
                format!("the driver of {name} cannot redirect XDP frames; use one that can")
            }))
        })
    }

    fn attach(&mut self, device: &Interface, mode: Mode) -> Result<FdLink, Error> {
        let name = &device.name;
        let flags = if mode == Mode::Native { XdpMode::Driver } else { XdpMode::Skb };
        let id = match self.root.attach_to_if_index(device.index, flags) {
            Ok(id) => id,
            Err(error)
                if matches!(
                    os_error(&error).and_then(io::Error::raw_os_error),
                    Some(libc::EBUSY | libc::EEXIST)
                ) =>
            {
                return Err(Error::Failed(anyhow!(
                    "{name} has another XDP program; unload the gateway that owns it, \
                     or run `ip link set {name} xdp off`"
                )));
            }
            Err(error) => {
                let cause = os_error(&error).map_or_else(|| error.to_string(), ToString::to_string);
                let message =
                    (mode == Mode::Native).then(|| self.drivers_message(device)).flatten();
                let cause = message.unwrap_or(cause).replace(';', ",");
                let fix = Driver::of(device).fix(name, &cause);
                return Err(Error::Unavailable(format!(
                    "the driver of {name} refuses the XDP program: {cause}; {fix}"
                )));
            }
        };
        let link = self.root.take_link(id).map_err(anyhow::Error::from)?;
        link.try_into().map_err(|_| {
            Error::Unavailable(format!(
                "the kernel has no XDP link for {name}; run Linux 6.1 or later"
            ))
        })
    }

    /// The driver's reason for refusing the program. A refused BPF link gives only an errno, so the
    /// request is repeated by netlink.
    fn drivers_message(&self, device: &Interface) -> Option<String> {
        const DRIVER_MODE: u32 = 4;
        const UNLESS_ONE_IS_THERE: u32 = 1;
        let set = |program, flags| {
            let mut request = LinkMessage::default();
            request.header.index = device.index;
            request
                .attributes
                .push(LinkAttribute::Xdp(vec![LinkXdp::Fd(program), LinkXdp::Flags(flags)]));
            netlink::change(RouteNetlinkMessage::SetLink(request))
        };
        match set(self.root.fd().ok()?.as_fd().as_raw_fd(), DRIVER_MODE | UNLESS_ONE_IS_THERE) {
            Ok(()) => set(-1, DRIVER_MODE).err()?,
            Err(message) => message,
        }
    }
}

/// Turns VLAN tag stripping off, or XDP would take every VLAN's frames for untagged ones. A bond
/// does not pass the setting on to its members. A failure matters only if `is_needed`; otherwise
/// the NIC may filter tagged frames.
fn disable_tag_stripping(port: &Port, is_needed: bool) -> Result<(), Error> {
    for Interface { name, index, .. } in &port.members {
        // This flag does not cover the tags of IEEE 802.1ad.
        let strips = features::strips_vlan_tags(name);
        if (strips || is_needed) && features::keep_vlan_tags(*index).is_ok_and(|done| done) {
            strips.then(|| info!("VLAN tag stripping is off on {name}, so that XDP sees the tags"));
        } else if is_needed {
            let fix = format!("run `ethtool -K {name} rxvlan off`, or use another device");
            return Err(Error::Unavailable(format!("{name} hides its VLAN tags from XDP; {fix}")));
        }
    }
    Ok(())
}
