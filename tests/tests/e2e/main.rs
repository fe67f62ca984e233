//! End-to-end tests of the real binary. Each has a lab of its own.

mod accounting;
mod authentication;
mod authorization;
mod chaos;
mod charging;
mod differential;
mod disk;
mod feeder;
mod fixtures;
mod forwarding;
mod ipv6;
mod oldest_kernel;
mod operation;
mod orders;
mod paging;
mod paths;
mod qos;
mod restart;
mod screening;
mod secondary;
mod servers;
mod sgsnemu;
mod signalling;
mod startup;
mod survival;
