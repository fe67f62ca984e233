//! The pinned links that hold the program to Gn, Gi and the domains' interfaces.

use std::io;

use anyhow::{Context, anyhow};
use aya::programs::{
    self, XdpMode,
    links::{FdLink, PinnedLink},
};
use nix::libc;
use tracing::warn;

use super::{Error, os_error};
use crate::{
    config::Datapath,
    dataplane::{
        Mode, features,
        host::Interface,
        pins::{LINK, Pins},
        preflight::Interfaces,
    },
};

/// Puts `program` in the place of any earlier run's: at once, if the links can stay.
pub fn install(
    program: &mut programs::Xdp,
    pins: &Pins,
    wanted: Datapath,
    interfaces: &Interfaces,
) -> Result<Mode, Error> {
    Ok(match take_over(program, pins, wanted, interfaces) {
        Some(mode) => mode,
        None => {
            let was_generic = pins.links().iter().any(|name| name.ends_with(Mode::Generic.name()));
            let had = (!pins.links().is_empty()).then_some(if was_generic {
                Datapath::Generic
            } else {
                Datapath::Native
            });
            pins.unpin(|name| name.starts_with(LINK)).context("cannot detach the old program")?;
            attach_and_pin(program, pins, wanted, interfaces).inspect_err(|_| {
                // The start may fail now, and is then to leave the contexts forwarded as they were.
                let _ = had.map(|had| attach_and_pin(program, pins, had, interfaces));
            })?
        }
    })
}

/// Gives the domains' links to the program that runs in `mode`. Returns the ports that have it.
pub fn adjust<'a>(
    program: &mut programs::Xdp,
    pins: &Pins,
    mode: Mode,
    interfaces: &'a Interfaces,
    more: impl Iterator<Item = &'a Interface>,
) -> Result<Vec<u32>, Error> {
    let (mut wanted, mut linked) = (Vec::new(), Vec::new());
    for port in interfaces.ports().map(|(_, port)| port).chain(more) {
        let name = link_name(mode, port);
        let mut attach = || {
            // Else a VLAN's frames would pass for those of the device under it.
            if interfaces.has_vlans(port) {
                super::show_tags(port)?;
            }
            if pins.links().contains(&name) {
                return Ok(());
            }
            let is_native = mode == Mode::Native;
            let link =
                attach_one(program, if is_native { XdpMode::Driver } else { XdpMode::Skb }, port)?;
            if is_native {
                check_redirects(port)?;
            }
            Ok::<_, Error>(link.pin(pins.path(&name)).map(drop).context("cannot pin a link")?)
        };
        match attach() {
            Ok(()) => {
                linked.push(port.index);
                wanted.push(name);
            }
            Err(why) if main_ports(interfaces).any(|own| own.index == port.index) => {
                return Err(why);
            }
            Err(why) => warn!("the domain on {} takes the slow path: {why}", port.name),
        }
    }
    // One that cannot be detached passes all up.
    let _ = pins.unpin(|name| name.starts_with(LINK) && !wanted.iter().any(|own| own == name));
    Ok(linked)
}

/// Those of Gn and Gi. They alone decide the mode.
pub fn main_ports(interfaces: &Interfaces) -> impl Iterator<Item = &Interface> {
    interfaces.ports().filter(|&(side, _)| side != "domain").map(|(_, port)| port)
}

/// In the order of the ports.
type Links = Vec<FdLink>;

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
    let attached = main_ports(interfaces).map(|port| attach_one(program, mode, port));
    let links = attached.collect::<Result<Links, Error>>()?;
    // With one interface a frame leaves by XDP_TX, which needs nothing more, except on a veth.
    let redirecting =
        main_ports(interfaces).filter(|port| interfaces.ports().count() > 1 || port.is_veth);
    redirecting.filter(|_| mode == XdpMode::Driver).try_for_each(check_redirects)?;
    Ok(links)
}

fn check_redirects(Interface { name, index, is_veth, .. }: &Interface) -> Result<(), Error> {
    match (features::redirects(*index), is_veth) {
        (Some(false), true) => Err(Error::Unavailable(format!(
            "the far end of {name} would drop XDP frames; run `ethtool -K DEVICE gro on` there, \
             while it is up and GRO is off"
        ))),
        (Some(false), false) => Err(Error::Unavailable(format!(
            "the driver of {name} cannot redirect XDP frames; use one that can"
        ))),
        _ => Ok(()),
    }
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
                 use one with XDP support and LRO off, and try an MTU that fits a page"
            )),
        }
    })?;
    let link = program.take_link(id).map_err(anyhow::Error::from)?;
    link.try_into().map_err(|_| {
        Error::Unavailable(format!("the kernel has no XDP link for {name}; run Linux 6.1 or later"))
    })
}

/// A link does not tell its device and its mode, so its pin does.
fn link_name(mode: Mode, port: &Interface) -> String {
    format!("{LINK}{}-{}", port.index, mode.name())
}

fn link_names(mode: Mode, interfaces: &Interfaces) -> Vec<String> {
    main_ports(interfaces).map(|port| link_name(mode, port)).collect()
}

fn attach_and_pin(
    program: &mut programs::Xdp,
    pins: &Pins,
    wanted: Datapath,
    interfaces: &Interfaces,
) -> Result<Mode, Error> {
    let (mode, links) = attach(program, wanted, interfaces)?;
    for (link, name) in links.into_iter().zip(link_names(mode, interfaces)) {
        link.pin(pins.path(&name)).context("cannot pin a link")?;
    }
    Ok(mode)
}

/// Updates the pinned links, if those of Gn and Gi are among them.
fn take_over(
    program: &mut programs::Xdp,
    pins: &Pins,
    wanted: Datapath,
    interfaces: &Interfaces,
) -> Option<Mode> {
    let modes = [(Mode::Native, Datapath::Native), (Mode::Generic, Datapath::Generic)];
    let (pinned, mut modes) = (
        pins.links(),
        modes.into_iter().filter(|&(_, only)| [only, Datapath::Auto].contains(&wanted)),
    );
    let (mode, main) = modes.find_map(|(mode, _)| {
        let names = link_names(mode, interfaces);
        names.iter().all(|name| pinned.contains(name)).then_some((mode, names))
    })?;
    for name in &pinned {
        let link = PinnedLink::from_pin(pins.path(name))
            .ok()
            .and_then(|link| FdLink::from(link).try_into().ok());
        if link.is_none_or(|link| program.attach_to_link(link).is_err()) {
            // Any other is of a domain, whose interface may be gone.
            (!main.contains(name)).then(|| pins.unpin(|other| other == name).ok())??;
        }
    }
    Some(mode)
}
