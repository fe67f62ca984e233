//! End-to-end tests of the real binary. Each has a lab of its own.

mod differential;
mod feeder;
mod fixtures;
mod forwarding;
mod ipv6;
mod operation;
mod sgsnemu;
mod signalling;
mod startup;
