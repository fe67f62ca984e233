//! The requests of a BM-SC: RAR (TS 29.061 17.6.5) and ASR (17.6.7).

use std::{net::IpAddr, time::Instant};

use ggsn_common::ids::Version;
use ggsn_core::mbms::{
    Delivery,
    gmb::{Acceptance, GmbSession, Rejection, ServerRequest, ServerRequestKind, SessionRequest},
};
use ggsn_wire::{
    diameter::{
        Application, AvpError, Avps, Command, Message, ResultCode, code::*, flag, is_identity,
    },
    gtp::mbms::{Coverage, ServiceArea, ServiceType, SessionDuration, Tmgi},
    identity::Imsi,
    qos::QosProfile,
};
use tracing::warn;

use crate::diameter::{ConnectionId, Diameter, server_requests::Handled};

/// The values of MBMS-StartStop-Indication.
const START: u32 = 0;
const STOP: u32 = 1;
const UPDATE: u32 = 2;
/// The values of MBMS-User-Data-Mode-Indication.
const UNICAST: u32 = 0;
const MULTICAST: u32 = 1;
const MAX_SESSION_ID: usize = 512;

/// Whether a message is for [`Diameter::handle_gmb_request`]. Some servers have the base application in the header
/// of an ASR.
pub fn is_gmb_request(octets: &[u8]) -> bool {
    let is_gmb = |request: Message| {
        request.application == Application::GMB
            || (request.command == Command::ABORT
                && request.avps.integers(AUTH_APPLICATION_ID).any(|id| id == Application::GMB.0))
    };
    octets.get(4).is_some_and(|flags| flags & flag::REQUEST != 0)
        && Message::decode(octets).is_ok_and(is_gmb)
}

/// The value of the AVP `code`, if there is one. It is malformed if `decode` returns `None`.
fn read<T>(
    avps: &Avps,
    code: Code,
    decode: impl FnOnce(&[u8]) -> Option<T>,
) -> Result<Option<T>, AvpError> {
    avps.get(code).map(|value| decode(value).ok_or(AvpError::Value(code))).transpose()
}

fn choice<T: Copy>(avps: &Avps, code: Code, values: &[T]) -> Result<Option<T>, AvpError> {
    read(avps, code, |value| {
        values.get(u32::from_be_bytes(value.try_into().ok()?) as usize).copied()
    })
}

/// The addresses in the AVPs for IPv4 and for IPv6.
fn addresses(avps: &Avps, [ipv4, ipv6]: [Code; 2]) -> Result<Vec<IpAddr>, AvpError> {
    let v4 = avps.all(ipv4).map(|value| {
        <[u8; 4]>::try_from(value).map(IpAddr::from).map_err(|_| AvpError::Value(ipv4))
    });
    let v6 = avps.all(ipv6).map(|value| {
        <[u8; 16]>::try_from(value).map(IpAddr::from).map_err(|_| AvpError::Value(ipv6))
    });
    v4.chain(v6).collect()
}

fn group(avps: &Avps) -> Result<Option<IpAddr>, AvpError> {
    let interface = avps.fixed::<8>(FRAMED_INTERFACE_ID)?;
    let ipv6 = read(avps, FRAMED_IPV6_PREFIX, |value| {
        let (mut octets, prefix) = ([0; 16], value.get(2..)?);
        octets.get_mut(..prefix.len())?.copy_from_slice(prefix);
        interface.iter().for_each(|interface| octets[8..].copy_from_slice(interface));
        Some(IpAddr::from(octets))
    })?;
    Ok(avps.fixed::<4>(FRAMED_IP_ADDRESS)?.map(IpAddr::from).or(ipv6))
}

/// The AVP is a UTF8String whose contents are given as octets, so they are taken as they are or in hexadecimal. The
/// first octet is a priority from 1 to 3, which is no hexadecimal digit.
fn qos(value: &[u8]) -> Option<QosProfile> {
    QosProfile::decode(hex::decode(value).as_deref().unwrap_or(value), Version::V1)
}

fn session_request(avps: &Avps) -> Result<Box<SessionRequest>, AvpError> {
    let octet = |code| Ok::<_, AvpError>(avps.fixed::<1>(code)?.map(|[octet]| octet));
    let has_multicast = choice(avps, USER_DATA_MODE, &[false, true])? == Some(true);
    let sources = addresses(avps, [SSM_ADDRESS, SSM_IPV6_ADDRESS])?;
    if let Some(source) = sources.iter().find(|&&source| !ggsn_config::is_host(source)) {
        return Err(AvpError::Value(if source.is_ipv4() { SSM_ADDRESS } else { SSM_IPV6_ADDRESS }));
    }
    let repetition = octet(SESSION_REPETITION_NUMBER)?.unwrap_or(0);
    Ok(Box::new(SessionRequest {
        apn: read(avps, CALLED_STATION_ID, |value| str::from_utf8(value).ok()?.parse().ok())?,
        group: group(avps)?,
        kind: choice(avps, MBMS_SERVICE_TYPE, &[ServiceType::Multicast, ServiceType::Broadcast])?,
        tmgi: avps.fixed(TMGI)?.map(Tmgi),
        qos: read(avps, REQUIRED_QOS, qos)?,
        service_area: read(avps, SERVICE_AREA, ServiceArea::decode)?,
        duration: read(avps, SESSION_DURATION, SessionDuration::decode)?,
        coverage: choice(
            avps,
            INDICATOR_2G_3G,
            &[Coverage::Only2g, Coverage::Only3g, Coverage::Both],
        )?,
        is_counted: choice(avps, COUNTING_INFORMATION, &[false, true])? == Some(true),
        identity: octet(SESSION_IDENTITY)?.map(|identity| [identity, repetition]),
        time_to_data_transfer: octet(TIME_TO_DATA_TRANSFER)?,
        sgsns: addresses(avps, [SGSN_ADDRESS, SGSN_IPV6_ADDRESS])?,
        sources: if has_multicast { sources } else { Vec::new() },
    }))
}

fn server_request(request: &Message, local: Option<IpAddr>) -> Result<ServerRequest, AvpError> {
    let avps = &request.avps;
    avps.check()?;
    let text = |code, is_valid: fn(&str) -> bool| {
        let value = read(avps, code, |value| {
            str::from_utf8(value).ok().filter(|text| is_valid(text)).map(Box::<str>::from)
        });
        value?.ok_or(AvpError::Missing(code))
    };
    let session = GmbSession {
        id: text(SESSION_ID, |id| (1..=MAX_SESSION_ID).contains(&id.len()))?.into(),
        realm: text(ORIGIN_REALM, is_identity)?,
        host: Some(text(ORIGIN_HOST, is_identity)?),
    };
    let kind = match avps.integer(START_STOP_INDICATION)? {
        _ if request.command == Command::ABORT => ServerRequestKind::Abort,
        Some(START) => ServerRequestKind::Start(session_request(avps)?),
        Some(STOP) => ServerRequestKind::Stop,
        Some(UPDATE) => ServerRequestKind::Update(session_request(avps)?),
        Some(_) => return Err(AvpError::Value(START_STOP_INDICATION)),
        None => return Err(AvpError::Missing(START_STOP_INDICATION)),
    };
    Ok(ServerRequest { session, local, kind })
}

fn put_delivery(avps: &mut Avps, delivery: &Delivery) {
    let Delivery::Unicast { local } = delivery else {
        return avps.put_integer(USER_DATA_MODE, MULTICAST);
    };
    for address in local {
        match address {
            IpAddr::V4(address) => avps.put(MBMS_GGSN_ADDRESS, address.octets()),
            IpAddr::V6(address) => avps.put(MBMS_GGSN_IPV6_ADDRESS, address.octets()),
        }
    }
    avps.put_integer(USER_DATA_MODE, UNICAST);
}

/// Why a request is not carried out.
struct Refusal {
    result: ResultCode,
    name: Handled,
    failed: Option<Code>,
    reason: String,
}

impl Refusal {
    fn new(result: ResultCode, name: Handled, reason: impl ToString) -> Self {
        Self { result, name, failed: None, reason: reason.to_string() }
    }

    fn of_avp(error: AvpError) -> Self {
        let result = if error == AvpError::Value(SERVICE_AREA) {
            ResultCode::SERVICE_AREA
        } else {
            error.result_code()
        };
        Self { failed: error.failed_avp(), ..Self::new(result, Handled::Malformed, error) }
    }

    fn of_gateway(rejection: Rejection, indication: Option<u32>) -> Self {
        let (result, name, failed) = match rejection {
            Rejection::UnknownSession => {
                (ResultCode::UNKNOWN_SESSION, Handled::UnknownSession, None)
            }
            Rejection::Missing(code) if indication == Some(START) => {
                (ResultCode::START_INDICATION, Handled::Malformed, Some(code))
            }
            Rejection::Missing(code) => (ResultCode::MISSING_AVP, Handled::Malformed, Some(code)),
            Rejection::NotStarted if indication == Some(STOP) => {
                (ResultCode::STOP_INDICATION, Handled::Refused, None)
            }
            Rejection::UnknownService(_) => {
                (ResultCode::UNKNOWN_MBMS_SERVICE, Handled::Refused, None)
            }
            Rejection::OutOfResources(_) => (ResultCode::OUT_OF_RESOURCES, Handled::Refused, None),
            Rejection::NoSgsn(_) => {
                (ResultCode::INVALID_VALUE, Handled::Refused, Some(SGSN_ADDRESS))
            }
            Rejection::NotStarted | Rejection::Conflict(_) => {
                (ResultCode::UNABLE_TO_COMPLY, Handled::Refused, None)
            }
        };
        Self { failed, ..Self::new(result, name, rejection) }
    }
}

/// RFC 6733 7.5: a failed AVP is shown with zeros of the least length that its value may have.
fn failed_avp(code: Code) -> Avps {
    let len = match code {
        SESSION_IDENTITY | SESSION_REPETITION_NUMBER | TIME_TO_DATA_TRANSFER => 1,
        SERVICE_AREA | SESSION_DURATION => 3,
        TMGI => 6,
        FRAMED_INTERFACE_ID => 8,
        SGSN_IPV6_ADDRESS | SSM_IPV6_ADDRESS => 16,
        _ => 4,
    };
    Avps::of(code, vec![0; len])
}

impl Diameter {
    /// Answers a message for which [`is_gmb_request`] holds. Returns the subscriber that it is about.
    pub fn handle_gmb_request(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        octets: &[u8],
        handle: impl FnOnce(ServerRequest) -> Result<Acceptance, Rejection>,
    ) -> Option<Imsi> {
        let node = self.node.as_mut()?;
        let request = node.handle_message(now, connection, Message::decode(octets).ok()?)?;
        let (indication, mut more) =
            (request.avps.integers(START_STOP_INDICATION).next(), Avps::default());
        let handled = match request.command {
            _ if request
                .avps
                .get(DESTINATION_HOST)
                .is_some_and(|host| !node.settings().origin_host.is(host)) =>
            {
                Err(Refusal::new(
                    ResultCode::UNABLE_TO_DELIVER,
                    Handled::Misdirected,
                    "it is for another host",
                ))
            }
            Command::ABORT | Command::RE_AUTH => {
                let local =
                    node.peer_on(connection).and_then(|index| node.peers[index].local_address);
                let read = server_request(&request, local).map_err(Refusal::of_avp);
                read.and_then(|read| {
                    handle(read).map_err(|rejection| Refusal::of_gateway(rejection, indication))
                })
            }
            _ => Err(Refusal::new(
                ResultCode::COMMAND_UNSUPPORTED,
                Handled::Unsupported,
                "a BM-SC does not send it",
            )),
        };
        more.put_some(
            START_STOP_INDICATION,
            indication.filter(|&value| value <= UPDATE).map(u32::to_be_bytes),
        );
        let (result, name, subscriber) = match handled {
            Ok(Acceptance { subscriber, delivery }) => {
                delivery.iter().for_each(|delivery| put_delivery(&mut more, delivery));
                let name = if request.command == Command::ABORT {
                    Handled::Aborted
                } else {
                    Handled::Applied
                };
                (ResultCode::SUCCESS, name, subscriber)
            }
            Err(Refusal { result, name, failed, reason }) => {
                self.log.log(now, |suppressed| {
                    warn!(
                        result = result.0,
                        suppressed,
                        "refused the BM-SC's {}: {reason}",
                        request.name()
                    );
                });
                more.put(ERROR_MESSAGE, reason);
                more.put_some(FAILED_AVP, failed.map(failed_avp));
                (result, name, None)
            }
        };
        *self.server_requests.entry(name.into()).or_default() += 1;
        node.answer((connection, &request), result, &more, subscriber);
        subscriber
    }
}
