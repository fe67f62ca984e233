//! What MBMS needs of the daemon, and gives it.

use std::time::Instant;

use ggsn_wire::identity::Nsapi;
use jiff::Timestamp;

use super::Gateway;
use crate::{
    access::multicast::read_report,
    mbms::{Mbms, gmb, record::Row},
    output::Meters,
    session::SessionId,
};

impl Gateway {
    pub fn mbms(&self) -> &Mbms {
        &self.mbms
    }

    /// Takes the answer to [`crate::output::Action::Gmb`].
    pub fn handle_gmb_answer(&mut self, now: Instant, id: gmb::RequestId, answer: gmb::Answer) {
        self.mbms.handle_answer(now, &mut self.sessions, id, answer);
        self.settle(now);
    }

    pub fn handle_gmb_request(
        &mut self,
        now: Instant,
        request: gmb::ServerRequest,
    ) -> Result<gmb::Acceptance, gmb::Rejection> {
        let result = self.mbms.handle_server_request(now, &mut self.sessions, request);
        self.settle(now);
        result
    }

    /// For after [`Self::restore`], at any start. `time` is `now` by the wall clock.
    pub fn restore_mbms(&mut self, now: Instant, time: Timestamp, rows: Vec<Row>) {
        self.mbms.restore((now, time), &mut self.sessions, rows);
        self.settle(now);
    }

    /// For the end of a run: has the next commit store what the MBMS sessions have carried.
    pub fn save_mbms_counts(&mut self, now: Instant, meters: &impl Meters) {
        self.mbms.save_counts(now, meters);
    }

    /// Returns whether `packet` is an IGMP or MLD report on an APN with MBMS. The querier gets its other groups.
    pub(super) fn handle_mbms_report(
        &mut self,
        now: Instant,
        context @ (id, _): (SessionId, Nsapi),
        packet: &[u8],
    ) -> bool {
        let Some(mut records) =
            read_report(&mut self.sessions, id, packet, |apn| apn.mbms.is_some())
        else {
            return false;
        };
        self.mbms.handle_report(now, &mut self.sessions, context, &mut records);
        self.access.querier_mut().take_report(now, &mut self.sessions, id, records);
        true
    }
}
