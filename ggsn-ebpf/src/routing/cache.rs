//! A per-CPU cache of next hops. An entry is valid for the current kernel tick, 1 to 10 ms.
//!
//! With so short a lifetime, the daemon need not invalidate entries when a route or a neighbour
//! changes. Under load, the cache still saves nearly every look-up.

#![expect(unsafe_code, reason = "the helper that reads the ticks")]

use ggsn_common::{layout::Tables, link::LinkId, ranges::RouteClass};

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
pub struct CacheEntry {
    class: RouteClass,
    tick: u64,
    next: NextHop,
}

#[inline(always)]
fn tick() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { call2::<JIFFIES64>(0, 0) as u64 }
}

impl CacheEntry {
    #[inline(always)]
    fn is_of(&self, RouteClass([first, second, last]): RouteClass) -> bool {
        (self.class.0[0] ^ first) | (self.class.0[1] ^ second) | (self.class.0[2] ^ last) == 0
    }
}

#[inline(always)]
fn entry_for(RouteClass([first, second, last]): RouteClass) -> Option<&'static mut CacheEntry> {
    let mixed = first ^ second ^ last << 7;
    maps::next_hop(((mixed ^ mixed >> 32) as u32).wrapping_mul(0x9e37_79b9) >> (32 - ROW_BITS))
}

/// The cached next hop of `class`, if it is valid for a packet of `len` octets.
#[inline(always)]
pub fn get(class: RouteClass, len: u16) -> Option<NextHop> {
    let (now, entry) = (tick(), entry_for(class)?);
    (entry.is_of(class) && entry.tick == now && len <= entry.next.mtu).then_some(entry.next)
}

#[inline(always)]
pub fn insert(class: RouteClass, next: NextHop) {
    let is_leased = || Maps.globals().is_some_and(|globals| Maps.now() < globals.lease.get());
    if class.needs_lease() && !is_leased() {
        return;
    }
    let (now, Some(entry)) = (tick(), entry_for(class)) else { return };
    // A different next hop for the same range may come from a new route that the daemon has not
    // seen yet, and be wrong for the rest of the range. So it is not cached until the next
    // generation.
    let is_another = entry.next.front != next.front || entry.next.link != next.link;
    if !(class.needs_lease() && entry.is_of(class) && is_another) {
        *entry = CacheEntry { class, tick: now, next };
    }
}
