//! The TC program that copies a group's packets to its members, and to the SGSNs of its MBMS bearer. XDP cannot
//! copy a frame, so it passes these packets up, and this program meets them at the ingress of Gi.
//!
//! It rewrites the one packet for each receiver in turn, and sends a clone each time.

mod copy;
mod original;
mod room;

use aya_ebpf::{bindings::TC_ACT_UNSPEC, macros::classifier, programs::TcContext};
use ggsn_common::{
    groups::{GroupEntry, Target},
    ids::{Address, Family},
    ip::IpPacket,
};

use crate::kernel::{frame::Frame, hook::Tc, maps};

/// What is known of the packet that is being copied. It is in a per-CPU map, since the stack has no room.
#[repr(C)]
pub struct Original {
    group: GroupEntry,
    /// The receiver whose turn it is, and its copy.
    target: Target,
    copy: copy::Outbound,
    /// The packet's header, with its TTL decremented.
    ip: IpPacket,
    source: Address,
    /// The octets between the Ethernet header and the packet, and the IP version that the kernel takes them for.
    room: u32,
    outer: Family,
    is_for_members: bool,
    is_for_tunnels: bool,
    /// The session, or some member, takes packets from its source.
    is_wanted: bool,
    /// A copy for a tunnel has been sent, or handed to the slow path.
    has_left: bool,
    identification: u16,
}

/// This is what the interfaces have attached. The kernel empties the map of the jump when its pin goes, so a
/// filter that an earlier run has left behind does nothing.
#[classifier]
pub fn ggsn_groups(context: TcContext) -> i32 {
    maps::jump_to_copier(context.skb.skb);
    TC_ACT_UNSPEC
}

#[classifier]
#[inline(always)]
pub fn ggsn_copier(context: TcContext) -> i32 {
    original::handle(&mut Frame::<Tc>::enter(context.skb.skb)).unwrap_or(TC_ACT_UNSPEC)
}
