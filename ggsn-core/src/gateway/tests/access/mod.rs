//! The access types, each against a scripted mobile and server.

mod calls;
mod groups;
mod leases;
mod links;
mod visitors;

use super::*;
