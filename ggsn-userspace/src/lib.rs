//! A GGSN: the gateway between a mobile core (GTP on Gn and Gp) and IP networks (Gi).
//!
//! The modules are listed from the top down, and each imports only from its own group and those below.
//! The product's interfaces are the `ggsn` command, its config file and its control socket, so
//! only the entry point is public.

// The shell.
pub mod cli;
mod daemon;
mod doctor;
mod manage;

// The kernel and the disk.
mod dataplane;
mod store;

// State machines, with no socket and no clock.
mod aaa;
mod access;
mod admission;
mod boot;
mod cause;
mod charging;
mod event;
mod gateway;
mod gtpv1;
mod lifecycle;
mod network_activation;
mod output;
mod policy;
mod qos;
mod refusal;
mod resources;
mod session;
mod transport;

mod journal;

// Settings, codecs and helpers.
mod limit;
mod log_queue;
mod sharded;
mod sync;
mod time;

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod manual;
#[cfg(test)]
mod testing;

/// How long a slot or a path rests before it is used again. A packet that found it just before it
/// was withdrawn is long gone by then, and has been counted.
const GRACE: std::time::Duration = std::time::Duration::from_millis(100);
/// The most timers of one part, and the most sessions of a peer, that one call deals with.
const BATCH: usize = 256;
