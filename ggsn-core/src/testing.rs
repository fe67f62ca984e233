//! Sessions for the tests of the parts, made without a front end.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use ggsn_common::{
    ids::{ApnId, Slot, Teid, TunnelId},
    layout::Geometry,
    police::BitRate,
};
use ggsn_config::Config;
use ggsn_wire::{
    identity::Nsapi,
    location::AccessNetworkInfo,
    qos::{QosValues, TrafficClass},
    tft::Tft,
};
use rand::{SeedableRng, rngs::StdRng};

use crate::{
    aaa::{Authority, Authorization, DiameterSession, SessionAttributes},
    access::Access,
    boot::Boot,
    event::Event,
    lifecycle::{BearerRequest, NewBearer, NewSession, SessionManager},
    output::{Action, Meters},
    qos::Qos,
    resources::AddressRequest,
    session::{Assigned, BearerKey, MobileIdentity, SessionId},
    transport::{ControlEndpoint, ControlProtocol, UserEndpoint},
};

pub const PEER: ControlEndpoint = ControlEndpoint {
    protocol: ControlProtocol::GtpV1,
    address: IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)),
    tunnel_id: 77,
};

/// What the meter of every bearer reads.
impl Meters for u64 {
    fn packets(&self, _: Slot) -> u64 {
        *self
    }
}

pub fn rng() -> StdRng {
    StdRng::seed_from_u64(1)
}

/// The arguments are those of [`Config::example_with`].
pub fn manager(top: &str, more: &str) -> SessionManager {
    let config = Config::example_with(top, more);
    let boot = Boot::example(Geometry::new(config.max_contexts));
    SessionManager::new(config.into(), &boot, &mut rng())
}

pub fn identity(n: u32) -> MobileIdentity {
    MobileIdentity {
        imsi: format!("00101{n:010}").parse().unwrap(),
        is_anonymous: false,
        msisdn: None,
        imei: None,
    }
}

pub fn kbit(kbit: u32) -> Option<BitRate> {
    Some(BitRate { kbit })
}

/// Interactive, with the highest priority and 10 Mbit/s each way. It has no profile.
pub fn qos() -> Qos {
    let (class, maximum) = (TrafficClass::Interactive, [kbit(10_000); 2]);
    QosValues {
        class,
        handling_priority: 1,
        maximum,
        guaranteed: [None; 2],
        delivery_order: false,
        signalling_indication: false,
        is_speech: false,
    }
    .into()
}

pub fn bearer_request(nsapi: u8) -> BearerRequest {
    let peer = UserEndpoint {
        address: PEER.address,
        tunnel_id: TunnelId::V1(Teid(nsapi.into())),
        is_direct: false,
    };
    BearerRequest { nsapi: Nsapi::from_octet(nsapi), peer, qos: qos(), is_signalling: false }
}

/// An IPv4 session of subscriber `n` on the first APN, with NSAPI 5. Its activation has had no answer.
pub fn establish(now: Instant, sessions: &mut SessionManager, n: u32) -> BearerKey {
    let (identity, apn, given, charging_id) =
        (identity(n), ApnId(0), Authorization::default(), sessions.new_charging_id());
    let request = AddressRequest { is_dual: false, ..AddressRequest::any(identity.subscriber()) };
    let (allocation, _) =
        sessions.allocate(apn, request, &given, Assigned::default(), &[]).unwrap();
    let bearer = NewBearer { charging_id, request: bearer_request(5), filters: Vec::new() };
    let config = sessions.config();
    let attrs = config.keeps_attributes(apn).then(|| {
        let diameter = config
            .apn(apn)
            .diameter
            .as_ref()
            .map(|settings| DiameterSession::new("host", 1, charging_id, settings.uses()));
        let bare = SessionAttributes::bare(
            "internet",
            (identity.imsi, bearer.request.nsapi),
            charging_id,
            [192, 0, 2, 1].into(),
        );
        SessionAttributes {
            authority: diameter
                .map_or(Authority::Gateway, |diameter| Authority::Diameter(diameter.into())),
            ..bare
        }
    });
    sessions
        .establish(
            now,
            NewSession {
                identity,
                apn,
                access: Access::Ip,
                peer: PEER,
                attrs,
                given,
                allocation,
                bearer,
            },
        )
        .unwrap()
}

/// A dedicated bearer for UDP, with a filter whose precedence is its `nsapi`.
pub fn add_bearer(
    now: Instant,
    sessions: &mut SessionManager,
    id: SessionId,
    nsapi: u8,
) -> BearerKey {
    let Ok(Tft::Create(filters)) = Tft::decode(&[0x21, 1, nsapi, 2, 0x30, 17]) else {
        panic!("it is a TFT")
    };
    let new = NewBearer {
        charging_id: sessions.new_charging_id(),
        request: bearer_request(nsapi),
        filters,
    };
    sessions.add_bearer(now, id, PEER, AccessNetworkInfo::default(), new).unwrap()
}

pub fn actions(sessions: &mut SessionManager) -> Vec<Action> {
    std::iter::from_fn(|| sessions.out().poll_action()).collect()
}

pub fn events(sessions: &mut SessionManager) -> Vec<Event> {
    std::iter::from_fn(|| sessions.out().poll_event()).collect()
}

/// The name of each one's variant.
pub fn names(all: &[impl fmt::Debug]) -> Vec<String> {
    all.iter()
        .map(|one| format!("{one:?}").chars().take_while(char::is_ascii_alphanumeric).collect())
        .collect()
}
