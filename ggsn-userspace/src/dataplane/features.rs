//! Asks the kernel what a driver can do with XDP frames.

use std::error::Error;

use neli::{
    consts::{nl::NlmF, socket::NlFamily},
    genl::{AttrTypeBuilder, Genlmsghdr, GenlmsghdrBuilder, NlattrBuilder},
    nl::NlPayload,
    router::synchronous::NlRouter,
    types::GenlBuffer,
    utils::Groups,
};

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;

/// Whether the device can both redirect frames and send those redirected to it. If it cannot, they
/// vanish without a trace. Many drivers say yes only once a program is attached, and kernels
/// before 6.3 do not say.
pub fn redirects(ifindex: u32) -> Option<bool> {
    const BOTH: u64 = NETDEV_XDP_ACT_REDIRECT | NETDEV_XDP_ACT_NDO_XMIT;
    features(ifindex).ok().map(|features| features & BOTH == BOTH)
}

fn features(ifindex: u32) -> Result<u64, Box<dyn Error>> {
    let (router, _) = NlRouter::connect(NlFamily::Generic, None, Groups::empty())?;
    let family = router.resolve_genl_family("netdev")?;
    let kind = AttrTypeBuilder::default().nla_type(NETDEV_A_DEV_IFINDEX).build()?;
    let attribute = NlattrBuilder::default().nla_type(kind).nla_payload(ifindex).build()?;
    let request = GenlmsghdrBuilder::default()
        .cmd(NETDEV_CMD_DEV_GET)
        .version(1)
        .attrs([attribute].into_iter().collect::<GenlBuffer<_, _>>())
        .build()?;
    let mut replies = router.send::<_, _, u16, Genlmsghdr<u8, u16>>(
        family,
        NlmF::empty(),
        NlPayload::Payload(request),
    )?;
    let reply = replies.next().ok_or("no reply")??;
    let attributes = reply.get_payload().ok_or("an empty reply")?.attrs().get_attr_handle();
    Ok(attributes.get_attr_payload_as(NETDEV_A_DEV_XDP_FEATURES)?)
}
