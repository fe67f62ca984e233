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
mod charging;
mod gateway;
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
