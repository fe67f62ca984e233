//! What XDP tells the daemon of a traced subscriber's frames.

use crate::ids::Tid;

/// So much of a frame is copied: all of a jumbo frame.
pub const SNAP_LEN: usize = 9216 + 128;

/// Of the ring that leads to the daemon.
pub const RING_OCTETS: u32 = 2 << 20;

/// In place of a TID: signalling that XDP drops. Only the daemon can tell whom it is about.
pub const ANYONE: Tid = Tid(u64::MAX);

/// What a traced subscriber has to do with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Sender = 0,
    /// Of a frame from Gi.
    Receiver = 1,
    /// Of another mobile's G-PDU.
    Neighbour = 2,
}

/// The octets of the frame follow it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct CaptureHeader {
    /// [`crate::layout::Board::tracing`] while the frame is being handled, and 0 afterwards.
    pub trace: u64,
    /// `CLOCK_MONOTONIC`, in nanoseconds.
    pub time: u64,
    /// By [`Part`]: the TID of the context, or 0.
    pub tids: [u64; 3],
    /// Of the whole frame.
    pub len: u32,
    pub outcome: u16,
    /// 0 for the frame as it came, and 1 for the frame as it leaves.
    pub is_leaving: u8,
    /// 0 if XDP has seen it.
    pub is_in_tc: u8,
}

#[repr(C)]
pub struct Capture {
    pub header: CaptureHeader,
    pub octets: [u8; SNAP_LEN],
}

const _: () = assert!(size_of::<CaptureHeader>() == 48, "no padding");
