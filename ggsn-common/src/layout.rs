//! The layout of the maps.
//!
//! A context has one cache line for each direction. The daemon writes them through shared memory,
//! without locks, and no reader sees half an update, because:
//!
//! - all that changes during a context's life is a single word, such as [`FarEnd`];
//! - all else is written before that word makes the entry live;
//! - a slot or a path is not used again until every packet that could have seen it is gone.

use core::net::Ipv4Addr;

use crate::{
    ids::{ApnId, Label, Mtu, PathId, Slot, Teid, Tid, Version},
    index::{Cells, Key},
    word::{Word32, Word64},
};

/// Names the directory of the pins. It changes with any change to this file or to the index.
pub const LAYOUT_VERSION: u32 = 1;

/// The rows of the APN array.
pub const MAX_APNS: u32 = 256;

/// The rows of the path array: how many user-plane addresses the peers may have between them.
pub const MAX_PATHS: u32 = 16_384;

/// Read access to the maps, from the kernel or from the daemon.
pub trait Tables {
    fn geometry(&self) -> Geometry;
    fn uplink(&self, slot: Slot) -> Option<&UplinkEntry>;
    fn downlink(&self, slot: Slot) -> Option<&DownlinkEntry>;
    fn apn(&self, apn: ApnId) -> Option<&ApnEntry>;
    fn path(&self, path: PathId) -> Option<&PathEntry>;
    fn cells(&self, row: u32) -> Option<&Cells>;
    fn spilled(&self, key: &Key) -> Option<Slot>;
}

/// The sizes of the arrays, which all follow from `max-contexts`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub slots: u32,
    /// The bits of a TEID that are its slot. The others are random.
    pub slot_mask: u32,
    /// The index has `1 << index_bits` cells.
    pub index_bits: u32,
}

impl Geometry {
    /// Leaves nine random bits in a TEID.
    pub const MAX_CONTEXTS: u32 = 4_194_304;

    pub const fn new(max_contexts: u32) -> Self {
        // The spare slots let a full gateway take a new context while deleted ones rest.
        let slots = max_contexts + max_contexts / 8 + 1024;
        Self {
            slots,
            slot_mask: slots.next_power_of_two() - 1,
            index_bits: (4 * max_contexts).next_power_of_two().trailing_zeros(),
        }
    }

    #[inline(always)]
    pub const fn slot_of(self, teid: Teid) -> Slot {
        Slot(teid.0 & self.slot_mask)
    }
}

/// The program's constants. They are fixed at load, so the verifier folds them.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub geometry: Geometry,
    pub gn_ifindex: u32,
    pub gi_ifindex: u32,
    pub gn_address: [u8; 4],
}

/// Packets, and the octets of their inner IP packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    pub packets: u64,
    pub octets: u64,
}

/// A [`Volume`] that every CPU and both paths add to.
#[repr(C)]
#[derive(Default)]
pub struct Meter {
    packets: Word64,
    octets: Word64,
}

impl Meter {
    /// Returns how many packets came before this one.
    #[inline(always)]
    pub fn count(&self, octets: u16) -> u64 {
        self.octets.add(octets.into());
        self.packets.add(1)
    }

    pub fn read(&self) -> Volume {
        Volume { packets: self.packets.get(), octets: self.octets.get() }
    }
}

/// What both directions know of a context.
#[repr(C)]
#[derive(Default)]
pub struct Identity {
    tid: Word64,
    /// The upper half of the mobile's IPv6 addresses, or 0.
    prefix: Word64,
    /// The mobile's IPv4 address, or 0.
    ipv4: Word32,
    /// The APN in the upper half, the MTU in the lower.
    profile: Word32,
}

impl Identity {
    #[inline(always)]
    pub fn tid(&self) -> Tid {
        Tid(self.tid.get())
    }

    /// The mobile's address in the form of [`crate::ip::IpPacket::source`], or 0 if it has none.
    #[inline(always)]
    pub fn address(&self, family: crate::ids::Family) -> u64 {
        match family {
            crate::ids::Family::V4 => self.ipv4.get().into(),
            crate::ids::Family::V6 => self.prefix.get(),
        }
    }

    #[inline(always)]
    pub fn apn(&self) -> ApnId {
        ApnId((self.profile.get() >> 16) as u16)
    }

    #[inline(always)]
    pub fn mtu(&self) -> Mtu {
        Mtu(self.profile.get() as u16)
    }
}

const LIVE: u64 = 1 << 48;
const GTP_V1: u64 = 1 << 49;

#[inline(always)]
const fn state(version: Version) -> u64 {
    match version {
        Version::V0 => LIVE,
        Version::V1 => LIVE | GTP_V1,
    }
}

/// A context as G-PDUs from the mobile find it.
#[repr(C, align(64))]
#[derive(Default)]
pub struct UplinkEntry {
    /// The state bits and our TEID.
    near_end: Word64,
    pub identity: Identity,
    pub meter: Meter,
}

impl UplinkEntry {
    #[inline(always)]
    pub fn answers_to_teid(&self, teid: Teid) -> bool {
        self.near_end.get() == state(Version::V1) | u64::from(teid.0)
    }

    #[inline(always)]
    pub fn answers_to_tid(&self, tid: Tid) -> bool {
        self.near_end.get() & (LIVE | GTP_V1) == LIVE && self.identity.tid() == tid
    }
}

/// Where a context's downlink goes. It fits one word, so a move to another SGSN is one store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FarEnd {
    pub path: PathId,
    pub label: Label,
}

/// A context as packets toward the mobile find it.
#[repr(C, align(64))]
#[derive(Default)]
pub struct DownlinkEntry {
    /// The state bits, the path and the peer's label.
    far_end: Word64,
    pub identity: Identity,
    pub meter: Meter,
    sequence: Word32,
}

impl DownlinkEntry {
    /// `None` if the entry is not live.
    #[inline(always)]
    pub fn far_end(&self) -> Option<FarEnd> {
        let word = self.far_end.get();
        let version = if word & GTP_V1 == 0 { Version::V0 } else { Version::V1 };
        let label = Label::new(version, word as u32);
        (word & LIVE != 0).then_some(FarEnd { path: PathId((word >> 32) as u16), label })
    }

    /// GSM 09.60 8.1.1.1: from 0, wrapping after 65535.
    #[inline(always)]
    pub fn next_sequence(&self) -> u16 {
        self.sequence.add(1) as u16
    }
}

/// How an APN's packets are treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ApnRules {
    /// The APN's TUN device. Both paths route uplink packets as if they came in on it.
    pub ifindex: u32,
    pub check_source: bool,
    pub mobile_to_mobile: bool,
    pub kernel_egress: bool,
}

/// [`ApnRules`] in one word.
#[repr(C)]
#[derive(Default)]
pub struct ApnEntry(Word64);

impl ApnEntry {
    const CHECK_SOURCE: u64 = 1 << 32;
    const MOBILE_TO_MOBILE: u64 = 1 << 33;
    const KERNEL_EGRESS: u64 = 1 << 34;

    #[inline(always)]
    pub fn rules(&self) -> ApnRules {
        let word = self.0.get();
        ApnRules {
            ifindex: word as u32,
            check_source: word & Self::CHECK_SOURCE != 0,
            mobile_to_mobile: word & Self::MOBILE_TO_MOBILE != 0,
            kernel_egress: word & Self::KERNEL_EGRESS != 0,
        }
    }
}

/// A peer's user-plane address, shared by all its contexts.
#[repr(C, align(8))]
#[derive(Default)]
pub struct PathEntry {
    address: Word32,
}

impl PathEntry {
    #[inline(always)]
    pub fn address(&self) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.address.get())
    }
}

const _: () = assert!(size_of::<UplinkEntry>() == 64 && size_of::<DownlinkEntry>() == 64);

/// The daemon's side: only it writes.
#[cfg(not(target_arch = "bpf"))]
mod write {
    use super::*;

    impl Meter {
        fn reset(&self) {
            self.packets.set(0);
            self.octets.set(0);
        }
    }

    /// All that the packet paths are told of a context.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Forwarding {
        pub slot: Slot,
        pub teid: Teid,
        pub tid: Tid,
        pub apn: ApnId,
        pub mtu: Mtu,
        pub ipv4: Option<Ipv4Addr>,
        /// The upper half of the mobile's IPv6 addresses.
        pub prefix: Option<u64>,
        pub far_end: FarEnd,
    }

    impl Identity {
        fn write(&self, context: &Forwarding) {
            self.tid.set(context.tid.0);
            self.prefix.set(context.prefix.unwrap_or(0));
            self.ipv4.set(context.ipv4.map_or(0, Ipv4Addr::to_bits));
            self.profile.set(u32::from(context.apn.0) << 16 | u32::from(context.mtu.0));
        }
    }

    impl UplinkEntry {
        /// Fills an entry that is not live.
        pub fn prepare(&self, context: &Forwarding) {
            self.identity.write(context);
            self.meter.reset();
        }

        pub fn publish(&self, context: &Forwarding) {
            self.near_end.set(state(context.far_end.label.version()) | u64::from(context.teid.0));
        }

        pub fn withdraw(&self) {
            self.near_end.set(0);
        }
    }

    impl DownlinkEntry {
        /// Fills an entry that is not live.
        pub fn prepare(&self, context: &Forwarding) {
            self.identity.write(context);
            self.meter.reset();
            self.sequence.set(0);
        }

        pub fn publish(&self, FarEnd { path, label }: FarEnd) {
            let place = u64::from(path.0) << 32 | u64::from(label.value());
            self.far_end.set(state(label.version()) | place);
        }

        pub fn withdraw(&self) {
            self.far_end.set(0);
        }
    }

    impl ApnEntry {
        pub fn write(&self, rules: ApnRules) {
            let flag = |on, bit| if on { bit } else { 0 };
            self.0.set(
                u64::from(rules.ifindex)
                    | flag(rules.check_source, Self::CHECK_SOURCE)
                    | flag(rules.mobile_to_mobile, Self::MOBILE_TO_MOBILE)
                    | flag(rules.kernel_egress, Self::KERNEL_EGRESS),
            );
        }
    }

    impl PathEntry {
        pub fn write(&self, address: Ipv4Addr) {
            self.address.set(address.to_bits());
        }
    }
}

#[cfg(not(target_arch = "bpf"))]
pub use write::Forwarding;
