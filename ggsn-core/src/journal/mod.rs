//! What outlasts the daemon: the records of the store, and the commits that change them.

mod commit;
mod packer;
pub mod record;
mod session;
mod stored;

pub use self::{
    commit::{Commit, CommitId, Journal},
    packer::{Packed, Packer},
    session::{load_session, load_session_of, save_session},
    stored::StoredSessions,
};
