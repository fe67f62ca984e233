#![expect(unsafe_code, reason = "packet memory and the kernel's helpers")]

use aya_ebpf::{
    bindings::{
        bpf_fib_lookup as FibParams,
        xdp_action::{XDP_ABORTED, XDP_PASS},
    },
    helpers::generated::{
        bpf_fib_lookup, bpf_redirect, bpf_xdp_adjust_head, bpf_xdp_get_buff_len,
        bpf_xdp_store_bytes,
    },
    macros::{map, xdp},
    maps::{Array, ProgramArray},
    programs::XdpContext,
};
use network_types::{
    eth::{EthHdr, EtherType},
    ip::Ipv4Hdr,
};

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

const MAX_FRAME_LEN: usize = 128;

#[map]
static FRAMES: Array<[u8; MAX_FRAME_LEN]> = Array::with_max_entries(1, 0);
/// The number of the next frame, how many there are, and their length.
#[map]
static CURSOR: Array<[u32; 3]> = Array::with_max_entries(1, 0);
#[map]
static SUBJECT: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// A test run does not restore its packet. So this copies the next frame in, and tail-calls the
/// program under test.
#[xdp(frags)]
pub fn feeder(context: XdpContext) -> u32 {
    // SAFETY: the row is valid, and each thread has a map of its own.
    let Some([next, count, len]) = CURSOR.get_ptr_mut(0).map(|row| unsafe { &mut *row }) else {
        return XDP_ABORTED;
    };
    let Some(frame) = FRAMES.get_ptr_mut(*next) else { return XDP_ABORTED };
    // The length is masked so that every verifier sees its bounds.
    let len = (len.wrapping_sub(1) as usize & (MAX_FRAME_LEN - 1)) + 1;
    *next = if *next + 1 < *count { *next + 1 } else { 0 };
    // SAFETY: the context is the kernel's, and the frame has `len` octets.
    unsafe {
        bpf_xdp_adjust_head(context.ctx, bpf_xdp_get_buff_len(context.ctx) as i32 - len as i32);
        bpf_xdp_store_bytes(context.ctx, 0, frame.cast(), len as u32);
        SUBJECT.tail_call(&context, 0);
    }
    XDP_ABORTED
}

#[xdp(frags)]
pub fn empty(_: XdpContext) -> u32 {
    XDP_PASS
}

#[xdp(frags)]
pub fn redirect(context: XdpContext) -> u32 {
    // SAFETY: the helper takes plain integers.
    unsafe { bpf_redirect(context.ingress_ifindex() as u32, 0) as u32 }
}

#[repr(C)]
struct Headers(EthHdr, Ipv4Hdr);

/// The least that an IPv4 router does: no checksum is checked, and nothing is counted.
#[xdp(frags)]
pub fn router(context: XdpContext) -> u32 {
    const AF_INET: u8 = 2;
    if context.data() + size_of::<Headers>() > context.data_end() {
        return XDP_PASS;
    }
    // SAFETY: the headers lie within the frame, and are made of octets.
    let Headers(ethernet, ip) = unsafe { &mut *(context.data() as *mut Headers) };
    if ethernet.ether_type != EtherType::Ipv4 as u16 || ip.ttl <= 1 {
        return XDP_PASS;
    }
    // SAFETY: the block is made of integers.
    let mut params: FibParams = unsafe { core::mem::zeroed() };
    (params.family, params.l4_protocol) = (AF_INET, ip.proto);
    params.ifindex = context.ingress_ifindex() as u32;
    params.__bindgen_anon_1.tot_len = u16::from_be_bytes(ip.tot_len);
    params.__bindgen_anon_2.tos = ip.tos;
    params.__bindgen_anon_3.ipv4_src = u32::from_ne_bytes(ip.src_addr);
    params.__bindgen_anon_4.ipv4_dst = u32::from_ne_bytes(ip.dst_addr);
    // SAFETY: the context is the kernel's, and the block has the size given.
    if unsafe { bpf_fib_lookup(context.ctx.cast(), &mut params, size_of::<FibParams>() as i32, 0) }
        != 0
    {
        return XDP_PASS;
    }
    let check = u32::from(u16::from_be_bytes(ip.check)) + 0x100;
    (ip.ttl, ip.check) = (ip.ttl - 1, ((check + (check >> 16)) as u16).to_be_bytes());
    (ethernet.dst_addr, ethernet.src_addr) = (params.dmac, params.smac);
    // SAFETY: the helper takes plain integers.
    unsafe { bpf_redirect(params.ifindex, 0) as u32 }
}
