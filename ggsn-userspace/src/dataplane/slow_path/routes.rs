//! Asks the kernel where it would take an uplink packet, as XDP does with its own look-up.

use std::{
    io,
    net::IpAddr,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use ggsn_common::{ids::ApnId, ranges::Class};
use ipnet::IpNet;
use nix::libc;
use rtnetlink::{
    RouteMessageBuilder,
    packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload},
    packet_route::{
        RouteNetlinkMessage,
        route::{RouteAttribute, RouteMessage, RouteType},
    },
    sys::{Socket, protocols::NETLINK_ROUTE},
};

/// A change of the routes takes at most this long to have its effect on the zones.
const LIFETIME: Duration = Duration::from_secs(1);
const MAX_CACHED: usize = 16_384;

/// Where a packet would end up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    /// By this device.
    Outside(u32),
    Host,
    Backbone,
    /// Nowhere. The kernel would answer with ICMP.
    Unreachable,
    /// Nowhere, and without a word: a blackhole, or a source that the kernel does not take.
    Refused,
}

/// What an APN's uplink may leave by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// Any device that is no domain's.
    Shared,
    Own(u32),
}

impl Exit {
    /// `exits` are those of all APNs, or none if all are shared.
    pub fn allows(exits: &[Self], apn: ApnId, device: u32) -> bool {
        match exits.get(usize::from(apn.0)) {
            Some(&Self::Own(own)) => own == device,
            _ => !exits.contains(&Self::Own(device)),
        }
    }
}

/// The device that the packet comes in on, its source and destination, and its TOS.
type Question = (u32, [IpAddr; 2], u8);

pub struct Routes {
    socket: Socket,
    /// Gn, unless Gi shares it.
    backbone: Option<u32>,
    cache: HashMap<Question, Zone>,
    /// The classes of packets that go outside.
    outside: HashMap<Class, u32>,
    emptied: Instant,
}

impl Routes {
    pub fn new(backbone: Option<u32>) -> io::Result<Self> {
        let socket = Socket::new(NETLINK_ROUTE)?;
        // The kernel has queued its answer by the time the question is sent.
        socket.set_non_blocking(true)?;
        Ok(Self {
            socket,
            backbone,
            cache: HashMap::default(),
            outside: HashMap::default(),
            emptied: Instant::now(),
        })
    }

    pub fn zone(
        &mut self,
        now: Instant,
        class: Option<Class>,
        (ifindex, addresses, tos): Question,
    ) -> Zone {
        if self.cache.len() + self.outside.len() >= MAX_CACHED || self.emptied + LIFETIME <= now {
            self.cache.clear();
            self.outside.clear();
            self.emptied = now;
        }
        if let Some(&device) = class.and_then(|class| self.outside.get(&class)) {
            return Zone::Outside(device);
        }
        let question = (ifindex, addresses, tos & !0b11);
        if let Some(&zone) = self.cache.get(&question) {
            return zone;
        }
        let zone = match self.ask(question).map_err(|error| error.raw_os_error()) {
            Ok(route) => self.judge(&route),
            Err(Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EACCES)) => Zone::Unreachable,
            Err(_) => Zone::Refused,
        };
        match (zone, class) {
            // Such a packet is given to the kernel unbilled, so that answer must never be stale.
            (Zone::Unreachable, _) => {}
            (Zone::Outside(device), Some(class)) => self.outside.extend([(class, device)]),
            _ => self.cache.extend([(question, zone)]),
        }
        zone
    }

    fn judge(&self, route: &RouteMessage) -> Zone {
        let device = route.attributes.iter().find_map(|attribute| {
            if let RouteAttribute::Oif(out) = attribute { Some(*out) } else { None }
        });
        match route.header.kind {
            RouteType::Unicast if self.backbone.is_some() && device == self.backbone => {
                Zone::Backbone
            }
            RouteType::Unicast => Zone::Outside(device.unwrap_or_default()),
            RouteType::Local | RouteType::Broadcast | RouteType::Anycast => Zone::Host,
            RouteType::Unreachable | RouteType::Prohibit => Zone::Unreachable,
            _ => Zone::Refused,
        }
    }

    fn ask(&self, (ifindex, [source, destination], tos): Question) -> io::Result<RouteMessage> {
        let whole = IpNet::from(source).prefix_len();
        let question = (RouteMessageBuilder::<IpAddr>::new().source_prefix(source, whole))
            .and_then(|route| route.destination_prefix(destination, whole))
            .map_err(io::Error::other)?;
        let question =
            question.input_interface(ifindex).tos(if source.is_ipv4() { tos } else { 0 }).build();
        let mut message = NetlinkMessage::from(RouteNetlinkMessage::GetRoute(question));
        message.header.flags = NLM_F_REQUEST;
        message.finalize();
        let mut buffer = [0; 1024];
        message.serialize(&mut buffer);
        self.socket.send(&buffer[..message.buffer_len()], 0)?;
        let len = self.socket.recv(&mut &mut buffer[..], 0)?;
        match NetlinkMessage::deserialize(&buffer[..len]).map_err(io::Error::other)?.payload {
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewRoute(route)) => Ok(route),
            NetlinkPayload::Error(error) => Err(error.to_io()),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}
