//! Reads the config file: its encoding, its values, and the errors that point into it.

pub(crate) mod cpus;
pub(crate) mod error;
pub(crate) mod keys;
pub(crate) mod load;
pub(crate) mod text;
pub(crate) mod values;
