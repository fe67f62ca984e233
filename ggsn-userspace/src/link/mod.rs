//! Services on the link between a mobile and the gateway.

pub mod names;
pub mod options;
pub mod router;
