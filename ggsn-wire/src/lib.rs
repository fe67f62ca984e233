//! One codec for each protocol. `decode` never panics; `encode` takes only what can be sent.

pub mod apn;
pub mod credentials;
pub mod dhcp;
pub mod diameter;
pub mod gtp;
pub mod identity;
mod ip;
pub mod l2tp;
pub mod location;
pub mod membership;
pub mod mip;
pub mod ndp;
pub mod pco;
pub mod pdp;
pub mod ppp;
pub mod qos;
pub mod radius;
pub mod tft;
pub mod udp;
