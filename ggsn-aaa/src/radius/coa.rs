//! Disconnect-Request and CoA-Request: RFC 5176, TS 29.061 16.4.9.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Instant,
};

use ggsn_common::ids::ApnId;
use ggsn_config::{Config, Role, link_prefix};
use ggsn_core::{
    aaa::{CoaRequest, Command, RequestError, SessionLimits, Target},
    limit::LogLimit,
};
use ggsn_wire::{
    pdp::ChargingId,
    radius::{Attributes, Authenticator, Code, Packet, Secret, kind::*},
};
use jiff::Timestamp;
use tracing::{info, warn};

use super::{accept, client::Client};
use crate::attributes::FRAMED;

/// RFC 5176 6.4: a request with a time stamp further off than this may be a replay.
const MAX_SKEW_SECONDS: u64 = 300;
/// The size and the lifetime of the cache of answers for retransmitted requests.
const MAX_ANSWERS: usize = 4096;
const ANSWER_SECONDS: u64 = 30;

const IDENTIFYING: [Kind; 23] = [
    CHARGING_ID,
    NAS_PORT,
    SERVICE_TYPE,
    FRAMED_PROTOCOL,
    ACCT_SESSION_ID,
    IMSI,
    NSAPI,
    USER_NAME,
    CALLING_STATION_ID,
    CALLED_STATION_ID,
    FRAMED_IP_ADDRESS,
    FRAMED_IPV6_PREFIX,
    FRAMED_INTERFACE_ID,
    NAS_IDENTIFIER,
    NAS_IP_ADDRESS,
    NAS_IPV6_ADDRESS,
    NAS_PORT_TYPE,
    EVENT_TIMESTAMP,
    MESSAGE_AUTHENTICATOR,
    FRAMED_IPV6_ADDRESS,
    STATE,
    PROXY_STATE,
    REPLY_MESSAGE,
];
/// These attributes identify a session by values that the gateway never sends.
const FOREIGN: [Kind; 3] = [ACCT_MULTI_SESSION_ID, NAS_PORT_ID, CHARGEABLE_USER_IDENTITY];
const CHANGEABLE: [Kind; 7] = [
    FILTER_ID,
    SESSION_TIMEOUT,
    IDLE_TIMEOUT,
    ACCT_INTERIM_INTERVAL,
    BANDWIDTH_MAX_UP,
    BANDWIDTH_MAX_DOWN,
    QOS_PROFILE,
];

/// Why a request is not carried out.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr, strum::VariantNames,
)]
#[strum(serialize_all = "kebab-case")]
enum Failure {
    #[error("it is no Disconnect-Request or CoA-Request")]
    Malformed,
    #[error("its sender is not a server of any APN with this disconnect-listen address")]
    UnknownSender,
    #[error("its authenticator is wrong; check the secret")]
    WrongAuthenticator,
    #[error("its Event-Timestamp is more than five minutes off; check both clocks")]
    Stale,
    #[error("{0} is not supported")]
    UnsupportedAttribute(Kind),
    #[error("it names no session, subscriber or address, or asks for no change")]
    MissingAttribute,
    #[error("it names another gateway")]
    OtherGateway,
    #[error("{0} has a value that cannot be used")]
    InvalidAttribute(Kind),
    #[error("no context of the sender's APNs matches all its attributes")]
    NoContext,
    #[error("several sessions match it; name one by Acct-Session-Id")]
    Ambiguous,
    #[error(
        "the sessions of the last run are still being loaded; send it again, or name one by Acct-Session-Id"
    )]
    StillLoading,
}

impl From<RequestError> for Failure {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::NoContext => Self::NoContext,
            RequestError::StillLoading => Self::StillLoading,
            RequestError::Ambiguous => Self::Ambiguous,
            RequestError::UnknownFilter => Self::InvalidAttribute(FILTER_ID),
        }
    }
}

impl Failure {
    /// `None` if it gets no answer.
    const fn error_cause(self) -> Option<u32> {
        match self {
            Self::Malformed => None,
            Self::UnknownSender => None,
            Self::WrongAuthenticator => None,
            Self::Stale => None,
            Self::UnsupportedAttribute(_) => Some(401),
            Self::MissingAttribute => Some(402),
            Self::OtherGateway => Some(403),
            Self::InvalidAttribute(_) => Some(407),
            Self::NoContext => Some(503),
            Self::StillLoading => Some(506),
            Self::Ambiguous => Some(508),
        }
    }
}

/// The results that are counted besides those of [`Failure`].
#[derive(Clone, Copy, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "kebab-case")]
enum Success {
    Disconnected,
    Changed,
    Retransmission,
}

#[cfg(test)]
pub fn result_names() -> Vec<&'static str> {
    use strum::VariantNames;
    [Success::VARIANTS, Failure::VARIANTS].concat()
}

/// A datagram at one of the `disconnect-listen` addresses.
pub struct CoaDatagram {
    pub at: SocketAddr,
    /// Its destination, which differs if `at` has the unspecified address.
    pub to: IpAddr,
    pub from: SocketAddr,
    pub octets: Vec<u8>,
}

type Key = (SocketAddr, u8, Authenticator);

#[derive(Default)]
pub struct CoaServer {
    answers: HashMap<Key, Vec<u8>>,
    /// Oldest first.
    order: VecDeque<(Instant, Key)>,
    pub results: BTreeMap<&'static str, u64>,
    log: LogLimit,
}

impl CoaServer {
    /// Verifies a Disconnect-Request or CoA-Request, and calls `handle_coa` to apply it. Returns
    /// the answer, if one is due.
    pub fn handle(
        &mut self,
        (now, time): (Instant, Timestamp),
        (config, client): (&Config, &Client),
        datagram: &CoaDatagram,
        handle_coa: impl FnOnce(&CoaRequest) -> Result<(), RequestError>,
    ) -> Option<Vec<u8>> {
        let (request, secret, apns) = match authenticate(config, time, datagram) {
            Ok(verified) => verified,
            Err(failure) => return self.note(now, datagram, Err(failure)).and(None),
        };
        while let Some((_, key)) = (self.order).pop_front_if(|(at, _)| {
            (now - *at).as_secs() >= ANSWER_SECONDS || self.answers.len() >= MAX_ANSWERS
        }) {
            self.answers.remove(&key);
        }
        let key = (datagram.from, request.identifier, request.authenticator);
        if let Some(answer) = self.answers.get(&key) {
            *self.results.entry(Success::Retransmission.into()).or_default() += 1;
            return Some(answer.clone());
        }

        let result = decode_request(&request, apns, client)
            .and_then(|coa| Ok(handle_coa(&coa).map(|()| coa.command)?));
        let mut attributes = Attributes::default();
        attributes.put_some(ERROR_CAUSE, self.note(now, datagram, result).map(u32::to_be_bytes));
        // RFC 5176 3.3.
        attributes.put_some(STATE, request.attributes.get(STATE));
        request.attributes.all(PROXY_STATE).for_each(|state| attributes.put(PROXY_STATE, state));
        let answer = Packet { code: request.code.answer(result.is_ok()), attributes, ..request }
            .seal(secret);
        self.answers.insert(key, answer.clone());
        self.order.push_back((now, key));
        Some(answer)
    }

    /// Counts and logs the result. Returns the Error-Cause, if there is one.
    fn note(
        &mut self,
        now: Instant,
        datagram: &CoaDatagram,
        result: Result<Command, Failure>,
    ) -> Option<u32> {
        let (name, cause) = match result {
            Ok(Command::Disconnect { .. }) => (Success::Disconnected.into(), None),
            Ok(Command::Change(_)) => (Success::Changed.into(), None),
            Err(failure) => (failure.into(), failure.error_cause()),
        };
        *self.results.entry(name).or_default() += 1;
        self.log.log(now, |suppressed| match result {
            Ok(_) => {
                info!(server = %datagram.from, suppressed, "{name} a context for a RADIUS server")
            }
            Err(why) => {
                warn!(server = %datagram.from, suppressed, "refused a RADIUS request: {why}")
            }
        });
        cause
    }
}

/// The request, its secret, and the APNs that have its sender as a server with that secret.
fn authenticate<'a>(
    config: &'a Config,
    time: Timestamp,
    CoaDatagram { at, from, octets, .. }: &CoaDatagram,
) -> Result<(Packet, &'a Secret, Vec<ApnId>), Failure> {
    let request = Packet::decode(octets)
        .ok()
        .filter(|p| [Code::DISCONNECT_REQUEST, Code::COA_REQUEST].contains(&p.code));
    let request = request.ok_or(Failure::Malformed)?;
    let (mut failure, mut secret, mut apns) = (Failure::UnknownSender, None, Vec::new());
    for (id, apn) in config.numbered_apns() {
        let Some(radius) =
            apn.radius.as_ref().filter(|radius| radius.disconnect_listen == Some(*at))
        else {
            continue;
        };
        // A presence agent may not send requests.
        let servers = radius.servers(Role::Auth).iter().chain(radius.servers(Role::Accounting));
        for server in servers.filter(|server| server.address.ip() == from.ip().to_canonical()) {
            failure = Failure::WrongAuthenticator;
            if request.verify(&server.secret, Authenticator::default(), false).is_ok() {
                secret = Some(&server.secret);
                apns.push(id);
            }
        }
    }
    let secret = secret.ok_or(failure)?;
    match request.attributes.integer(EVENT_TIMESTAMP) {
        Ok(Some(stamp)) if time.as_second().abs_diff(stamp.into()) > MAX_SKEW_SECONDS => {
            Err(Failure::Stale)
        }
        _ => Ok((request, secret, apns)),
    }
}

fn decode_request(
    request: &Packet,
    mut apns: Vec<ApnId>,
    client: &Client,
) -> Result<CoaRequest, Failure> {
    let list = &request.attributes;
    let name = list.get(NAS_IDENTIFIER);
    let ipv4 = list
        .fixed::<4, Ipv4Addr>(NAS_IP_ADDRESS)
        .map_err(Failure::InvalidAttribute)?
        .map(IpAddr::V4);
    let ipv6 = list
        .fixed::<16, Ipv6Addr>(NAS_IPV6_ADDRESS)
        .map_err(Failure::InvalidAttribute)?
        .map(IpAddr::V6);
    apns.retain(|&apn| {
        let (own_name, nas_addresses) = client.identity(apn);
        // A server fills in a missing address from the datagram.
        let is_own = |named| nas_addresses.is_empty() || nas_addresses.contains(&named);
        name.is_none_or(|name| name == own_name.as_bytes())
            && ipv4.into_iter().chain(ipv6).all(is_own)
    });
    if apns.is_empty() {
        return Err(Failure::OtherGateway);
    }
    if let Some(&kind) = FOREIGN.iter().find(|&&kind| list.get(kind).is_some()) {
        return Err(Failure::UnsupportedAttribute(kind));
    }
    if list.get(SERVICE_TYPE).is_some_and(|service| service != FRAMED.to_be_bytes()) {
        return Err(Failure::UnsupportedAttribute(SERVICE_TYPE));
    }
    let command = if request.code == Code::COA_REQUEST {
        // RFC 5176 2.3: all of a change is made, or none of it.
        if let Some((kind, _)) =
            list.iter().find(|(kind, _)| !IDENTIFYING.contains(kind) && !CHANGEABLE.contains(kind))
        {
            return Err(Failure::UnsupportedAttribute(kind));
        }
        // The rate that the mobile had asked for is not kept, so zero cannot bring it back.
        if let Some(kind) = [BANDWIDTH_MAX_UP, BANDWIDTH_MAX_DOWN]
            .into_iter()
            .find(|&kind| list.integer(kind) == Ok(Some(0)))
        {
            return Err(Failure::InvalidAttribute(kind));
        }
        list.integer(ACCT_INTERIM_INTERVAL).map_err(Failure::InvalidAttribute)?;
        Command::Change(accept::limits(list).map_err(Failure::InvalidAttribute)?)
    } else {
        // Some dictionaries make an integer of the indicator.
        let indicator = list.get(TEARDOWN_INDICATOR).and_then(<[u8]>::last);
        Command::Disconnect { teardown: indicator.is_some_and(|octet| octet & 1 == 1) }
    };
    let target = target(list).map_err(Failure::InvalidAttribute)?;
    let filter = accept::filter(list).filter(|_| request.code == Code::COA_REQUEST);
    if !target.names_any()
        || (command == Command::Change(SessionLimits::default()) && filter.is_none())
    {
        return Err(Failure::MissingAttribute);
    }
    Ok(CoaRequest { apns, target, command, filter })
}

fn target(list: &Attributes) -> Result<Target, Kind> {
    Ok(Target {
        session_id: list.read(ACCT_SESSION_ID, accept::text)?,
        charging_id: list.integer(CHARGING_ID)?.or(list.integer(NAS_PORT)?).map(ChargingId),
        imsi: list.read(IMSI, |value| accept::text(value)?.parse().ok())?,
        nsapi: list.read(NSAPI, |value| u8::from_str_radix(&accept::text(value)?, 16).ok())?,
        user_name: list.get(USER_NAME).map(Into::into),
        msisdn: list.read(CALLING_STATION_ID, accept::text)?,
        apn: list.read(CALLED_STATION_ID, accept::text)?,
        // TS 29.061 16.3.4: zero stands for an address that the server does not know.
        ipv4: list
            .fixed::<4, Ipv4Addr>(FRAMED_IP_ADDRESS)?
            .filter(|address| !address.is_unspecified()),
        ipv6: list
            .read(FRAMED_IPV6_PREFIX, accept::ipv6_prefix)?
            .or(list.fixed::<16, Ipv6Addr>(FRAMED_IPV6_ADDRESS)?.map(link_prefix))
            .filter(|prefix| !prefix.addr().is_unspecified()),
        interface_id: list.fixed::<8, _>(FRAMED_INTERFACE_ID)?.map(u64::from_be_bytes),
    })
}
