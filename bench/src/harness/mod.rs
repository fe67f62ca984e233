//! What the measurements share: the lab, the load and the timers.

pub mod accounting_server;
pub mod floor;
pub mod load;
pub mod machine;
pub mod setup;
pub mod test_run;
pub mod testbed;
