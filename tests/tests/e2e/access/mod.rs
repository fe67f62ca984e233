//! How a mobile gets its address and its link.

pub mod dhcp_client;
mod dhcp_relay;
mod ipv6;
pub mod l2tp;
mod mobile_ip;
pub mod multicast;
pub mod ppp;
