//! The sessions, their L2TP tunnels and the latest answers in the store.

use std::collections::BTreeMap;

use anyhow::Result;
use rusqlite::{Connection, params};

use crate::{
    gateway::{Changes, Legacy, SavedAnswer, SavedSession, SessionKey, Stamp},
    link::l2tp::SavedTunnel,
    wire::l2tp::TunnelId,
};

/// What is not committed yet. Only the last state of a session counts.
#[derive(Default)]
pub struct Sessions {
    changed: BTreeMap<SessionKey, Option<SavedSession>>,
    tunnels: BTreeMap<TunnelId, Option<SavedTunnel>>,
    answers: Vec<SavedAnswer>,
    now: Option<Stamp>,
}

impl Sessions {
    pub fn add(&mut self, now: Stamp, changes: Changes) {
        self.changed.extend(changes.sessions);
        self.tunnels.extend(changes.tunnels);
        self.answers.extend(changes.answers);
        self.now = Some(now);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.changed.is_empty() && self.tunnels.is_empty() && self.answers.is_empty()
    }

    /// They would pile up while the store fails, and be out of date by the time that it works.
    pub(super) fn drop_answers(&mut self) {
        self.answers.clear();
    }

    pub(super) fn write(&self, connection: &Connection) -> Result<()> {
        let prepare = |sql| connection.prepare_cached(sql);
        for (SessionKey(key), session) in &self.changed {
            match session {
                Some(session) => prepare("REPLACE INTO sessions VALUES (?, ?)")?
                    .execute(params![key, postcard::to_stdvec(session)?])?,
                None => prepare("DELETE FROM sessions WHERE key = ?")?.execute([key])?,
            };
        }
        for (TunnelId(id), tunnel) in &self.tunnels {
            match tunnel {
                Some(tunnel) => prepare("REPLACE INTO tunnels VALUES (?, ?)")?
                    .execute(params![id, postcard::to_stdvec(tunnel)?])?,
                None => prepare("DELETE FROM tunnels WHERE id = ?")?.execute([id])?,
            };
        }
        // One row has those of a whole commit. More rows go than come, so the table stays short.
        if let (Some(last), Some(Stamp(now))) = (self.answers.last(), self.now) {
            let sql = "DELETE FROM answers WHERE id IN (SELECT id FROM answers ORDER BY id LIMIT 4) AND expires < ?";
            prepare(sql)?.execute([now])?;
            let row = params![last.expires.0, postcard::to_stdvec(&self.answers)?];
            prepare("INSERT INTO answers (expires, answers) VALUES (?, ?)")?.execute(row)?;
        }
        Ok(())
    }
}

pub(super) fn read_sessions(connection: &Connection) -> Result<Legacy> {
    let mut query = connection.prepare("SELECT session FROM sessions ORDER BY key")?;
    let (mut rows, mut legacy) = (query.query([])?, Legacy::default());
    while let Some(row) = rows.next()? {
        legacy.add(row.get_ref(0)?.as_blob()?)?;
    }
    let mut query = connection.prepare("SELECT tunnel FROM tunnels")?;
    let mut rows = query.query([])?;
    while let Some(row) = rows.next()? {
        legacy.tunnels.push(postcard::from_bytes(row.get_ref(0)?.as_blob()?)?);
    }
    Ok(legacy)
}

/// Those that have not expired by `now`, the oldest first.
pub(super) fn read_answers(connection: &Connection, Stamp(now): Stamp) -> Result<Vec<SavedAnswer>> {
    let mut query =
        connection.prepare("SELECT answers FROM answers WHERE expires >= ? ORDER BY id")?;
    let (mut rows, mut answers) = (query.query([now])?, Vec::new());
    while let Some(row) = rows.next()? {
        answers.extend(postcard::from_bytes::<Vec<SavedAnswer>>(row.get_ref(0)?.as_blob()?)?);
    }
    Ok(answers)
}
