//! What XDP tells the daemon of a traced subscriber's frames.

use zerocopy::{FromBytes, IntoBytes};

use crate::ids::Tid;

/// The most octets that are copied from a frame: a whole jumbo frame.
pub const SNAP_LEN: usize = 9216 + 128;

/// The size of the ring buffer to the daemon.
pub const RING_OCTETS: u32 = 2 << 20;

/// Stands for the TID of signalling that XDP drops. Only the daemon can tell which subscriber the
/// message is about.
pub const UNKNOWN_TID: Tid = Tid(u64::MAX);

/// A traced subscriber's role in a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Sender = 0,
    /// The receiver of a frame from Gi.
    Receiver = 1,
    /// The receiver of another mobile's G-PDU.
    Neighbour = 2,
}

/// The header of a record in the ring buffer. The octets of the frame follow it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes)]
pub struct CaptureHeader {
    /// [`crate::layout::Globals::tracing`] while the frame is being handled, and 0 afterwards.
    pub trace: u64,
    /// `CLOCK_MONOTONIC`, in nanoseconds.
    pub time: u64,
    /// For each [`Role`], the TID of the context that has it, or 0.
    pub tids: [u64; 3],
    /// The length of the whole frame.
    pub len: u32,
    pub outcome: u16,
    /// 0 for the frame as it came, and 1 for the frame as it leaves.
    pub is_leaving: u8,
    /// 0 if XDP has handled the frame, and 1 if TC has.
    pub is_in_tc: u8,
}

#[repr(C)]
pub struct Capture {
    pub header: CaptureHeader,
    pub octets: [u8; SNAP_LEN],
}

/// Another name of [`Role`], which stays for those who use it.
pub use self::Role as Part;

/// Another name of [`UNKNOWN_TID`], which stays for those who use it.
pub use self::UNKNOWN_TID as ANYONE;
