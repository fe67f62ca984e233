//! The attributes of the gateway's requests: TS 29.061 16.4, tables 1 and 3 to 8.

use ggsn_config::{Plmn, RadiusConfig, Role};
use ggsn_core::aaa::{AuthRequest, Report, Status};
use ggsn_wire::{
    credentials::Proof,
    radius::{Attributes, kind::*},
};
use jiff::Timestamp;

use crate::attributes::{
    common_attributes, put_accounting_attributes, put_addresses, put_initial_attributes,
};

pub const STOP: u32 = 2;
pub const ON: u32 = 7;
const OFF: u32 = 8;

/// The attributes of an Access-Request, without the password, which is hidden separately for each
/// server.
pub fn access(auth_request: &AuthRequest, radius: &RadiusConfig, plmns: &[Plmn]) -> Attributes {
    let mut list = common_attributes(&auth_request.attrs, radius.aaa(), plmns);
    list.put_some(FRAMED_IP_NETMASK, auth_request.attrs.ipv4.map(|_| [255; 4]));
    put_initial_attributes(&mut list, &auth_request.attrs);
    list.put_some(STATE, auth_request.state.as_ref().and_then(|round| round.state.as_ref()));
    if let Proof::Chap { identifier, challenge, response } = &auth_request.proof {
        list.put(CHAP_PASSWORD, [&[*identifier][..], response].concat());
        list.put(CHAP_CHALLENGE, challenge);
    }
    list
}

fn put_status(list: &mut Attributes, status: u32, time: Timestamp) {
    list.put_integer(ACCT_STATUS_TYPE, status);
    list.put_integer(EVENT_TIMESTAMP, time.as_second() as u32);
}

/// `None` if the servers of `role` do not get this kind of report.
pub fn accounting(
    report: &Report,
    role: Role,
    radius: &RadiusConfig,
    plmns: &[Plmn],
) -> Option<Attributes> {
    let Report { status, attrs, time, duration, volumes, .. } = report;
    let code = match (status, role) {
        (Status::Start, _) => 1,
        (Status::Stop { .. }, _) => STOP,
        (Status::Interim, Role::Presence) => return None,
        (Status::Interim, _) => 3,
    };
    let mut list = Attributes::default();
    put_status(&mut list, code, *time);
    if let Status::Stop { is_last: true, .. } = status {
        list.put(SESSION_STOP_INDICATOR, [0xff]);
    }
    if role == Role::Presence {
        // TS 29.061 18.2.
        put_addresses(&mut list, attrs);
        list.put(CALLED_STATION_ID, &*attrs.apn);
        list.put_some(CALLING_STATION_ID, attrs.msisdn.map(|msisdn| msisdn.to_string()));
        list.put(ACCT_SESSION_ID, attrs.session_id());
        return Some(list);
    }

    list.append(&common_attributes(attrs, radius.aaa(), plmns));
    put_accounting_attributes(&mut list, attrs, radius.aaa());
    list.put_integer(ACCT_AUTHENTIC, if attrs.is_authenticated() { 1 } else { 2 });
    match status {
        Status::Start => {
            put_initial_attributes(&mut list, attrs);
            return Some(list);
        }
        Status::Interim => {}
        Status::Stop { cause, .. } => list.put_integer(ACCT_TERMINATE_CAUSE, *cause as u32),
    }
    list.put_integer(ACCT_SESSION_TIME, duration.as_secs() as u32);
    for (volume, [octets, gigawords, packets]) in [
        (volumes.uplink, [ACCT_INPUT_OCTETS, ACCT_INPUT_GIGAWORDS, ACCT_INPUT_PACKETS]),
        (volumes.downlink, [ACCT_OUTPUT_OCTETS, ACCT_OUTPUT_GIGAWORDS, ACCT_OUTPUT_PACKETS]),
    ] {
        list.put_integer(octets, volume.octets as u32);
        list.put_integer(gigawords, (volume.octets >> 32) as u32);
        // RADIUS has no upper half for packets, so they wrap.
        list.put_integer(packets, volume.packets as u32);
    }
    Some(list)
}

/// Accounting-On or Accounting-Off. RFC 2866 wants a session ID even in these.
pub fn on_off(is_on: bool, apn: &str, time: Timestamp) -> Attributes {
    let mut list = Attributes::default();
    put_status(&mut list, if is_on { ON } else { OFF }, time);
    list.put(CALLED_STATION_ID, apn);
    list.put(ACCT_SESSION_ID, format!("{:016X}", time.as_millisecond()));
    list
}
