//! A per-CPU cache of next hops. An entry is valid for the current kernel tick, 1 to 10 ms.
//!
//! With so short a lifetime, the daemon need not invalidate entries when a route or a neighbour
//! changes. Under load, the cache still saves nearly every look-up.

#![expect(unsafe_code, reason = "the helper that reads the ticks")]

use ggsn_common::{layout::Tables, link::LinkId, ranges::Class};

use crate::kernel::{
    helpers::{JIFFIES64, call2},
    maps::{self, Maps},
};

const ROW_BITS: u32 = 10;
pub const ROWS: u32 = 1 << ROW_BITS;

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct NextHop {
    /// The first eight octets of the two Ethernet addresses, as in a frame. The next field has the
    /// other four.
    pub front: u64,
    pub rest: u32,
    /// 0 if the next hop is valid only for the packet that it was looked up for.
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

/// The cached next hop of `class`, if it is valid for a packet of `len` octets.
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
    // A different next hop for the same range may come from a new route that the daemon has not
    // seen yet, and be wrong for the rest of the range. So it is not cached until the next
    // generation.
    let is_another = hop.next.front != next.front || hop.next.link != next.link;
    if !(class.needs_lease() && hop.is_of(class) && is_another) {
        *hop = Hop { class, tick: now, next };
    }
}
