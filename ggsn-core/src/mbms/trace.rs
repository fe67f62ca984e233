//! A subscriber's trace in the BM-SC, which an SGSN activates and deactivates.

use ggsn_common::ids::Teid;
use ggsn_wire::{gtp::mbms::TraceInfo, identity::Imsi};

use super::{
    Ending, Key, Mbms, MbmsEvent, UeContext,
    gmb::{Awaiting, GmbSession, RequestKind},
};
use crate::lifecycle::SessionManager;

impl Mbms {
    /// Switches the subscriber's trace in the BM-SC on or off (TS 29.061 17.5.8 and 17.5.9).
    pub(super) fn follow_trace(
        &mut self,
        sessions: &mut SessionManager,
        teid: Teid,
        info: Option<&TraceInfo>,
    ) -> Option<()> {
        let (info, imsi) = (info?, self.contexts.get(&teid)?.identity.imsi);
        for holder in self.contexts_where(imsi, UeContext::is_traced) {
            let context = self.contexts.get_mut(&holder)?;
            let (gmb, old) = context.trace.take_if(|(_, old)| old != info)?;
            self.changed.insert(Key::Context(holder));
            self.end_trace(
                sessions,
                (&gmb, imsi),
                if info.is_activation() { old } else { info.clone() },
            );
        }
        let context = self.contexts.get_mut(&teid).filter(|_| info.is_activation())?;
        let gmb = self.gmb.open(sessions.config(), &context.service).ok()?;
        // It goes to the BM-SC that has the context.
        let gmb = GmbSession { host: context.gmb.host.clone(), ..gmb };
        self.gmb.owners.insert(gmb.id.clone(), Key::Context(teid));
        self.gmb.send(
            sessions,
            (&gmb, Some(imsi)),
            RequestKind::ActivateTrace(info.clone()),
            Awaiting::Nothing,
        );
        context.trace = Some((gmb, info.clone()));
        self.count(MbmsEvent::TraceActivated);
        Some(())
    }

    pub(super) fn end_trace(
        &mut self,
        sessions: &mut SessionManager,
        (gmb, imsi): (&GmbSession, Imsi),
        info: TraceInfo,
    ) {
        self.gmb.owners.remove(&gmb.id);
        let kind =
            RequestKind::Terminate(Ending::Left.termination(), Some(info.into_deactivation()));
        self.gmb.send(sessions, (gmb, Some(imsi)), kind, Awaiting::Nothing);
        self.count(MbmsEvent::TraceDeactivated);
    }
}
