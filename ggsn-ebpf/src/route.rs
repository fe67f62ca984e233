//! The next hop, from the kernel's routing and neighbour tables.

#![expect(unsafe_code, reason = "the look-up helper and its parameter block")]

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS,
    bpf_fib_lookup as Query,
};
use ggsn_common::{
    ids::{Address, Family},
    ip::IpPacket,
    outcome::Outcome,
};
use network_types::ip::IpProto;

use crate::{
    frame::Frame,
    helpers::{FIB_LOOKUP, call4},
    link::Link,
    outer::Headers,
    settings::{address, gn_family, settings},
};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;
/// Routing rules see the packets that a host sends itself as coming in on its loopback device.
const LOOPBACK_IFINDEX: u32 = 1;

/// The packet as it is to leave, if it is one that XDP can route.
#[inline(always)]
pub fn one_hop_on(ip: IpPacket) -> Result<IpPacket, Outcome> {
    if ip.has_options() {
        return Err(Outcome::IpOptions);
    }
    if ip.ttl <= 1 {
        return Err(Outcome::TtlExpired);
    }
    Ok(IpPacket { ttl: ip.ttl - 1, ..ip })
}

pub struct Route(Query);

impl Route {
    #[inline(always)]
    pub fn new() -> Self {
        // SAFETY: the block is made of integers.
        Self(unsafe { core::mem::zeroed() })
    }

    /// Routes the user's packet at `start` as if it had come in on the device `ifindex`.
    #[inline(always)]
    pub fn of_packet(
        &mut self,
        frame: &Frame,
        start: usize,
        ip: &IpPacket,
        ifindex: u32,
    ) -> Result<Link, Outcome> {
        self.ask(ip.family, ip.addresses(frame, start)?, ip.protocol, ip.tos);
        let is_resolved = self.look_up(frame, ip.len, ifindex)?;
        match self.0.ifindex {
            out if out == Link::gi().ifindex() => {
                is_resolved.then_some(Link::gi()).ok_or(Outcome::NoNeighbour)
            }
            out if out == Link::gn().ifindex() => Err(Outcome::ToBackbone),
            // Only on Gn and Gi is the driver known to send XDP frames.
            _ => Err(Outcome::OtherInterface),
        }
    }

    /// Routes a G-PDU as the daemon's socket would.
    #[inline(always)]
    pub fn of_peer(&mut self, frame: &Frame, headers: &Headers) -> Result<Link, Outcome> {
        let own = address(&settings().user_address);
        self.ask(gn_family(), [own, headers.peer], IpProto::Udp as u8, headers.tos);
        (self.0.sport, self.0.dport) = (headers.port.to_be(), headers.port.to_be());
        let is_resolved = self.look_up(frame, headers.len, LOOPBACK_IFINDEX)?;
        if self.0.ifindex != Link::gn().ifindex() {
            return Err(Outcome::OtherInterface);
        }
        is_resolved.then_some(Link::gn()).ok_or(Outcome::NoNeighbour)
    }

    #[inline(always)]
    fn ask(&mut self, family: Family, [source, destination]: [Address; 2], protocol: u8, tos: u8) {
        // SAFETY: the sizes are equal, and every bit pattern is valid.
        let words = |address| unsafe { core::mem::transmute::<Address, [u32; 4]>(address) };
        // An IPv4 address is the first word of either union.
        self.0.__bindgen_anon_3.ipv6_src = words(source);
        self.0.__bindgen_anon_4.ipv6_dst = words(destination);
        self.0.l4_protocol = protocol;
        match family {
            Family::V4 => (self.0.family, self.0.__bindgen_anon_2.tos) = (AF_INET, tos),
            Family::V6 => {
                (self.0.family, self.0.__bindgen_anon_2.flowinfo) =
                    (AF_INET6, (u32::from(tos) << 20).to_be());
            }
        }
    }

    /// Whether the next hop's link address is known.
    #[inline(always)]
    fn look_up(&mut self, frame: &Frame, len: u16, ifindex: u32) -> Result<bool, Outcome> {
        self.0.__bindgen_anon_1.tot_len = len;
        self.0.ifindex = ifindex;
        let (context, query) = (frame.context().ctx as usize, &raw mut self.0 as usize);
        // SAFETY: the context is the kernel's, and the block has the size given.
        match unsafe { call4::<FIB_LOOKUP>(context, query, size_of::<Query>(), 0) } as u32 {
            BPF_FIB_LKUP_RET_SUCCESS => Ok(true),
            BPF_FIB_LKUP_RET_NO_NEIGH => Ok(false),
            BPF_FIB_LKUP_RET_FRAG_NEEDED => Err(Outcome::TooBig),
            _ => Err(Outcome::NotRouted),
        }
    }

    /// Writes the link's header, to the next hop that was found.
    #[inline(always)]
    pub fn address(&self, frame: &mut Frame, link: Link, family: Family) -> Result<(), Outcome> {
        link.write_header(frame, &self.0.smac, &self.0.dmac, family)
    }
}
