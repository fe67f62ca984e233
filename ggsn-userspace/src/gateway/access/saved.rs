//! A session's leases, link, call, policy, groups, registration or filter, in the store.

use std::time::Instant;

use ggsn_common::ids::Family;
use ggsn_config::DhcpMode;
use ggsn_wire::pdp::{ChargingId, PdpType};

use super::{Access, Services};
use crate::{
    gateway::{Epoch, Gateway, Session, session::SessionId},
    journal::record::{self, Stored, stored_fields, stored_variants},
};

stored_variants!(Access => record::Access { Ip, Ppp(link), L2tp, Visitor(visitor) });
stored_fields!(super::Visitor => record::Visitor { care_of, latest, is_registered });

impl Services {
    pub fn save(
        &self,
        session @ &Session { first_charging_id: id, access, ref contexts, ref policy, .. }: &Session,
        epoch: Epoch,
    ) -> Option<Box<record::Services>> {
        let signalling: Vec<_> =
            contexts.iter().filter(|own| own.is_signalling).map(|own| own.nsapi.value()).collect();
        (self.has(id) || !signalling.is_empty() || session.filter().is_some()).then(|| {
            Box::new(record::Services {
                access: access.save(),
                signalling,
                policy: policy.as_ref().map(|own| own.save(epoch)),
                leases: self.dhcp.save(id, epoch),
                groups: self
                    .querier
                    .groups(id)
                    .map(|((_, group), filter)| record::Membership { group, filter: filter.save() })
                    .collect(),
                registration_end: self.agent.end_of(id).map(|end| epoch.stamp(end)),
                magic: self.ppp.magic(id),
                filter: session.filter().map(Into::into),
                call: self.l2tp.save_call(id),
                is_unannounced: self.unannounced.get(&id).is_some(),
            })
        })
    }
}

impl Gateway {
    /// Takes back what the session has of servers. `Err` is why it cannot go on.
    pub(in crate::gateway) fn restore_services(
        &mut self,
        time: (Instant, Epoch),
        saved: &record::Session,
    ) -> Result<Access, &'static str> {
        let (Some(services), Some((number, apn))) =
            (&saved.services, self.config.apn_named(&saved.apn))
        else {
            return Ok(Access::Ip);
        };
        let (id, access) = (ChargingId(saved.first_charging_id), Access::load(services.access));
        // A PPP link that has no address yet asks anew.
        let has_address = saved.ipv4.is_some() || saved.ipv6.is_some();
        if let Some(leases) = services.leases.as_ref().filter(|_| has_address) {
            let dhcp =
                apn.dhcp_in(if leases.is_relayed { DhcpMode::Relay } else { DhcpMode::Client });
            dhcp.filter(|dhcp| {
                leases.leases.iter().all(|own| dhcp.serves(Family::of(own.prefix.0.addr())))
            })
            .ok_or("its APN no longer has its kind of DHCP")?;
            self.services.dhcp.restore(time, id, number, leases);
        }
        match (access, Access::of(apn, PdpType::PPP), services.call) {
            (Access::Ip, ..) | (Access::Ppp(_), Ok(Access::Ppp(_)), _) => Ok(access),
            (Access::L2tp, Ok(Access::L2tp), Some(call))
                if self.services.l2tp.restore_call(
                    id,
                    (number, Stored::load(saved.imsi)),
                    call,
                ) =>
            {
                Ok(Access::L2tp)
            }
            (Access::Visitor(visitor), ..) => match &apn.foreign_agent {
                Some(own) if own.care_of_address == visitor.care_of => Ok(access),
                _ => Err("its APN no longer has its care-of address"),
            },
            (Access::L2tp, Ok(Access::L2tp), _) => Err("its L2TP tunnel is gone"),
            _ => Err("its APN no longer has its mode of PPP"),
        }
    }

    /// For once the session is there again. A link with no NCP open is negotiated anew.
    pub(in crate::gateway) fn resume_services(
        &mut self,
        (now, epoch): (Instant, Epoch),
        id: SessionId,
        saved: &record::Services,
    ) {
        let Some(session @ &Session { first_charging_id: first, apn, mtu, imsi, .. }) =
            self.sessions.get(id)
        else {
            return;
        };
        match Access::load(saved.access) {
            Access::Ip => {}
            Access::Ppp(view) if view.is_open == [false; 2] => {
                self.services.ppp.open(now, first, (apn, mtu), view)
            }
            Access::Ppp(view) => self.services.ppp.resume(
                now,
                first,
                (apn, mtu),
                (view, saved.magic),
                session.ppp_addresses(&self.config),
            ),
            Access::L2tp => self.start_relaying(id),
            Access::Visitor(visitor) => {
                let end = saved.registration_end.map_or(now, |end| epoch.instant(end));
                self.services.agent.resume(
                    now,
                    first,
                    (apn, imsi),
                    visitor.binding().map(|binding| (binding, end)),
                );
                self.confine_visitor(id);
            }
        }
        if saved.access != record::Access::L2tp {
            let groups: Vec<_> = saved
                .groups
                .iter()
                .map(|own| (own.group, Stored::load(own.filter.clone())))
                .collect();
            self.services.querier.resume(now, first, apn, &groups);
        }
        self.services.sessions.insert(first, id);
        if saved.is_unannounced {
            self.services.unannounced.insert(first, ());
            self.announce_again(now, id);
        }
        // The first timeout carries out what they have put out.
        self.services.backlog_since = Some(now);
    }
}
