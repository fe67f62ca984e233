//! Gmb (TS 29.061 17.6 to 17.8): the gateway's AAR and STR, and what the BM-SC answers.

mod server_requests;

use std::{net::IpAddr, time::Instant};

use ggsn_core::{
    aaa::AaaEvent,
    mbms::gmb::{Answer, Failure, GmbSession, Location, Request, RequestKind, Success},
};
use ggsn_wire::{
    apn::Apn,
    diameter::{Application, AvpError, Avps, Command, Message, code::*},
    gtp::mbms::{Service, Tmgi},
};

pub use self::server_requests::is_gmb_request;
use super::{Diameter, Output, Tag, nasreq::Cause, node};

/// The value of Auth-Request-Type.
const AUTHORIZE_ONLY: u32 = 2;
/// The BM-SC tells a user's authorization from a registration by the MSISDN. This is the dummy of TS 23.003.
const NO_MSISDN: &str = "000000000000000";
/// TS 24.008 10.5.6.14 has two octets, and Gmb has them as text.
const MAX_CAPABILITIES: usize = 16;

fn head(session: &GmbSession) -> Avps {
    let mut avps = Avps::of(SESSION_ID, &*session.id);
    avps.put_some(DESTINATION_HOST, session.host.as_deref());
    avps
}

fn put_service(avps: &mut Avps, Service { apn, group }: &Service) {
    avps.put(CALLED_STATION_ID, apn.as_str());
    match group {
        IpAddr::V4(group) => avps.put(FRAMED_IP_ADDRESS, group.octets()),
        IpAddr::V6(group) => {
            let octets = group.octets();
            avps.put(FRAMED_IPV6_PREFIX, [&[0, 64], &octets[..8]].concat());
            avps.put(FRAMED_INTERFACE_ID, &octets[8..]);
        }
    }
}

fn put_location(avps: &mut Avps, Location { routeing_area, access_network }: &Location) {
    avps.put_some(RAI, routeing_area.and_then(|area| area.text()));
    access_network.rat_type.iter().for_each(|rat| avps.put_mandatory(TGPP_RAT_TYPE, [rat.0]));
    access_network.location.iter().for_each(|own| avps.put_mandatory(USER_LOCATION_INFO, &own.0));
    access_network.time_zone.iter().for_each(|zone| avps.put_mandatory(MS_TIME_ZONE, zone.0));
}

fn termination(session: &GmbSession, cause: Cause) -> Message {
    let avps = head(session).with_integer(TERMINATION_CAUSE, cause as u32);
    Message::request(Command::TERMINATION, Application::GMB, avps)
}

fn message(Request { session, subscriber, kind, .. }: &Request) -> Message {
    let mut avps = head(session).with_integer(AUTH_REQUEST_TYPE, AUTHORIZE_ONLY);
    subscriber.iter().for_each(|imsi| avps.put_mandatory(TGPP_IMSI, imsi.to_string()));
    match kind {
        RequestKind::Authorize(service, identity, location) => {
            put_service(&mut avps, service);
            let msisdn = identity.msisdn.map_or(NO_MSISDN.into(), |msisdn| msisdn.to_string());
            avps.put(CALLING_STATION_ID, msisdn);
            identity.imei.iter().for_each(|imei| avps.put_mandatory(TGPP_IMEISV, imei.to_string()));
            put_location(&mut avps, location);
        }
        RequestKind::Modify(location) => put_location(&mut avps, location),
        RequestKind::Register(service) => put_service(&mut avps, service),
        RequestKind::ActivateTrace(info) => avps.put(MBMS_TRACE_INFO, &info.0),
        RequestKind::Terminate(cause, trace) => {
            let mut request = termination(session, (*cause).into());
            request.avps.put_some(MBMS_TRACE_INFO, trace.as_ref().map(|info| &info.0));
            return request;
        }
    }
    Message::request(Command::AA, Application::GMB, avps)
}

fn success(answer: &Message) -> Result<Success, AvpError> {
    let avps = &answer.avps;
    avps.check()?;
    let apn = |name: String| Apn::with_operator(&name).ok_or(AvpError::Value(ALTERNATIVE_APN));
    let capabilities = avps.get(BEARER_CAPABILITIES).filter(|value| !value.is_empty());
    if capabilities.is_some_and(|value| value.len() > MAX_CAPABILITIES) {
        return Err(AvpError::Value(BEARER_CAPABILITIES));
    }
    Ok(Success {
        host: answer.origin(),
        alternative_apn: avps.text(ALTERNATIVE_APN).map(apn).transpose()?,
        tmgi: avps.fixed(TMGI)?.map(Tmgi),
        bearer_capabilities: capabilities.map(Vec::from),
    })
}

impl Diameter {
    /// Exactly one [`AaaEvent::Gmb`] follows.
    pub fn send_gmb(&mut self, now: Instant, request: &Request) {
        let (Some(node), Ok(realm)) = (&mut self.node, request.session.realm.parse()) else {
            let failure = Failure::Unreachable("there is no [diameter]".into());
            return self.outputs.push_back(Output::Event(AaaEvent::Gmb(request.id, Err(failure))));
        };
        let opens = matches!(request.kind, RequestKind::Authorize(..) | RequestKind::Register(_));
        let tag = Tag::Gmb(request.id, opens.then(|| request.session.clone().into()));
        let undo = opens.then(|| termination(&request.session, Cause::ServiceNotProvided));
        let request = node::Request::new(tag, request.subscriber, &realm, message(request));
        node.request(now, node::Request { undo, ..request });
    }

    /// `opened` is the session that a success would have opened.
    pub(super) fn gmb_answer(
        &mut self,
        now: Instant,
        opened: Option<Box<GmbSession>>,
        outcome: Result<Message, String>,
    ) -> Answer {
        let answer = outcome.map_err(Failure::Unreachable)?;
        match answer.result() {
            Some(result) if result.is_success() => {}
            Some(result) if result.is_protocol_error() => {
                return Err(Failure::Unreachable(answer.outcome()));
            }
            Some(result) => return Err(Failure::Refused(result, answer.outcome())),
            None => return Err(Failure::Unusable("it has no result".into())),
        }
        success(&answer).map_err(|error| {
            if let (Some(node), Some(session)) = (&mut self.node, opened)
                && let Ok(realm) = session.realm.parse()
            {
                let request = termination(
                    &GmbSession { host: answer.origin(), ..*session },
                    Cause::BadAnswer,
                );
                node.request(now, node::Request::new(Tag::Nothing, None, &realm, request));
            }
            Failure::Unusable(error.to_string())
        })
    }
}
