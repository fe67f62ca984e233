//! Authentication, authorization and accounting: what servers are told, and what they decide,
//! whichever protocol carries it.

mod facts;
mod order;
pub mod radius;
mod usage;
mod verdict;

pub use facts::{Facts, Origin, Relayed};
pub use order::{Command, Order, Target};
pub use usage::{Report, Status, Termination, Volume, Volumes};
pub use verdict::{Authorization, Challenge, Denial, Question, Round, Terms, Verdict};
