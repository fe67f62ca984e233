//! The headers that the [fast path](crate::programs::fast_path) reads and writes.

use core::hint::cold_path;

use ggsn_common::{
    checksum,
    domain::ether_type,
    flow,
    ids::{Address, Family},
    ip::{self, IpPacket, Scope},
    link::{ETHERNET_LEN, TAG_LEN},
    octets::Window,
};

use crate::{kernel::cursor::Cursor, routing::cache::CacheEntry};

/// An IP version that is known when the code is compiled, so that each version gets its own code.
pub trait Ip {
    const FAMILY: Family;
    /// The fixed header, and the next eight octets.
    type Start: AsRef<[u8]> + 'static;

    fn start(packet: Cursor<'_>) -> Option<&Self::Start>;
    /// Whether the header is sound, and has no options or extension headers.
    fn is_plain(start: &Self::Start) -> bool;
    fn decrement_ttl(packet: Cursor) -> Option<()>;
}

pub struct Ipv4;
pub struct Ipv6;

impl Ip for Ipv4 {
    const FAMILY: Family = Family::V4;
    type Start = Window<28>;

    #[inline(always)]
    fn start(packet: Cursor<'_>) -> Option<&Window<28>> {
        packet.window()
    }

    #[inline(always)]
    fn is_plain(header: &Self::Start) -> bool {
        header[0] == 0x45 && checksum::is_right(header)
    }

    #[inline(always)]
    fn decrement_ttl(packet: Cursor) -> Option<()> {
        packet.change(|header: &mut Window<12>| {
            header[8] -= 1;
            header.set_u16::<10>(checksum::after_hop(header.u16::<10>()));
        })
    }
}

impl Ip for Ipv6 {
    const FAMILY: Family = Family::V6;
    type Start = Window<48>;

    #[inline(always)]
    fn start(packet: Cursor<'_>) -> Option<&Window<48>> {
        packet.window()
    }

    #[inline(always)]
    fn is_plain(header: &Self::Start) -> bool {
        header[0] >> 4 == 6 && !flow::is_extension(header[6])
    }

    #[inline(always)]
    fn decrement_ttl(packet: Cursor) -> Option<()> {
        packet.change(|header: &mut Window<8>| header[7] -= 1)
    }
}

/// A user's packet whose forwarding takes no more than lowering its TTL. Each field is read from the
/// frame when it is needed, which is cheaper than keeping it on the stack.
pub struct Plain<'f, I: Ip>(&'f I::Start);

impl<'f, I: Ip> Plain<'f, I> {
    #[inline(always)]
    pub fn new(packet: Cursor<'f>) -> Option<Self> {
        const TCP: u8 = 6;
        const SYN: u8 = 2;
        let plain = Self(I::start(packet).filter(|start| I::is_plain(start))?);
        let IpPacket { ttl, protocol, .. } = plain.ip()?;
        let is_syn = || {
            packet
                .advanced(size_of::<I::Start>())
                .window::<6>()
                .is_none_or(|rest| rest[5] & SYN != 0)
        };
        (ttl > 1 && !(protocol == TCP && is_syn())).then_some(plain)
    }

    /// The fixed header, and the next eight octets.
    #[inline(always)]
    pub fn octets(&self) -> &'f [u8] {
        self.0.as_ref()
    }

    #[inline(always)]
    pub fn ip(&self) -> Option<IpPacket> {
        let header_len = size_of::<I::Start>() as u8 - 8;
        IpPacket::read(self.octets(), 0, I::FAMILY).map(|ip| IpPacket { header_len, ..ip })
    }

    #[inline(always)]
    pub fn addresses(&self) -> Option<[Address; 2]> {
        ip::addresses(self.octets(), 0, I::FAMILY)
    }
}

/// [`Scope::of`], which most IPv4 addresses are spared by their first octet.
#[inline(always)]
pub fn is_routable(family: Family, address: u64) -> bool {
    let first = (address >> 24) as u8;
    if family == Family::V4 && first.wrapping_add(32) > 32 && first != 127 && first != 169 {
        return true;
    }
    if family == Family::V4 {
        cold_path();
    }
    Scope::of(family, address) == Scope::Routable
}

/// Writes the Ethernet header of `hop`, with its [`tags_len`], before `packet`. Returns where the
/// frame then starts.
#[inline(always)]
pub fn write_ethernet<'f>(
    packet: Cursor<'f>,
    (hop, tags_len): (&CacheEntry, usize),
    family: Family,
) -> Option<Cursor<'f>> {
    // The addresses then take the place of any tag that the link lacks.
    packet.back(10).change(|end: &mut Window<10>| {
        end.set_u64::<0>(hop.tags);
        end.set_u16::<8>(ether_type(family).to_be());
    })?;
    let start = packet.back(ETHERNET_LEN + tags_len);
    start.change(|header: &mut Window<12>| {
        header.set_u64::<0>(hop.next.front);
        header.set_u32::<8>(hop.next.rest);
    })?;
    Some(start)
}

/// The length of the tags of `hop`, in a form that the verifier knows on each of its paths.
#[inline(always)]
pub fn tags_len(hop: &CacheEntry) -> usize {
    let len = hop.next.link.header_len() - ETHERNET_LEN;
    if len == 0 {
        return 0;
    }
    cold_path();
    if core::hint::black_box(len) == TAG_LEN { TAG_LEN } else { 2 * TAG_LEN }
}
