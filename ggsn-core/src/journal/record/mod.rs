//! The records of the store. They share no type with the state machines, so that a change to a live
//! type cannot change the stored format by accident.
//!
//! A record is a CBOR map whose keys are the numbers in `#[n(..)]`. A reader skips the keys that it does
//! not know. So **a field can be added without a new format**: give it the next number, make it an `Option`,
//! and mark it `#[serde(skip)]`. Never change a number, nor use one again. A new variant of an enum does
//! need a new format, since an older gateway could not go on with such a session.
//!
//! Formats 1 to 3 had the same fields by position, in postcard. `Deserialize` reads those rows, so the
//! fields without `#[serde(skip)]` and all variants have to stay in their order.

mod access;
mod account;
mod attributes;
mod convert;
mod encoding;
mod policy;
mod response;
mod session;
#[cfg(test)]
mod tests;
mod values;

pub(crate) use self::convert::{stored_as, stored_fields, stored_variants};
pub use self::{
    access::*,
    account::*,
    attributes::*,
    convert::Stored,
    encoding::{Error, Row},
    policy::*,
    response::*,
    session::*,
    values::*,
};
