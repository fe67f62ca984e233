//! The links of Gn, Gi and the private domains, as XDP sees them on the wire.
//!
//! A link is an interface that routes refer to, such as a VLAN on a bond. XDP runs on the lowest
//! devices under it, so it identifies a link by a device, the VLAN tags and the Ethernet address.

use zerocopy::{FromBytes, IntoBytes};

use crate::{ids::Domain, index::GOLDEN, word::Word64};

/// The rows of the array of links, and of the device map. The first is the netfilter veth's.
pub const LINK_ROWS: u32 = 512;
pub const NETFILTER_VETH_ROW: u32 = 0;
/// The first eight octets of each frame in the netfilter veth. The index of the TUN device follows.
pub const NETFILTER_VETH_MAGIC: u64 = 0x0267_6773_0000_0000;

const INGRESS_BITS: u32 = 11;
pub const INGRESS_ROWS: u32 = 1 << INGRESS_BITS;

pub const ETHERNET_LEN: usize = 14;
pub const TAG_LEN: usize = 4;

/// A VLAN tag without its priority and its drop-eligible bit. Never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(u16);

impl Tag {
    /// The protocol identifiers of IEEE 802.1Q and 802.1ad.
    pub const CUSTOMER: u16 = 0x8100;
    pub const SERVICE: u16 = 0x88a8;

    const IS_PRESENT: u16 = 0x8000;
    const IS_SERVICE: u16 = 0x4000;
    const VLAN: u16 = 0x0fff;

    /// `None` if `protocol` is not that of a tag.
    #[inline(always)]
    pub const fn new(protocol: u16, control: u16) -> Option<Self> {
        match protocol {
            Self::CUSTOMER => Some(Self(Self::IS_PRESENT | control & Self::VLAN)),
            Self::SERVICE => Some(Self(Self::IS_PRESENT | Self::IS_SERVICE | control & Self::VLAN)),
            _ => None,
        }
    }

    #[inline(always)]
    pub const fn vlan(self) -> u16 {
        self.0 & Self::VLAN
    }

    /// The tag's four octets, as a number.
    #[inline(always)]
    pub const fn word(self) -> u32 {
        let protocol = if self.0 & Self::IS_SERVICE == 0 { Self::CUSTOMER } else { Self::SERVICE };
        (protocol as u32) << 16 | self.vlan() as u32
    }
}

/// Up to two tags, the outer one in the lower half.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tags(u32);

impl Tags {
    pub const NONE: Self = Self(0);

    /// Adds `tag` as the outer tag. Returns `None` if that would make three.
    #[inline(always)]
    pub const fn push(self, Tag(tag): Tag) -> Option<Self> {
        if self.0 >> 16 == 0 { Some(Self(self.0 << 16 | tag as u32)) } else { None }
    }

    /// The outer tag, and the rest.
    #[inline(always)]
    pub const fn pop(self) -> Option<(Tag, Self)> {
        if self.0 == 0 { None } else { Some((Tag(self.0 as u16), Self(self.0 >> 16))) }
    }

    pub const fn count(self) -> u16 {
        (self.0 != 0) as u16 + (self.0 >> 16 != 0) as u16
    }

    /// The eight octets before the EtherType of a frame with these tags, as they lie in memory. Those
    /// that no tag fills are 0.
    #[inline(always)]
    pub fn last_octets(self) -> u64 {
        let Some((outer, rest)) = self.pop() else { return 0 };
        let outer = u64::from(outer.word());
        rest.pop().map_or(outer, |(inner, _)| outer << 32 | u64::from(inner.word())).to_be()
    }

    /// The tags as they appear in a frame.
    pub fn octets(self) -> impl Iterator<Item = u8> {
        core::iter::successors(self.pop(), |(_, rest)| rest.pop())
            .flat_map(|(tag, _)| tag.word().to_be_bytes())
    }
}

/// What a link leads to: Gn, Gi, both of them, or a private domain.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
pub struct Sides(u16);

impl Sides {
    pub const GN: Self = Self(1);
    pub const GI: Self = Self(2);
    const BITS: u32 = 12;

    pub const fn of_domain(Domain(number): Domain) -> Self {
        Self((number as u16) << 2)
    }

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline(always)]
    pub const fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// The routing domain of the link. That of Gi is the shared domain.
    #[inline(always)]
    pub const fn domain(self) -> Domain {
        Domain(self.0 as u32 >> 2)
    }
}

/// The fields that identify the link of a received frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct IngressKey {
    pub device: u32,
    pub tags: Tags,
    /// The Ethernet destination, as a number.
    pub address: u64,
}

impl IngressKey {
    #[inline(always)]
    const fn word(self) -> u64 {
        (self.tags.0 as u64) << 32 | self.device as u64
    }

    #[inline(always)]
    pub const fn row(self) -> u32 {
        ((self.word() ^ self.address << 8).wrapping_mul(GOLDEN) >> (64 - INGRESS_BITS)) as u32
    }
}

/// The link that a frame has come in on. From the lowest bit: its sides, the number of its tags,
/// and a flag.
#[derive(Clone, Copy)]
pub struct Ingress(u16);

impl Ingress {
    const BACKUP: u16 = 1 << 15;

    /// The device is a backup member of a bond, which ignores its frames.
    #[inline(always)]
    pub const fn is_backup(self) -> bool {
        self.0 & Self::BACKUP != 0
    }

    /// `None` for a backup member.
    #[inline(always)]
    pub const fn active_sides(self) -> Option<Sides> {
        if self.is_backup() { None } else { Some(self.sides()) }
    }

    #[inline(always)]
    pub const fn sides(self) -> Sides {
        Sides(self.0 & ((1 << Sides::BITS) - 1))
    }

    /// Where the IP header starts. It comes from the map and not from the frame, so that the
    /// verifier follows the program once and not for each number of tags.
    #[inline(always)]
    pub const fn header_len(self) -> usize {
        ETHERNET_LEN + TAG_LEN * (self.0 >> Sides::BITS & 3) as usize
    }
}

/// A bucket of the hash table from an [`IngressKey`] to its [`Ingress`]. It is an array, since a
/// look-up in a hash map of the kernel's would cost each packet a tenth more.
#[repr(C, align(64))]
#[derive(Default)]
pub struct IngressRow([[Word64; 2]; 4]);

impl IngressRow {
    #[inline(always)]
    pub fn find(&self, key: IngressKey) -> Option<Ingress> {
        self.0.iter().find_map(|[device_and_tags, rest]| {
            let (device_and_tags, rest) = (device_and_tags.get(), rest.get());
            ((device_and_tags ^ key.word()) | (rest >> 16 ^ key.address) == 0)
                .then_some(Ingress(rest as u16))
        })
    }

    #[cfg(not(target_arch = "bpf"))]
    fn entry(&self, key: IngressKey) -> Option<&[Word64; 2]> {
        self.0.iter().find(|[device_and_tags, rest]| {
            (device_and_tags.get(), rest.get() >> 16) == (key.word(), key.address)
        })
    }

    /// Returns whether there was room.
    #[cfg(not(target_arch = "bpf"))]
    pub fn insert(&self, key: IngressKey, Sides(sides): Sides, is_backup: bool) -> bool {
        let sides = sides | if is_backup { Ingress::BACKUP } else { 0 };
        let entry = self
            .entry(key)
            .or_else(|| self.0.iter().find(|[device_and_tags, _]| device_and_tags.get() == 0));
        entry
            .inspect(|[device_and_tags, rest]| {
                rest.set(key.address << 16 | u64::from(key.tags.count() << Sides::BITS | sides));
                device_and_tags.set(key.word());
            })
            .is_some()
    }

    #[cfg(not(target_arch = "bpf"))]
    pub fn remove(&self, key: IngressKey) {
        self.entry(key).into_iter().flatten().for_each(|word| word.set(0));
    }
}

/// A link's row, with the flags and the number of tags that determine the length of a frame.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
pub struct LinkId(u16);

impl LinkId {
    const TAGS_SHIFT: u32 = 12;
    const SHARES_DEVICE: u16 = 1 << 14;
    const PADS: u16 = 1 << 15;

    /// With `pads`, XDP pads short frames to Ethernet's minimum, since the driver does not.
    pub const fn new(row: u32, tags: Tags, pads: bool) -> Self {
        Self(row as u16 | tags.count() << Self::TAGS_SHIFT | if pads { Self::PADS } else { 0 })
    }

    /// Marks a link on a device that also has another side, so that frames may leave where they came in.
    pub const fn on_shared_device(self, is_shared: bool) -> Self {
        Self(self.0 | if is_shared { Self::SHARES_DEVICE } else { 0 })
    }

    #[inline(always)]
    pub const fn shares_device(self) -> bool {
        self.0 & Self::SHARES_DEVICE != 0
    }

    #[inline(always)]
    pub const fn row(self) -> u32 {
        self.0 as u32 % LINK_ROWS
    }

    #[inline(always)]
    pub const fn header_len(self) -> usize {
        ETHERNET_LEN + TAG_LEN * (self.0 >> Self::TAGS_SHIFT & 3) as usize
    }

    #[inline(always)]
    pub const fn pads(self) -> bool {
        self.0 & Self::PADS != 0
    }
}

/// How XDP sends by the interface of a route. An interface that XDP cannot send by has no entry.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes)]
pub struct Egress {
    pub link: LinkId,
    pub sides: Sides,
    /// The largest packet that the kernel lets XDP send by the interface.
    pub mtu: u32,
}

/// How a frame leaves by a link.
#[repr(C)]
#[derive(Default)]
pub struct LinkEntry {
    /// The tags in the upper half, and in the lower the device that XDP sends on.
    wire: Word64,
    /// The interface that routes refer to. TC sends on it, and leaves any tags to the kernel.
    interface: Word64,
}

impl LinkEntry {
    #[inline(always)]
    pub fn device(&self) -> u32 {
        self.wire.get() as u32
    }

    #[inline(always)]
    pub fn tags(&self) -> Tags {
        Tags((self.wire.get() >> 32) as u32)
    }

    #[inline(always)]
    pub fn interface(&self) -> u32 {
        self.interface.get() as u32
    }

    #[cfg(not(target_arch = "bpf"))]
    pub fn write(&self, interface: u32, device: u32, Tags(tags): Tags) {
        self.wire.set(u64::from(tags) << 32 | u64::from(device));
        self.interface.set(interface.into());
    }
}

/// Another name of [`NETFILTER_VETH_ROW`], which stays for those who use it.
pub use self::NETFILTER_VETH_ROW as CONDUIT_ROW;

/// Another name of [`NETFILTER_VETH_MAGIC`], which stays for those who use it.
pub use self::NETFILTER_VETH_MAGIC as CONDUIT_MAGIC;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_lie_in_a_frame_with_the_last_pushed_first_and_without_a_priority() {
        let inner = Tags::NONE.push(Tag::new(0x8100, 0xe0c9).unwrap()).unwrap();
        let both = inner.push(Tag::new(0x88a8, 0).unwrap()).unwrap();
        assert!(both.octets().eq([0x88, 0xa8, 0, 0, 0x81, 0, 0, 0xc9]));
        assert_eq!((both.push(Tag::new(0x8100, 1).unwrap()), Tag::new(0x0800, 1)), (None, None));
    }

    #[test]
    fn a_row_finds_just_its_own_keys_until_it_is_full() {
        let (row, tags) = (IngressRow::default(), Tags::NONE.push(Tag(0x8007)).unwrap());
        let key = |device| IngressKey { device, tags, address: 0x0200_0000_0101 };
        let found = |key| row.find(key).map(|link| (link.sides(), link.header_len()));
        assert_eq!(
            [1, 2, 3, 4, 5].map(|n| row.insert(key(n), Sides::GN, false)),
            [true, true, true, true, false]
        );
        let last = Sides::of_domain(Domain(256));
        assert!(row.insert(key(4), last, false));
        row.remove(key(1));
        assert_eq!(
            [1, 2, 4].map(|n| found(key(n))),
            [None, Some((Sides::GN, 18)), Some((last, 18))]
        );
        assert_eq!(found(IngressKey { tags: Tags::NONE, ..key(2) }), None);
        assert_eq!(found(IngressKey { address: 0x0200_0000_0102, ..key(2) }), None);
    }
}
