//! The messages of NASREQ on Gi: TS 29.061 16a.4.

use std::{sync::Arc, time::Duration};

use ggsn_config::{AaaSettings, Plmn};
use ggsn_core::aaa::{
    AuthFailure, AuthRequest, AuthResult, Authorization, Challenge, ChallengeState,
    DiameterSession, Report, SessionAttributes, Status, Termination,
};
use ggsn_wire::{
    credentials::Proof,
    diameter::{Application, AvpError, Avps, Command, Message, ResultCode, code::*},
    radius::{Attributes, kind::Kind},
};

use crate::{
    accept,
    attributes::{common_attributes, put_accounting_attributes, put_initial_attributes},
};

const AUTHORIZE_AUTHENTICATE: u32 = 3;
const CHAP_WITH_MD5: u32 = 5;
const NO_STATE_MAINTAINED: u32 = 1;

/// The values of Termination-Cause (RFC 6733 8.15).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Logout = 1,
    ServiceNotProvided = 2,
    BadAnswer = 3,
    Administrative = 4,
    LinkBroken = 5,
    SessionTimeout = 8,
}

impl From<Termination> for Cause {
    fn from(cause: Termination) -> Self {
        match cause {
            Termination::UserRequest => Self::Logout,
            Termination::LostCarrier | Termination::LostService => Self::LinkBroken,
            Termination::IdleTimeout | Termination::SessionTimeout => Self::SessionTimeout,
            _ => Self::Administrative,
        }
    }
}

/// RFC 7155: an attribute of RADIUS is the AVP with its number.
fn put_all(avps: &mut Avps, list: &Attributes) {
    for (Kind { vendor, number }, value) in list.iter() {
        match (Code { vendor, number: number.into() }) {
            // A mobile may give any octets.
            USER_NAME => avps.put(USER_NAME, &*String::from_utf8_lossy(value)),
            code => avps.put(code, value),
        }
    }
}

pub fn auth_request(
    AuthRequest { attrs, proof, state, .. }: &AuthRequest,
    id: &str,
    settings: AaaSettings,
    plmns: &[Plmn],
) -> Message {
    let (mut avps, mut list) =
        (Avps::of(SESSION_ID, id), common_attributes(attrs, settings, plmns));
    avps.put_integer(AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE);
    let known = attrs.diameter_session().and_then(|session| session.server.as_deref());
    avps.put_some(
        DESTINATION_HOST,
        state.as_ref().and_then(|round| round.host.as_deref()).or(known),
    );
    avps.put_some(STATE, state.as_ref().and_then(|round| round.state.as_ref()));
    put_initial_attributes(&mut list, attrs);
    put_all(&mut avps, &list);
    match proof {
        Proof::Password(password) => avps.put(USER_PASSWORD, password.expose()),
        Proof::Chap { identifier, challenge, response } => {
            let chap = Avps::default()
                .with_integer(CHAP_ALGORITHM, CHAP_WITH_MD5)
                .with(CHAP_IDENT, [*identifier]);
            avps.put(CHAP_AUTH, chap.with(CHAP_RESPONSE, response));
            avps.put(CHAP_CHALLENGE, challenge);
        }
    }
    Message::request(Command::AA, Application::NASREQ, avps)
}

/// Returns `attrs` with the server's name, if `answer` says that the server keeps session state.
pub fn opened(answer: &Message, mut attrs: SessionAttributes) -> Option<SessionAttributes> {
    let is_stateless = answer.avps.integer(AUTH_SESSION_STATE) == Ok(Some(NO_STATE_MAINTAINED));
    answer.result().filter(|result| result.is_success() && !is_stateless)?;
    let diameter_session = attrs.diameter_session_mut()?;
    (diameter_session.server, diameter_session.pcrf) = (Some(answer.origin()?), None);
    Some(attrs)
}

pub fn auth_result(
    answer: &Message,
    opened: Option<SessionAttributes>,
    settings: AaaSettings,
) -> AuthResult {
    match answer.result() {
        Some(result) if result.is_success() => {
            let mut given = authorization(&answer.avps, settings)
                .map_err(|error| AuthFailure::Unusable(error.to_string()))?;
            given.opened = opened.map(|attrs| {
                let user_name = given.user_name.clone().unwrap_or_else(|| attrs.user_name.clone());
                Arc::new(SessionAttributes { user_name, class: given.class.clone(), ..attrs })
            });
            Ok(given.into())
        }
        Some(ResultCode::MULTI_ROUND) => {
            let short =
                |code| answer.avps.get(code).filter(|value| value.len() <= 253).map(Vec::from);
            Err(AuthFailure::Challenged(Challenge {
                state: ChallengeState { server: 0, host: answer.origin(), state: short(STATE) },
                value: short(CHAP_CHALLENGE),
            }))
        }
        Some(result) if result.is_protocol_error() => {
            Err(AuthFailure::Unreachable(answer.outcome()))
        }
        _ => Err(AuthFailure::Refused(answer.outcome())),
    }
}

fn authorization(avps: &Avps, settings: AaaSettings) -> Result<Authorization, AvpError> {
    avps.check()?;
    let mut list = Attributes::default();
    for avp in avps.iter() {
        let Ok(number) = avp.code.number.try_into() else { continue };
        if matches!(avp.code, USER_NAME | CLASS) && avp.value.len() > 253 {
            return Err(AvpError::Value(avp.code));
        }
        // Some servers encode Framed-IP-Address with an address family in front.
        let value = avp
            .value
            .strip_prefix(&[0, 1])
            .filter(|rest| avp.code == FRAMED_IP_ADDRESS && rest.len() == 4);
        list.put(Kind { vendor: avp.code.vendor, number }, value.unwrap_or(avp.value));
    }
    let mut given = accept::authorization(&list, settings).map_err(|Kind { vendor, number }| {
        AvpError::Value(Code { vendor, number: number.into() })
    })?;
    // The gateway does not re-authorize, so the session ends with its authorization (RFC 6733 8.9).
    if let Some(lifetime) =
        avps.integer(AUTHORIZATION_LIFETIME)?.filter(|seconds| (1..u32::MAX).contains(seconds))
    {
        let seconds =
            u64::from(lifetime) + u64::from(avps.integer(AUTH_GRACE_PERIOD)?.unwrap_or(0));
        let session_timeout = given.limits.session_timeout.filter(|timeout| !timeout.is_zero());
        given.limits.session_timeout =
            session_timeout.into_iter().chain([Duration::from_secs(seconds)]).min();
    }
    Ok(given)
}

/// `authentic` is the value of Acct-Authentic.
pub fn accounting(
    report: &Report,
    (id, authentic): (&str, u32),
    settings: AaaSettings,
    plmns: &[Plmn],
) -> Message {
    let Report { status, number, attrs, time, duration, volumes, .. } = report;
    // A server tells duplicates by Session-Id and this number (RFC 6733 9.4), so each later context of
    // a session counts in a range of its own.
    let later = attrs
        .charging_id
        .0
        .wrapping_sub(DiameterSession::first_charging_id(id).unwrap_or(attrs.charging_id).0);
    let base = later.checked_sub(1).map_or(0, |later| (later % 0x7fff + 1) << 17);
    let kind = match status {
        Status::Start => 2,
        Status::Interim => 3,
        Status::Stop { .. } => 4,
    };
    let mut avps = Avps::of(SESSION_ID, id)
        .with_integer(ACCOUNTING_RECORD_TYPE, kind)
        .with_integer(ACCOUNTING_RECORD_NUMBER, base.wrapping_add(*number))
        .with(ACCOUNTING_SUB_SESSION_ID, u64::from(attrs.charging_id.0).to_be_bytes())
        .with_integer(ACCT_AUTHENTIC, authentic);
    avps.put_time(EVENT_TIMESTAMP, *time);
    let mut list = common_attributes(attrs, settings, plmns);
    put_accounting_attributes(&mut list, attrs, settings);
    if *status == Status::Start {
        put_initial_attributes(&mut list, attrs);
    } else {
        avps.put_integer(ACCT_SESSION_TIME, duration.as_secs() as u32);
        for (volume, [octets, packets]) in [
            (volumes.uplink, [INPUT_OCTETS, INPUT_PACKETS]),
            (volumes.downlink, [OUTPUT_OCTETS, OUTPUT_PACKETS]),
        ] {
            avps.put(octets, volume.octets.to_be_bytes());
            avps.put(packets, volume.packets.to_be_bytes());
        }
    }
    if let Status::Stop { cause, .. } = *status {
        avps.put_integer(TERMINATION_CAUSE, Cause::from(cause) as u32);
    }
    put_all(&mut avps, &list);
    Message::request(Command::ACCOUNTING, Application::ACCOUNTING, avps)
}

pub fn termination(
    attrs: &SessionAttributes,
    diameter_session: &DiameterSession,
    cause: Cause,
) -> Message {
    let mut avps =
        Avps::of(SESSION_ID, &*diameter_session.id).with_integer(TERMINATION_CAUSE, cause as u32);
    avps.put_some(DESTINATION_HOST, diameter_session.server.as_deref());
    avps.put(USER_NAME, &*String::from_utf8_lossy(&attrs.user_name));
    attrs.class.iter().for_each(|class| avps.put(CLASS, class));
    Message::request(Command::TERMINATION, Application::NASREQ, avps)
}
