//! Tells the daemon which unknown peer has sent GTP that is dropped.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use aya_ebpf::bindings::xdp_md;
use ggsn_common::{ids::Family, ip, octets::Octets, unknown_peer::Sample};
use network_types::udp::UdpHdr;

use crate::{
    headers::outer,
    kernel::{frame::Frame, helpers::define_scratch_registers, hook::Xdp, maps::Maps},
    programs::global_functions,
};

/// Records a sample of the packet at `start`, which is UDP for a GTP port.
#[inline(always)]
pub fn note(frame: &Frame, (start, family): (usize, Family)) {
    ggsn_unknown_peer(frame.context(), start as u32, family as u32);
    define_scratch_registers();
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_unknown_peer(context: *mut xdp_md, start: u32, version: u32) -> i32 {
    let (frame, start) = (Frame::<Xdp>::enter(context), start as usize);
    let family = global_functions::family(version);
    let sample = || {
        let [source, _] = ip::addresses(&frame, start, family)?;
        let &[_, _, high, low, .., message_type] =
            frame.at::<[u8; UdpHdr::LEN + 2]>(start + outer::headers_len(family) - UdpHdr::LEN)?;
        let port = u16::from_be_bytes([high, low]);
        Some(Sample { family, source, port, message_type, interface: 0 })
    };
    sample().map(|sample| sample.note(&Maps)).is_some().into()
}
