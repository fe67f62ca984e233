//! End-to-end tests of the real binary. Each has a lab of its own.

mod accounting;
mod authentication;
mod authorization;
mod charging;
mod differential;
mod feeder;
mod fixtures;
mod forwarding;
mod ipv6;
mod operation;
mod orders;
mod paging;
mod paths;
mod qos;
mod screening;
mod secondary;
mod servers;
mod sgsnemu;
mod signalling;
mod startup;
