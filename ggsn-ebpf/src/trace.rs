//! Copies a traced subscriber's frames to the daemon: each as it arrived, with its outcome, and
//! again as it leaves. Any other frame pays only for testing one bit of a word that is read anyway,
//! and one word of the globals.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use core::hint::cold_path;

use aya_ebpf::bindings::xdp_md;
use ggsn_common::{
    capture::{Capture, CaptureHeader, Role, SNAP_LEN, UNKNOWN_TID},
    gpdu,
    ids::{Family, Tid},
    layout::Tables,
    outcome::Outcome,
    rules,
};

use crate::{
    headers::outer,
    kernel::{
        frame::Frame,
        helpers::{KTIME_GET_NS, call2, define_scratch_registers},
        hook::{Hook, Xdp, global_function},
        maps::{self, Maps},
    },
    programs::global_functions::family,
};

/// Copies the frame, which is still untouched, for the trace of the context `tid`.
#[inline(always)]
pub fn capture_frame(frame: &Frame<impl Hook>, role: Role, tid: Tid) {
    cold_path();
    keep(frame, role as u32, tid.0);
}

/// Copies the GTP packet at `start` for a trace, when it is dropped before its context has been
/// looked up.
#[inline(always)]
pub fn capture_dropped(frame: &Frame, (start, family): (usize, Family)) {
    if Maps.globals().is_some_and(|globals| globals.tracing.get() != 0) {
        ggsn_trace_unread(frame.context(), start as u32, family as u32);
        define_scratch_registers();
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_trace_unread(context: *mut xdp_md, start: u32, version: u32) -> i32 {
    let (frame, start) = (Frame::<Xdp>::enter(context), start as usize);
    let tunnel = outer::read(&frame, (start, family(version)), false)
        .and_then(|udp| gpdu::parse(&frame, udp.payload, udp.version));
    let tid = match tunnel.and_then(|(tunnel, _)| rules::by_tunnel(&Maps, tunnel)) {
        Ok((_, entry)) if entry.is_traced() => entry.identity.tid(),
        Err(Outcome::Signalling) => UNKNOWN_TID,
        _ => return 0,
    };
    capture_frame(&frame, Role::Sender, tid);
    1
}

/// Sends any copy of the frame to the daemon. It is called for every frame; `leaves` says that the
/// frame has been rewritten to be sent.
#[inline(always)]
pub fn conclude(frame: &Frame<impl Hook>, outcome: Outcome, leaves: bool) {
    let Some(trace @ 1..) = Maps.globals().map(|globals| globals.tracing.get()) else { return };
    cold_path();
    if maps::capture().is_some_and(|capture| capture.header.trace == trace) {
        report(frame, outcome as u32, leaves.into());
    }
}

global_function! {
    fn keep[ggsn_trace_notice, ggsn_tc_trace_notice](frame, role: u32, tid: u64) -> i32 {
        let (Some(globals), Some(capture)) = (Maps.globals(), maps::capture()) else { return 0 };
        let trace = globals.tracing.get();
        if capture.header.trace != trace {
            capture.header = CaptureHeader { trace, ..CaptureHeader::default() };
            copy(frame, capture);
        }
        for (n, stored) in (0..).zip(&mut capture.header.tids) {
            *stored = if n == role { tid } else { *stored };
        }
        1
    }
}

global_function! {
    fn report[ggsn_trace_conclude, ggsn_tc_trace_conclude](frame, outcome: u32, leaves: u32) -> i32 {
        let Some(capture) = maps::capture() else { return 0 };
        (capture.header.trace, capture.header.outcome) = (0, outcome as u16);
        send(capture);
        if leaves != 0 {
            capture.header.is_leaving = 1;
            copy(frame, capture);
            send(capture);
        }
        1
    }
}

/// Clamps `len` to between 1 and [`SNAP_LEN`], in a form that the verifier can follow.
#[inline(always)]
fn snap_len(len: u32) -> usize {
    let mut len = len as usize;
    // SAFETY: it only compares and assigns.
    unsafe {
        core::arch::asm!(
            "if {len} > 0 goto 2f",
            "{len} = 1",
            "2:",
            "if {len} <= {most} goto 3f",
            "{len} = {most}",
            "3:",
            len = inout(reg) len,
            most = const SNAP_LEN,
            options(nomem, nostack, pure),
        );
        core::hint::assert_unchecked(len <= SNAP_LEN);
    }
    len
}

#[inline(always)]
fn copy<H: Hook>(frame: &Frame<H>, Capture { header, octets }: &mut Capture) {
    header.is_in_tc = (!H::IS_XDP).into();
    // SAFETY: the helper takes no arguments.
    header.time = unsafe { call2::<KTIME_GET_NS>(0, 0) } as u64;
    header.len = frame.whole_len() as u32;
    frame.read(0, &mut octets[..snap_len(header.len)]);
}

#[inline(always)]
fn send(capture: &Capture) {
    if !maps::send_capture(capture, snap_len(capture.header.len))
        && let Some(globals) = Maps.globals()
    {
        globals.captures_lost.add(1);
    }
}
