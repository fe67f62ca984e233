//! The next hop, from the kernel's routing and neighbour tables.

#![expect(unsafe_code, reason = "the look-up helper and its parameter block")]

use core::net::Ipv4Addr;

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS,
    bpf_fib_lookup as Query,
};
use ggsn_common::{ids::Family, ip::IpPacket, octets::Octets, outcome::Outcome};
use network_types::{
    eth::{EthHdr, EtherType},
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
};

use crate::{
    frame::{CUT_SHORT, Frame},
    helpers::{FIB_LOOKUP, call4},
    maps::settings,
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

pub struct NextHop(Query);

impl NextHop {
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
    ) -> Result<(), Outcome> {
        match ip.family {
            Family::V4 => {
                let header: &Ipv4Hdr = frame.at(start).ok_or(Outcome::MalformedIp)?;
                self.ask_ipv4(header.src_addr, header.dst_addr, ip.tos);
            }
            Family::V6 => {
                let header: &Ipv6Hdr = frame.at(start).ok_or(Outcome::MalformedIp)?;
                self.0.family = AF_INET6;
                self.0.__bindgen_anon_2.flowinfo = (u32::from(ip.tos) << 20).to_be();
                self.0.__bindgen_anon_3.ipv6_src = words(&header.src_addr);
                self.0.__bindgen_anon_4.ipv6_dst = words(&header.dst_addr);
            }
        }
        self.0.l4_protocol = ip.protocol;
        self.look_up(frame, ip.len, ifindex)
    }

    /// Routes a G-PDU of `len` octets to `peer`, as the daemon's socket would.
    #[inline(always)]
    pub fn of_peer(
        &mut self,
        frame: &Frame,
        peer: Ipv4Addr,
        port: u16,
        tos: u8,
        len: u16,
    ) -> Result<(), Outcome> {
        self.ask_ipv4(settings().gn_address, peer.octets(), tos);
        self.0.l4_protocol = IpProto::Udp as u8;
        (self.0.sport, self.0.dport) = (port.to_be(), port.to_be());
        self.look_up(frame, len, LOOPBACK_IFINDEX)
    }

    #[inline(always)]
    fn ask_ipv4(&mut self, source: [u8; 4], destination: [u8; 4], tos: u8) {
        self.0.family = AF_INET;
        self.0.__bindgen_anon_2.tos = tos;
        self.0.__bindgen_anon_3.ipv4_src = u32::from_ne_bytes(source);
        self.0.__bindgen_anon_4.ipv4_dst = u32::from_ne_bytes(destination);
    }

    #[inline(always)]
    fn look_up(&mut self, frame: &Frame, len: u16, ifindex: u32) -> Result<(), Outcome> {
        self.0.__bindgen_anon_1.tot_len = len;
        self.0.ifindex = ifindex;
        let (context, query) = (frame.context().ctx as usize, &raw mut self.0 as usize);
        // SAFETY: the context is the kernel's, and the block has the size given.
        let result = unsafe { call4::<FIB_LOOKUP>(context, query, size_of::<Query>(), 0) } as u32;
        // Only on Gn and Gi is the driver known to send XDP frames.
        let settings = settings();
        let ours = self.ifindex() == settings.gn_ifindex || self.ifindex() == settings.gi_ifindex;
        match result {
            BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH if !ours => {
                Err(Outcome::OtherInterface)
            }
            BPF_FIB_LKUP_RET_SUCCESS => Ok(()),
            BPF_FIB_LKUP_RET_NO_NEIGH => Err(Outcome::NoNeighbour),
            BPF_FIB_LKUP_RET_FRAG_NEEDED => Err(Outcome::TooBig),
            _ => Err(Outcome::NotRouted),
        }
    }

    #[inline(always)]
    pub fn ifindex(&self) -> u32 {
        self.0.ifindex
    }

    /// Writes the Ethernet header.
    #[inline(always)]
    pub fn address(&self, frame: &mut Frame, family: Family) -> Result<(), Outcome> {
        let ether_type = match family {
            Family::V4 => EtherType::Ipv4,
            Family::V6 => EtherType::Ipv6,
        };
        *frame.at_mut(0).ok_or(CUT_SHORT)? =
            EthHdr { dst_addr: self.0.dmac, src_addr: self.0.smac, ether_type: ether_type as u16 };
        Ok(())
    }
}

#[inline(always)]
fn words(address: &[u8; 16]) -> [u32; 4] {
    // SAFETY: the sizes are equal, and every bit pattern is valid.
    unsafe { core::mem::transmute(*address) }
}
