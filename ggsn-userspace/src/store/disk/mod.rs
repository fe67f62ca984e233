//! The files of the state directory: their owner, their space and their atomic replacement.

pub mod ownership;
pub mod reserve;
pub mod toml_file;
