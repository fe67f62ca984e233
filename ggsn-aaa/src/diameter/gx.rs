//! The gateway's requests on Gx: TS 29.212 5.6.2, for GPRS with bearers that the mobile controls.

use std::net::IpAddr;

use ggsn_config::AaaSettings;
use ggsn_core::aaa::{
    DiameterSession, SessionAttributes,
    policy::{Bearer, Ccr, Operation, RuleReport, Trigger},
};
use ggsn_wire::{
    diameter::{Application, Avps, Command, Message, code::*, flag, flow},
    location::RatType,
    qos::Direction,
    tft::PacketFilter,
};

use super::nasreq::Cause;

/// The values of CC-Request-Type.
const INITIAL: u32 = 1;
const UPDATE: u32 = 2;
const TERMINATION: u32 = 3;

const E164: u32 = 0;
const IMSI: u32 = 1;
const IMEISV: u32 = 0;
const GPRS: u32 = 0;
const RELEASE_8: u32 = 1;
/// The values of Flow-Direction.
const DOWNLINK: u32 = 1;
const UPLINK: u32 = 2;

fn head(diameter_session: &DiameterSession, kind: u32, number: u32) -> Avps {
    let mut avps = Avps::of(SESSION_ID, [&diameter_session.id, DiameterSession::GX].concat());
    avps.put_some(DESTINATION_HOST, diameter_session.pcrf.as_ref().map(|pcrf| &*pcrf.host));
    avps.with_integer(CC_REQUEST_TYPE, kind).with_integer(CC_REQUEST_NUMBER, number)
}

fn put_addresses(avps: &mut Avps, attrs: &SessionAttributes) {
    avps.put_some(FRAMED_IP_ADDRESS, attrs.ipv4.map(|address| address.octets()));
    let prefix =
        attrs.ipv6_address().map(Into::into).or(attrs.ipv6_prefix()).or(attrs.delegated_prefix());
    avps.put_some(
        FRAMED_IPV6_PREFIX,
        prefix.map(|prefix| [&[0, prefix.prefix_len()][..], &prefix.network().octets()].concat()),
    );
}

/// Every request carries these AVPs, because some PCRFs find the session by them. Open5GS reads
/// only the first Subscription-Id.
fn put_subscriber(avps: &mut Avps, attrs: &SessionAttributes, settings: AaaSettings) {
    let identities = [
        (IMSI, attrs.subscriber().map(|imsi| imsi.to_string())),
        (E164, attrs.msisdn.filter(|_| settings.send_msisdn).map(|msisdn| msisdn.to_string())),
    ];
    for (kind, digits) in identities {
        let id = |digits| {
            Avps::default()
                .with_integer(SUBSCRIPTION_ID_TYPE, kind)
                .with(SUBSCRIPTION_ID_DATA, digits)
        };
        avps.put_some(SUBSCRIPTION_ID, digits.map(id));
    }
    avps.put(CALLED_STATION_ID, &*attrs.apn);
}

/// Adds the AVPs that only the CCR-Initial carries.
fn put_initial_attributes(avps: &mut Avps, attrs: &SessionAttributes) {
    let equipment = Avps::default().with_integer(USER_EQUIPMENT_INFO_TYPE, IMEISV);
    avps.put_some(
        USER_EQUIPMENT_INFO,
        attrs.imei.map(|imei| equipment.with(USER_EQUIPMENT_INFO_VALUE, imei.to_string())),
    );
    let features = Avps::default().with_integer(VENDOR_ID, TGPP).with_integer(FEATURE_LIST_ID, 1);
    avps.put(SUPPORTED_FEATURES, features.with_integer(FEATURE_LIST, RELEASE_8));
    avps.put_integer(NETWORK_REQUEST_SUPPORT, 0);
    avps.put_integer(IP_CAN_TYPE, GPRS);
    avps.put_address(CHARGING_ADDRESS, attrs.ggsn);
}

/// Adds the AVPs about the access network for which `has_changed` is true.
fn put_access_network(
    avps: &mut Avps,
    attrs: &SessionAttributes,
    has_changed: impl Fn(Trigger) -> bool,
) {
    let known = &attrs.access_network;
    match attrs.sgsn {
        _ if !has_changed(Trigger::Sgsn) => {}
        IpAddr::V4(address) => avps.put(SGSN_ADDRESS, address.octets()),
        IpAddr::V6(address) => avps.put(SGSN_IPV6_ADDRESS, address.octets()),
    }
    if let Some(RatType(radio)) = known.rat_type.filter(|_| has_changed(Trigger::Radio)) {
        // From the values of TS 29.060 7.7.50.
        let number =
            [1000u32, 1001, 0, 1002, 1003, 1004].get(usize::from(radio).wrapping_sub(1)).copied();
        avps.put_some(RAT_TYPE, number.map(u32::to_be_bytes));
        avps.put(TGPP_RAT_TYPE, [radio]);
    }
    avps.put_some(SGSN_MCC_MNC, known.mcc_mnc().filter(|_| has_changed(Trigger::Network)));
    avps.put_some(
        USER_LOCATION_INFO,
        known
            .location
            .as_ref()
            .filter(|_| has_changed(Trigger::Location))
            .map(|location| &location.0),
    );
    avps.put_some(
        MS_TIME_ZONE,
        known.time_zone.filter(|_| has_changed(Trigger::TimeZone)).map(|zone| zone.0),
    );
}

fn filter_information(
    PacketFilter { precedence, is_downlink, components, .. }: &PacketFilter,
) -> Avps {
    let mut avps = Avps::default().with_integer(PRECEDENCE, (*precedence).into());
    avps.put(TFT_FILTER, flow::format(components));
    avps.put_integer(FLOW_DIRECTION, if *is_downlink { DOWNLINK } else { UPLINK });
    avps.put_some(TOS_TRAFFIC_CLASS, components.tos);
    avps.put_some(
        SECURITY_PARAMETER_INDEX,
        components.spi.map(|halves| halves.map(u16::to_be_bytes).concat()),
    );
    avps.put_some(FLOW_LABEL, components.flow_label.map(|label| label.to_be_bytes()[1..].to_vec()));
    avps
}

fn put_bearer(
    avps: &mut Avps,
    attrs: &SessionAttributes,
    operation: Operation,
    Bearer { qos, filters, is_signalling }: &Bearer,
) {
    let mut requested = Avps::default().with_integer(QOS_CLASS, qos.qci().number());
    for (direction, [maximum, guaranteed]) in [
        (Direction::Uplink, [MAX_BANDWIDTH_UP, GUARANTEED_UP]),
        (Direction::Downlink, [MAX_BANDWIDTH_DOWN, GUARANTEED_DOWN]),
    ] {
        for (code, rate) in
            [(maximum, qos.maximum(direction)), (guaranteed, qos.guaranteed(direction))]
        {
            requested.put_some(code, rate.map(|rate| rate.kbit.saturating_mul(1000).to_be_bytes()));
        }
    }
    avps.put(QOS_INFORMATION, requested.with(BEARER_IDENTIFIER, [attrs.nsapi.value()]));
    filters.iter().for_each(|filter| avps.put(TFT_FILTER_INFORMATION, filter_information(filter)));
    if operation == Operation::Establishment {
        avps.put_integer(BEARER_USAGE, (*is_signalling).into());
        avps.put(
            CHARGING_IDENTIFIER,
            Avps::of(CHARGING_IDENTIFIER_VALUE, attrs.charging_id.0.to_be_bytes()),
        );
    }
}

pub fn reports(all: &[RuleReport]) -> Avps {
    all.iter().fold(
        Avps::default(),
        |avps, RuleReport { name, is_base_name, failure, is_active }| {
            let named = Avps::of(if *is_base_name { RULE_BASE_NAME } else { RULE_NAME }, name);
            avps.with(
                RULE_REPORT,
                named
                    .with_integer(RULE_STATUS, (!is_active).into())
                    .with_integer(RULE_FAILURE_CODE, *failure as u32),
            )
        },
    )
}

pub fn ccr(ccr: &Ccr, diameter_session: &DiameterSession, settings: AaaSettings) -> Message {
    let Ccr { attrs, operation, bearer, triggers, is_repeat, .. } = ccr;
    let is_initial = diameter_session.pcrf.is_none();
    let mut avps = head(
        diameter_session,
        if is_initial { INITIAL } else { UPDATE },
        diameter_session.pcrf.as_ref().map_or(0, |pcrf| pcrf.number),
    );
    put_subscriber(&mut avps, attrs, settings);
    if is_initial {
        put_initial_attributes(&mut avps, attrs);
    }
    if is_initial || triggers.has(Trigger::NewAddress) {
        put_addresses(&mut avps, attrs);
    }
    put_access_network(&mut avps, attrs, |trigger| is_initial || triggers.has(trigger));
    triggers.numbers().for_each(|number| avps.put_integer(EVENT_TRIGGER, number));
    if let Some((nsapi, operation)) = *operation {
        avps.put(BEARER_IDENTIFIER, [nsapi.value()]);
        avps.put_integer(BEARER_OPERATION, operation as u32);
        bearer.iter().for_each(|bearer| put_bearer(&mut avps, attrs, operation, bearer));
    }
    avps.append(&reports(&ccr.reports));
    let mut request = Message::request(Command::CREDIT_CONTROL, Application::GX, avps);
    request.flags |= if *is_repeat { flag::RETRANSMITTED } else { 0 };
    request
}

pub fn termination(
    attrs: &SessionAttributes,
    diameter_session: &DiameterSession,
    cause: Cause,
    settings: AaaSettings,
) -> Message {
    let last = diameter_session.pcrf.as_ref().map_or(0, |pcrf| pcrf.number);
    let mut avps = head(diameter_session, TERMINATION, last.wrapping_add(1))
        .with_integer(TERMINATION_CAUSE, cause as u32);
    put_subscriber(&mut avps, attrs, settings);
    put_addresses(&mut avps, attrs);
    put_access_network(&mut avps, attrs, |trigger| {
        matches!(trigger, Trigger::Location | Trigger::TimeZone)
    });
    Message::request(Command::CREDIT_CONTROL, Application::GX, avps)
}
