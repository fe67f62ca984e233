//! The next hops that this CPU has been told within the current tick of the kernel, 1 to 10 ms.
//!
//! So short a memory needs no word from the daemon when a route or a neighbour changes, and under
//! load still spares nearly every look-up.

#![expect(unsafe_code, reason = "the helper that reads the ticks")]

use ggsn_common::{layout::Tables, link::LinkId, ranges::Class};

use crate::{
    helpers::{JIFFIES64, call2},
    maps::{self, Maps},
};

const ROW_BITS: u32 = 10;
pub const ROWS: u32 = 1 << ROW_BITS;

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct NextHop {
    /// The two Ethernet addresses as they lie in a frame: their first eight octets, and the rest.
    pub front: u64,
    pub rest: u32,
    /// 0 if the answer holds only for the packet that it was given for.
    pub mtu: u16,
    pub link: LinkId,
}

#[repr(C)]
pub struct Hop {
    class: Class,
    tick: u64,
    next: NextHop,
}

#[inline(always)]
fn tick() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { call2::<JIFFIES64>(0, 0) as u64 }
}

impl Hop {
    #[inline(always)]
    fn is_of(&self, Class([first, second, last]): Class) -> bool {
        (self.class.0[0] ^ first) | (self.class.0[1] ^ second) | (self.class.0[2] ^ last) == 0
    }
}

#[inline(always)]
fn place(Class([first, second, last]): Class) -> Option<&'static mut Hop> {
    let mixed = first ^ second ^ last << 7;
    maps::hop(((mixed ^ mixed >> 32) as u32).wrapping_mul(0x9e37_79b9) >> (32 - ROW_BITS))
}

/// For a packet of `len` octets.
#[inline(always)]
pub fn recall(class: Class, len: u16) -> Option<NextHop> {
    let (now, hop) = (tick(), place(class)?);
    (hop.is_of(class) && hop.tick == now && len <= hop.next.mtu).then_some(hop.next)
}

#[inline(always)]
pub fn remember(class: Class, next: NextHop) {
    let is_leased = || Maps.board().is_some_and(|board| Maps.now() < board.lease.get());
    if class.needs_lease() && !is_leased() {
        return;
    }
    let (now, Some(hop)) = (tick(), place(class)) else { return };
    // Another answer for the same range may be that of a new route, of which the daemon has yet to
    // hear, and be wrong for the rest. Each edition starts afresh.
    let is_another = hop.next.front != next.front || hop.next.link != next.link;
    if !(class.needs_lease() && hop.is_of(class) && is_another) {
        *hop = Hop { class, tick: now, next };
    }
}
