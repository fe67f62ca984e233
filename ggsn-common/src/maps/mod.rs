//! The keys and the values of the maps. Those of contexts and APNs are in [`crate::layout`].

pub mod capture;
pub mod domain;
pub mod flow_counters;
pub mod groups;
pub mod index;
pub mod link;
pub mod network;
pub mod placement;
pub mod prefix_lists;
pub mod ranges;
pub mod route_trie;
pub mod unknown_peer;
pub mod word;
