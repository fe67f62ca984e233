//! A driver's features.

use std::error::Error;

use neli::{
    ToBytes,
    consts::{nl::NlmF, socket::NlFamily},
    genl::{AttrTypeBuilder, Genlmsghdr, GenlmsghdrBuilder, Nlattr, NlattrBuilder},
    nl::NlPayload,
    router::synchronous::NlRouter,
    types::{Buffer, GenlBuffer},
    utils::Groups,
};

use crate::sys;

type Result<T> = std::result::Result<T, Box<dyn Error>>;
type Attribute = Nlattr<u16, Buffer>;

/// Whether the device can both redirect frames and send those redirected to it. If it cannot, they
/// vanish without a trace. Many drivers say yes only once a program is attached, and kernels
/// before 6.3 do not say.
pub fn redirects(ifindex: u32) -> Option<bool> {
    const REDIRECT_AND_NDO_XMIT: u64 = 2 | 4;
    has_xdp_features(ifindex, REDIRECT_AND_NDO_XMIT)
}

/// Whether the device sends a frame of several buffers that is redirected to it. Before Linux 6.3 none does.
pub fn sends_multi_buffer(ifindex: u32) -> bool {
    const NDO_XMIT_SG: u64 = 64;
    has_xdp_features(ifindex, NDO_XMIT_SG) == Some(true)
}

/// Whether the driver runs XDP itself. Kernels before 6.3 do not say.
pub fn runs_xdp(ifindex: u32) -> Option<bool> {
    const BASIC_AND_REDIRECT: u64 = 1 | 2;
    has_xdp_features(ifindex, BASIC_AND_REDIRECT)
}

pub fn driver(device: &str) -> Option<String> {
    const GET_DRIVER_INFO: u32 = 0x03;
    let words = sys::ethtool(device, GET_DRIVER_INFO, 0).ok()?;
    let name =
        words[..8].iter().flat_map(|word| word.to_ne_bytes()).take_while(|&octet| octet != 0);
    Some(name.map(char::from).collect())
}

pub fn transmit_queues(device: &str) -> Option<u32> {
    let queues = std::fs::read_dir(format!("/sys/class/net/{device}/queues")).ok()?.flatten();
    Some(queues.filter(|queue| queue.file_name().as_encoded_bytes().starts_with(b"tx-")).count()
        as u32)
}

/// Whether the NIC merges the packets that it receives.
pub fn has_lro(device: &str) -> bool {
    const LRO: u32 = 1 << 15;
    has_flag(device, LRO)
}

/// Whether the NIC takes the tag of IEEE 802.1Q out of the frames that it receives.
pub fn strips_vlan_tags(device: &str) -> bool {
    const RX_VLAN: u32 = 1 << 8;
    has_flag(device, RX_VLAN)
}

fn has_flag(device: &str, flag: u32) -> bool {
    const GET_FLAGS: u32 = 0x25;
    sys::ethtool(device, GET_FLAGS, 0).is_ok_and(|[flags, ..]| flags & flag != 0)
}

/// Whether the kernel leaves checksums to the device.
pub fn offloads_checksums(device: &str) -> bool {
    const GET_TX_CHECKSUM: u32 = 0x16;
    sys::ethtool(device, GET_TX_CHECKSUM, 0).is_ok_and(|[is_on, ..]| is_on != 0)
}

/// Has the kernel finish each packet before the device gets it: in one buffer, and with its checksum.
pub fn switch_offloads_off(device: &str) -> std::io::Result<()> {
    const SET_TX_CHECKSUM: u32 = 0x17;
    const SET_SCATTER_GATHER: u32 = 0x19;
    const SET_SEGMENTATION: u32 = 0x1f;
    [SET_SEGMENTATION, SET_SCATTER_GATHER, SET_TX_CHECKSUM]
        .into_iter()
        .try_for_each(|command| sys::ethtool(device, command, 0).map(drop))
}

pub fn has_gro(device: &str) -> bool {
    const GET_GRO: u32 = 0x2b;
    sys::ethtool(device, GET_GRO, 0).is_ok_and(|[is_on, ..]| is_on != 0)
}

/// Turns GRO on. Only then does a veth accept the frames that XDP redirects to its peer.
pub fn switch_gro_on(device: &str) -> std::io::Result<()> {
    const SET_GRO: u32 = 0x2c;
    sys::ethtool(device, SET_GRO, 1).map(drop)
}

fn has_xdp_features(ifindex: u32, wanted: u64) -> Option<bool> {
    const DEV_GET: u8 = 1;
    const IFINDEX: u16 = 1;
    const XDP_FEATURES: u16 = 3;
    let reply = call("netdev", DEV_GET, vec![attribute(IFINDEX, ifindex).ok()?]).ok()?;
    let features: u64 = reply.attrs().get_attr_handle().get_attr_payload_as(XDP_FEATURES).ok()?;
    Some(features & wanted == wanted)
}

/// Has the device leave VLAN tags in the frame, where XDP can see them. Returns whether it does.
pub fn keep_vlan_tags(ifindex: u32) -> Result<bool> {
    const FEATURES_SET: u8 = 12;
    const HEADER: u16 = 1;
    const DEV_INDEX: u16 = 1;
    const WANTED: u16 = 3;
    const BITS: u16 = 3;
    const BIT: u16 = 1;
    const NAME: u16 = 2;
    // A bit that is named and has no value is to be cleared.
    let bits = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"]
        .map(|name| nested(BIT, [attribute(NAME, name)]));
    let request = vec![
        nested(HEADER, [attribute(DEV_INDEX, ifindex)])?,
        nested(WANTED, [nested(BITS, bits)])?,
    ];
    // The reply lists the features that could not be changed.
    let reply = call("ethtool", FEATURES_SET, request)?;
    let (all, is_empty) =
        (reply.attrs().get_attr_handle(), |bits: &Attribute| bits.nla_payload().is_empty());
    Ok(all.get_nested_attributes::<u16>(WANTED)?.get_attribute(BITS).is_none_or(is_empty))
}

fn attribute(kind: u16, value: impl neli::Size + ToBytes) -> Result<Attribute> {
    let kind = AttrTypeBuilder::default().nla_type(kind).build()?;
    Ok(NlattrBuilder::default().nla_type(kind).nla_payload(value).build()?)
}

fn nested(kind: u16, inner: impl IntoIterator<Item = Result<Attribute>>) -> Result<Attribute> {
    let kind = AttrTypeBuilder::default().nla_type(kind).nla_nested(true).build()?;
    let empty = NlattrBuilder::default().nla_type(kind).nla_payload(()).build()?;
    inner.into_iter().try_fold(empty, |outer, inner| Ok(outer.nest(&inner?)?))
}

fn call(family: &str, command: u8, attributes: Vec<Attribute>) -> Result<Genlmsghdr<u8, u16>> {
    let (router, _) = NlRouter::connect(NlFamily::Generic, None, Groups::empty())?;
    let family = router.resolve_genl_family(family)?;
    let attributes: GenlBuffer<_, _> = attributes.into_iter().collect();
    let request = GenlmsghdrBuilder::default().cmd(command).version(1).attrs(attributes).build()?;
    let mut replies = router.send::<_, _, u16, Genlmsghdr<u8, u16>>(
        family,
        NlmF::empty(),
        NlPayload::Payload(request),
    )?;
    Ok(replies.next().ok_or("no reply")??.get_payload().ok_or("an empty reply")?.clone())
}
