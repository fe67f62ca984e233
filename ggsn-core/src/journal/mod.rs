//! What outlasts the daemon: the records of the store, and the commits that change them.

mod commit;
pub mod record;
mod session;
mod stored;

pub use self::{
    commit::{Commit, CommitId, Journal},
    session::{load_session, save_session},
    stored::StoredSessions,
};
