//! Changes the room between a packet's Ethernet header and its IP header, and sends clones of the packet.

#![expect(unsafe_code, reason = "the helpers of TC")]

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use ggsn_common::{domain::ether_type, ids::Family, link::ETHERNET_LEN, outcome::Outcome};

use super::Original;
use crate::kernel::{
    frame::Frame,
    helpers::{CLONE_REDIRECT, SKB_ADJUST_ROOM, SKB_CHANGE_PROTO, call4, opaque},
    hook::Tc,
};

/// What an IPv6 header has more than one of IPv4.
const IPV6_EXTRA: u32 = 20;

impl Original {
    /// Where the user's packet starts.
    #[inline(always)]
    pub fn start(&self) -> usize {
        opaque(ETHERNET_LEN + self.room as usize)
    }

    /// Leaves `room` octets in front of the user's packet, and has the kernel take the whole for a packet of `outer`.
    #[inline(always)]
    pub fn set_room(
        &mut self,
        frame: &mut Frame<Tc>,
        room: u32,
        outer: Family,
    ) -> Result<(), Outcome> {
        // A change of the protocol also changes the room. The room grows first, or the packet's own header would go.
        if self.outer == Family::V4 && outer == Family::V6 {
            change_protocol(frame, outer)?;
            (self.outer, self.room) = (outer, self.room + IPV6_EXTRA);
        }
        let wanted = if self.outer == outer { room } else { room + IPV6_EXTRA };
        if wanted != self.room {
            let (context, more) =
                (frame.context::<()>() as usize, wanted.wrapping_sub(self.room) as i32);
            // SAFETY: the context is the kernel's, and `&mut` ends all references to the frame.
            check(unsafe {
                call4::<SKB_ADJUST_ROOM>(context, more as usize, BPF_ADJ_ROOM_MAC as usize, 0)
            })?;
            self.room = wanted;
        }
        if self.outer != outer {
            change_protocol(frame, outer)?;
            (self.outer, self.room) = (outer, room);
        }
        Ok(())
    }
}

#[inline(always)]
fn change_protocol(frame: &mut Frame<Tc>, family: Family) -> Result<(), Outcome> {
    let (context, protocol) = (frame.context::<()>() as usize, ether_type(family).to_be());
    // SAFETY: the context is the kernel's, and `&mut` ends all references to the frame.
    check(unsafe { call4::<SKB_CHANGE_PROTO>(context, protocol.into(), 0, 0) })
}

#[inline(always)]
fn check(result: usize) -> Result<(), Outcome> {
    if result as i32 == 0 { Ok(()) } else { Err(Outcome::NoHeadroom) }
}

/// Sends the frame as it is now by `device`. Returns whether the device's queue has taken it.
#[inline(always)]
pub fn send_clone(frame: &mut Frame<Tc>, device: u32) -> bool {
    // SAFETY: the context is the kernel's, and `&mut` ends all references to the frame.
    unsafe {
        call4::<CLONE_REDIRECT>(frame.context::<()>() as usize, device as usize, 0, 0) as i32 == 0
    }
}
