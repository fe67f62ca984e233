//! A per-CPU cache of next hops. An entry is valid for the current kernel tick, 1 to 10 ms.
//!
//! With so short a lifetime, the daemon need not invalidate entries when a route or a neighbour
//! changes. Under load, the cache still saves nearly every look-up.

#![expect(unsafe_code, reason = "the helper that reads the ticks")]

use core::hint::cold_path;

use ggsn_common::{index::GOLDEN, layout::Tables, link::LinkId, ranges::RouteClass};

use super::flows;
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

impl NextHop {
    #[inline(always)]
    fn digest(self) -> u64 {
        let rest =
            u64::from(self.rest) << 32 | u64::from(self.mtu) << 16 | u64::from(self.link.row());
        self.front ^ rest.wrapping_mul(GOLDEN)
    }
}

#[repr(C)]
pub struct CacheEntry {
    class: RouteClass,
    tick: u64,
    pub next: NextHop,
    /// The time of the tick, which saves the policer a call to the kernel.
    pub now: u64,
    /// The link's [tags](ggsn_common::link::Tags::last_octets).
    pub tags: u64,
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
    entry(class, len).map(|entry| entry.next)
}

/// As [`get`].
#[inline(always)]
pub fn entry(mut class: RouteClass, len: u16) -> Option<&'static CacheEntry> {
    if let Some(flow) = class.digest() {
        cold_path();
        class = class.with_digest(flows::get(flow)?);
    }
    let entry = entry_for(class)?;
    (entry.is_of(class) && len <= entry.next.mtu && entry.tick == tick()).then_some(entry)
}

#[inline(always)]
pub fn insert(mut class: RouteClass, next: NextHop) {
    let now = Maps.now();
    if class.needs_lease() && Maps.globals().is_none_or(|globals| now >= globals.lease.get()) {
        return;
    }
    if let Some(flow) = class.digest() {
        flows::insert(flow, next.digest());
        class = class.with_digest(next.digest());
    }
    let (tick, Some(entry)) = (tick(), entry_for(class)) else { return };
    // A different next hop for the same class may come from a new route that the daemon has not
    // seen yet, and be wrong for the rest of the class. So it is not cached until the next
    // generation.
    let is_another = entry.next.front != next.front || entry.next.link != next.link;
    if !(class.needs_lease() && entry.is_of(class) && is_another) {
        let Some(link) = maps::link(next.link.row()) else { return };
        *entry = CacheEntry { class, tick, next, now, tags: link.tags().last_octets() };
    }
}
