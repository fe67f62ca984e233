//! Caches route look-ups, which ask the kernel by netlink what XDP asks by its FIB look-up.

use std::{
    io,
    net::IpAddr,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use ggsn_common::ranges::RouteClass;
use nix::libc;
use rtnetlink::{
    packet_route::{
        RouteNetlinkMessage as Message,
        route::{RouteFlags, RouteMessage, RouteType},
    },
    sys::{Socket, protocols::NETLINK_ROUTE},
};

use crate::{
    Route,
    host::{netlink, routes::route_request},
};

/// A change of the routes takes at most this long to have its effect on the zones.
const LIFETIME: Duration = Duration::from_secs(1);
const MAX_CACHED: usize = 16_384;

/// Where a packet would end up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Routed {
    /// It would leave by one of these devices.
    By(Vec<u32>),
    Local,
    /// There is no route. The kernel would answer with ICMP.
    Unreachable,
    /// The kernel would drop it silently: the route is a blackhole, or the source is not accepted.
    Refused,
}

/// The device that the packet comes in on, its source and destination, and its TOS.
type RouteQuery = (u32, [IpAddr; 2], u8);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Packet(RouteQuery),
    /// A whole class. Only results that leave by a device are cached by class.
    Class(RouteClass),
    FromHost(IpAddr),
}

pub struct RouteCache {
    socket: Socket,
    cache: HashMap<Key, Routed>,
    emptied: Instant,
}

impl RouteCache {
    pub fn new() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_ROUTE)?;
        socket.set_non_blocking(true)?;
        Ok(Self { socket, cache: HashMap::default(), emptied: Instant::now() })
    }

    pub fn forget(&mut self) {
        self.cache.clear();
    }

    fn expire(&mut self, now: Instant) {
        if self.cache.len() >= MAX_CACHED || self.emptied + LIFETIME <= now {
            self.cache.clear();
            self.emptied = now;
        }
    }

    pub fn of_uplink(
        &mut self,
        now: Instant,
        class: Option<RouteClass>,
        (ifindex, addresses, tos): RouteQuery,
    ) -> &Routed {
        self.expire(now);
        let ([source, destination], tos) = (addresses, tos & !0b11);
        let packet_key = Key::Packet((ifindex, addresses, tos));
        if let Some(key) = class
            .map(Key::Class)
            .into_iter()
            .chain([packet_key])
            .find(|key| self.cache.contains_key(key))
        {
            return &self.cache[&key];
        }
        let request = route_request(destination, Some((source, ifindex))).map(|mut request| {
            request.header.tos = if source.is_ipv4() { tos } else { 0 };
            request
        });
        let routed = self.look_up(request);
        let key = match (&routed, class) {
            // Such a packet is given to the kernel unbilled, so this result is never cached.
            (Routed::Unreachable, _) => return &Routed::Unreachable,
            (Routed::By(_), Some(class)) => Key::Class(class),
            _ => packet_key,
        };
        self.cache.entry(key).or_insert(routed)
    }

    /// The device for the host's own packets to `destination`.
    pub fn of_host(&mut self, now: Instant, destination: IpAddr) -> Option<u32> {
        self.expire(now);
        let key = Key::FromHost(destination);
        if !self.cache.contains_key(&key) {
            self.cache.insert(key, self.look_up(route_request(destination, None)));
        }
        if let Routed::By(devices) = &self.cache[&key] { devices.first().copied() } else { None }
    }

    fn look_up(&self, request: io::Result<RouteMessage>) -> Routed {
        let Ok(request) = request else { return Routed::Refused };
        let mut whole = request.clone();
        whole.header.flags |= RouteFlags::FibMatch;
        // The route as it stands in its table has all its next hops, unless it names a next-hop object.
        match self.ask(whole) {
            Routed::By(devices) if devices.is_empty() => self.ask(request),
            routed => routed,
        }
    }

    fn ask(&self, request: RouteMessage) -> Routed {
        match netlink::ask(&self.socket, Message::GetRoute(request))
            .map_err(|error| error.raw_os_error())
        {
            Ok(Message::NewRoute(route)) => match route.header.kind {
                RouteType::Unicast => {
                    let hops = Route::new(&route).into_iter().flat_map(|route| route.next_hops);
                    Routed::By(hops.map(|hop| hop.interface).collect())
                }
                RouteType::Local | RouteType::Broadcast | RouteType::Anycast => Routed::Local,
                RouteType::Unreachable | RouteType::Prohibit => Routed::Unreachable,
                _ => Routed::Refused,
            },
            Err(Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EACCES)) => Routed::Unreachable,
            _ => Routed::Refused,
        }
    }
}
