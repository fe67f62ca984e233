//! The records of the store. They share no type with the state machines, so that a change to a live
//! type cannot change the stored format by accident.

mod access;
mod account;
mod attributes;
mod convert;
mod policy;
mod response;
mod session;
#[cfg(test)]
mod tests;
mod values;

pub(crate) use self::convert::{stored_as, stored_fields, stored_variants};
pub use self::{
    access::*, account::*, attributes::*, convert::Stored, policy::*, response::*, session::*,
    values::*,
};
