//! Chooses among the contexts that share an address, by their Traffic Flow Templates.
//!
//! The index leads to one of the contexts, the head. Only if its entry says so are there filters:
//! those of all the contexts, in the order of their precedence, on pages in a hash map. The daemon
//! writes a new set to the other of two banks and then flips one bit, so no packet sees a mixture.

use crate::{
    flow::Flow,
    ids::{Address, Family, Slot},
    index::GOLDEN,
    layout::Tables,
    octets::{Octets, Span},
    outcome::Outcome,
};

pub const PAGE_FILTERS: usize = 8;
/// Each of 256 precedence values, and the context without a template.
pub const MAX_PAGES: u32 = 33;
/// The rows of the array that remembers where a datagram's first fragment went.
pub const FRAGMENT_ROWS: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bank(pub bool);

#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PageKey(pub u64);

impl PageKey {
    #[inline(always)]
    pub const fn first(head: Slot, bank: Bank) -> Self {
        Self((head.0 as u64) << 8 | (bank.0 as u64) << 7)
    }

    #[inline(always)]
    pub const fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A packet filter. A flow matches if it has each value under its mask, and each port in its range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    pub fields: u64,
    pub fields_mask: u64,
    /// The lowest and the highest of each of [`Flow::ports`].
    pub ports: [[u16; 2]; 2],
    pub remote: Address,
    pub remote_mask: Address,
    pub local: Address,
    pub local_mask: Address,
    pub slot: u32,
}

impl Filter {
    /// The filter that every packet matches.
    pub fn any(slot: Slot) -> Self {
        Self { ports: [[0, u16::MAX]; 2], slot: slot.0, ..Self::default() }
    }
}

/// A filter but for its addresses.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
struct Front {
    fields: u64,
    fields_mask: u64,
    ports: [[u16; 2]; 2],
    slot: u32,
    has_addresses: u32,
}

/// The addresses lie apart, so that a search reads few cache lines.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Page {
    /// Not 0 if another page follows.
    goes_on: u64,
    fronts: [Front; PAGE_FILTERS],
    /// The remote and the local address, each with its mask.
    addresses: [[[Address; 2]; 2]; PAGE_FILTERS],
}

const _: () = assert!(size_of::<Page>() == 8 + 96 * PAGE_FILTERS, "no padding");

impl Page {
    /// Of the first [`PAGE_FILTERS`].
    pub fn new(filters: &[Filter], goes_on: bool) -> Self {
        // Its range of ports is empty.
        let nothing = Filter { ports: [[1, 0]; 2], ..Filter::default() };
        let filters: [_; PAGE_FILTERS] =
            core::array::from_fn(|n| filters.get(n).copied().unwrap_or(nothing));
        let front =
            |Filter { fields, fields_mask, ports, slot, remote_mask, local_mask, .. }| {
                let has_addresses = [remote_mask, local_mask] != [Address::default(); 2];
                Front { fields, fields_mask, ports, slot, has_addresses: has_addresses.into() }
            };
        let addresses = |own: Filter| [[own.remote, own.remote_mask], [own.local, own.local_mask]];
        Self {
            goes_on: goes_on.into(),
            fronts: filters.map(front),
            addresses: filters.map(addresses),
        }
    }

    /// The slot of the first filter that `flow` matches.
    #[inline(always)]
    pub fn find(&self, flow: &Flow) -> Option<Slot> {
        let differs = |a: Address, [b, mask]: &[Address; 2]| {
            (a.0[0] ^ b.0[0]) & mask.0[0] | (a.0[1] ^ b.0[1]) & mask.0[1]
        };
        for (front, [remote, local]) in self.fronts.iter().zip(&self.addresses) {
            let within =
                |n: usize| front.ports[n][0] <= flow.ports[n] && flow.ports[n] <= front.ports[n][1];
            if within(1)
                && within(0)
                && (flow.fields ^ front.fields) & front.fields_mask == 0
                && (front.has_addresses == 0
                    || differs(flow.remote, remote) | differs(flow.local, local) == 0)
            {
                return Some(Slot(front.slot));
            }
        }
        None
    }
}

/// The slot for the downlink packet in `span`, by the filters that start at `key`.
/// `search` is [`search`], which XDP verifies apart.
#[inline(always)]
pub fn classify<P: Octets + ?Sized>(
    tables: &impl Tables,
    packet: &P,
    span: Span,
    family: Family,
    key: PageKey,
    search: impl FnOnce(&Flow, PageKey) -> Result<Slot, Outcome>,
) -> Result<Slot, Outcome> {
    let mut flow = Flow::default();
    flow.read(packet, span, family);
    // Only the first fragment has the ports. The others follow it, unless they overtake it or
    // another datagram takes its row; then they are judged by what they have.
    let digest = if flow.fragment == 0 { 0 } else { digest(&flow, key) };
    let row =
        if digest == 0 { None } else { tables.fragments((digest >> 48) as u32 % FRAGMENT_ROWS) };
    if let (Some(row), true) = (row, flow.is_later_fragment()) {
        let word = row.get();
        if word & !SLOT_BITS == digest {
            let slot = (word & SLOT_BITS) as u32;
            return if u64::from(slot) == SLOT_BITS {
                Err(Outcome::NoFilter)
            } else {
                Ok(Slot(slot))
            };
        }
    }
    let found = search(&flow, key);
    match (row, found) {
        _ if flow.is_later_fragment() => {}
        (Some(row), Ok(slot)) => row.set(digest | u64::from(slot.0)),
        (Some(row), Err(Outcome::NoFilter)) => row.set(digest | SLOT_BITS),
        _ => {}
    }
    found
}

/// The low bits of a row of the fragment array. All ones says that no filter matched.
const SLOT_BITS: u64 = 0xff_ffff;

/// Of what the fragments of a datagram have in common. It is not 0, and clear of [`SLOT_BITS`].
#[inline(always)]
fn digest(flow: &Flow, key: PageKey) -> u64 {
    let mix = |digest: u64, word: u64| (digest.rotate_left(29) ^ word).wrapping_mul(GOLDEN);
    let digest = mix(mix(mix(key.0, flow.remote.0[0]), flow.remote.0[1]), flow.local.0[1]);
    (mix(digest, flow.identification.into()) | 1 << 24) & !SLOT_BITS
}

/// The first filter that `flow` matches. `on_page` is [`on_page`], which XDP verifies apart.
#[inline(always)]
pub fn search(
    mut key: PageKey,
    on_page: impl Fn(PageKey) -> Result<Option<Slot>, Outcome>,
) -> Result<Slot, Outcome> {
    for _ in 0..MAX_PAGES {
        if let Some(slot) = on_page(key)? {
            return Ok(slot);
        }
        key = key.next();
    }
    Err(Outcome::NoFilter)
}

/// `None` if the search goes on with the next page.
#[inline(always)]
pub fn on_page(tables: &impl Tables, flow: &Flow, key: PageKey) -> Result<Option<Slot>, Outcome> {
    let page = tables.page(&key).ok_or(Outcome::FiltersChanging)?;
    match page.find(flow) {
        None if page.goes_on == 0 => Err(Outcome::NoFilter),
        found => Ok(found),
    }
}
