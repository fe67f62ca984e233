//! What a call at an LNS does to its session.

use std::time::Instant;

use tracing::warn;

use crate::{
    aaa::Authorization,
    access::l2tp::{Output, Problem},
    gateway::{
        Action, Gateway, ReleaseReason, create::Admitted, qos::Negotiated, refusal::Refusal,
        session::SessionId,
    },
};

impl Gateway {
    pub(super) fn call(
        &mut self,
        now: Instant,
        admitted: &Admitted,
        given: &Authorization,
    ) -> Result<(), Refusal> {
        let &Admitted { charging_id, apn, ref primary, ref create, .. } = admitted;
        self.check_room(apn)?;
        let [_, downlink] =
            Negotiated::new(self.config.apn(apn), given.limits.rates, create.qos.clone(), true)
                .rates;
        self.services.l2tp.call(
            now,
            charging_id,
            (apn, primary.imsi),
            (primary.msisdn, downlink.map(|rate| rate.kbit)),
        )?;
        self.serve(now);
        Ok(())
    }

    pub(super) fn start_relaying(&mut self, id: SessionId) {
        if let Some(session) = self.sessions.get(id)
            && let Some((slot, circuit)) =
                session.link_slot().zip(self.services.l2tp.circuit(session.first_charging_id))
        {
            self.actions.push_back(Action::Relay(slot, circuit.into()));
        }
    }

    /// For when the gateway is unloaded, and has no context left.
    pub fn close_tunnels(&mut self, now: Instant) {
        self.services.l2tp.shut_down(now);
        self.serve(now);
    }

    pub(super) fn follow_l2tp(&mut self, now: Instant, output: Output) {
        match output {
            Output::Send(outgoing) => self.send_to_server(outgoing),
            Output::Note(event) => self.note_link(event),
            Output::Answered(id, result) => self.provided(now, id, |_| Ok(result?)),
            Output::TunnelFailed(apn, problem) => {
                let apn = &self.config.apn(apn).name;
                self.logs.peers.log(
                    now,
                    |suppressed| warn!(%apn, suppressed, "an L2TP tunnel has failed: {problem}"),
                );
            }
            Output::Ended(id, problem) => {
                let Some((session, imsi)) =
                    self.served(id).map(|session| (session.id, session.imsi))
                else {
                    return;
                };
                // That is how an LNS hangs up, and no failure.
                let release_reason = if let Problem::Disconnected(..) = problem {
                    self.tracing.note(imsi, || problem.to_string());
                    ReleaseReason::CallCleared
                } else {
                    self.note_failure(now, id, "l2tp", problem.into());
                    ReleaseReason::CallLost
                };
                self.deactivate(now, session, None, release_reason);
            }
        }
    }
}
