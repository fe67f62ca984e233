//! The least that a GGSN can do with a packet: GTPv1 and IPv4 only, one row, two counts and one fixed
//! next hop. It shares no code with the gateway.

#![expect(unsafe_code, reason = "packet memory and the kernel's helpers")]

use core::intrinsics::{AtomicOrdering, atomic_xadd};

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, xdp_action::XDP_PASS},
    helpers::generated::{bpf_redirect, bpf_xdp_adjust_head},
    macros::{map, xdp},
    maps::Array,
    programs::XdpContext,
};

/// The bits of a TEID or an address that are the number of its row.
const ROW_MASK: u32 = (1 << 24) - 1;
const TUNNEL_LEN: usize = 36;
const IPV4: u16 = 0x0800_u16.to_be();
const UDP: u16 = 17;
const PORT: u16 = 2152_u16.to_be();
/// The flags and the type of a G-PDU.
const G_PDU: u16 = 0x30ff_u16.to_be();

#[repr(C, align(64))]
struct Row {
    teid: u32,
    address: u32,
    packets: u64,
    octets: u64,
}

/// The loader sets the size.
#[map]
static ROWS: Array<Row> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The first `N` words of 16 bits, in network order.
#[inline(always)]
fn words<'f, const N: usize>(context: &XdpContext) -> Option<&'f mut [u16; N]> {
    // SAFETY: they lie within the frame, which starts at an even address.
    (context.data() + 2 * N <= context.data_end())
        .then(|| unsafe { &mut *(context.data() as *mut _) })
}

#[inline(always)]
fn number(high: u16, low: u16) -> u32 {
    u32::from(u16::from_be(high)) << 16 | u32::from(u16::from_be(low))
}

#[inline(always)]
fn row<'r>(key: u32) -> Option<&'r mut Row> {
    // SAFETY: the row is valid, and its counts are only added to atomically.
    ROWS.get_ptr_mut(key & ROW_MASK).map(|row| unsafe { &mut *row })
}

/// Counts a packet, and moves the frame's head.
#[inline(always)]
fn count_and_move(context: &XdpContext, row: &mut Row, len: u16, head: i32) -> Option<()> {
    // SAFETY: the counts are aligned, and the context is the kernel's.
    unsafe {
        atomic_xadd::<_, _, { AtomicOrdering::SeqCst }>(&raw mut row.packets, 1_u64);
        atomic_xadd::<_, _, { AtomicOrdering::SeqCst }>(&raw mut row.octets, u64::from(len));
        (bpf_xdp_adjust_head(context.ctx, head) == 0).then_some(())
    }
}

#[inline(always)]
fn send(context: &XdpContext, frame: &mut [u16]) -> u32 {
    frame[..7].copy_from_slice(&[2, 0, 1, 2, 0, 2, IPV4]);
    // SAFETY: the helper takes plain integers.
    unsafe { bpf_redirect(context.ingress_ifindex() as u32, 0) as u32 }
}

#[xdp(frags)]
pub fn floor_uplink(context: XdpContext) -> u32 {
    let forward = || {
        let frame = words::<35>(&context)?;
        if frame[6] != IPV4
            || u16::from_be(frame[11]) & 0xff != UDP
            || frame[18] != PORT
            || frame[21] != G_PDU
        {
            return None;
        }
        let teid = number(frame[23], frame[24]);
        let row = row(teid)
            .filter(|row| row.teid == teid && row.address == number(frame[31], frame[32]))?;
        count_and_move(&context, row, u16::from_be(frame[26]), TUNNEL_LEN as i32)?;
        Some(send(&context, words::<7>(&context)?))
    };
    forward().unwrap_or(XDP_PASS)
}

#[xdp(frags)]
pub fn floor_downlink(context: XdpContext) -> u32 {
    let forward = || {
        let frame = words::<17>(&context).filter(|frame| frame[6] == IPV4)?;
        let (len, address) = (u16::from_be(frame[8]), number(frame[15], frame[16]));
        let row = row(address).filter(|row| row.address == address)?;
        count_and_move(&context, row, len, -(TUNNEL_LEN as i32))?;
        let frame = words::<25>(&context)?;
        let mut ip = [0x4500, len + 36, 0, 0, 64 << 8 | UDP, 0, 0xc000, 0x0201, 0xc000, 0x0202];
        let sum: u32 = ip.iter().copied().map(u32::from).sum();
        ip[5] = !(sum + (sum >> 16)) as u16;
        frame[7..17].iter_mut().zip(ip).for_each(|(to, word)| *to = word.to_be());
        frame[17..23].copy_from_slice(&[PORT, PORT, (len + 16).to_be(), 0, G_PDU, len.to_be()]);
        (frame[23], frame[24]) = (((row.teid >> 16) as u16).to_be(), (row.teid as u16).to_be());
        Some(send(&context, frame))
    };
    forward().unwrap_or(XDP_PASS)
}
