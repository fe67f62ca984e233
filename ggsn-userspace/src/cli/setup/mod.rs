//! The commands that write a config file: `init` and `import-osmo`.

pub mod config_file;
pub mod host_network;
pub mod init;
pub mod osmo;
