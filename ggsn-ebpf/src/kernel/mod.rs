//! Access to frames, maps and helpers, in the forms that the verifier accepts.

pub mod cursor;
pub mod frame;
pub mod helpers;
pub mod hook;
pub mod maps;
pub mod settings;
