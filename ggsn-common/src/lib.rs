//! What the XDP program and the daemon's slow path share: the layout of the maps, and the rules
//! that decide what happens to a packet.
//!
//! Functions on the packet path are `#[inline(always)]`: BPF calls take five scalar arguments and
//! return one, and the verifier follows packet pointers best within one frame.

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(target_arch = "bpf", expect(internal_features, reason = "BPF's atomic add"))]

pub mod capture;
pub mod checksum;
pub mod classify;
pub mod domain;
pub mod flow;
pub mod gpdu;
pub mod ids;
pub mod index;
pub mod ip;
pub mod layout;
pub mod link;
pub mod mss;
pub mod network;
pub mod octets;
pub mod outcome;
pub mod overload;
pub mod packet;
pub mod police;
pub mod ppp;
pub mod ranges;
pub mod rules;
pub mod screen;
pub mod tally;
pub mod unknown_peer;
pub mod word;
