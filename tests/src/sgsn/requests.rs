//! The requests of an SGSN.

use std::{
    net::IpAddr,
    sync::atomic::{AtomicU16, Ordering::Relaxed},
};

use super::Context;
use crate::gtp::{self, Message, ie};

/// PDP type numbers.
pub const IPV4: u8 = 0x21;
pub const IPV6: u8 = 0x57;
pub const IPV4V6: u8 = 0x8d;

/// A Release 99 profile that asks for no particular bit rate.
pub const QOS: [u8; 12] = [0x02, 0x0b, 0x92, 0x1f, 0x73, 0x96, 0x00, 0x00, 0x74, 0xfb, 0xff, 0xff];
pub const NSAPI: u8 = 5;

/// The IMSI of subscriber `n`.
pub fn imsi(n: u32) -> String {
    format!("00101{n:010}")
}

pub fn tid(imsi: &str, nsapi: u8) -> [u8; 8] {
    gtp::packed(&format!("{imsi:f<15}{nsapi:x}"), 8).try_into().expect("eight octets")
}

/// Writes requests, and needs no lab.
pub struct Requests {
    pub address: IpAddr,
    sequence: AtomicU16,
}

impl Requests {
    pub fn new(address: impl Into<IpAddr>) -> Self {
        Self { address: address.into(), sequence: 1.into() }
    }

    /// A message with the next sequence number.
    pub fn message(&self, version: u8, kind: u8) -> Message {
        Message { sequence: self.sequence.fetch_add(1, Relaxed), ..Message::new(version, kind) }
    }

    /// Adds the SGSN's end of a context: `data` for G-PDUs, and `data + 1` for signalling.
    fn with_own_end(&self, message: Message, data: u32) -> Message {
        let label =
            |value: u32| value.to_be_bytes()[if message.version == 0 { 2 } else { 0 }..].to_vec();
        let (data, control) = (label(data), label(data + 1));
        let message = match message.version {
            0 => message.and(ie::QOS_V0, &QOS[1..4]),
            _ => message.and(ie::QOS, QOS),
        };
        let address = gtp::address(self.address);
        (message.and(ie::DATA, data).and(ie::CONTROL, control))
            .and(ie::GSN_ADDRESS, address.clone())
            .and(ie::GSN_ADDRESS, address)
    }

    /// A Create PDP Context Request for subscriber `n` on the APN `internet`.
    pub fn create_request(&self, version: u8, n: u32, pdp_type: u8) -> Message {
        let mut request = (self.with_own_end(self.message(version, gtp::CREATE), 0x100 + 2 * n))
            .and(ie::RECOVERY, [1])
            .and(ie::SELECTION_MODE, [0xfc])
            .and(ie::END_USER_ADDRESS, [0xf1, pdp_type])
            .and(ie::APN, gtp::apn("internet"))
            .and(ie::MSISDN, [&[0x91][..], &gtp::packed(&format!("1555{n:07}"), 6)].concat());
        if version == 0 {
            request.tid = tid(&imsi(n), NSAPI);
            return request;
        }
        request
            .and(ie::IMSI, gtp::packed(&imsi(n), 8))
            .and(ie::NSAPI, [NSAPI])
            .and(ie::COMMON_FLAGS, [0x80])
    }

    /// The same for PDP type PPP.
    pub fn ppp_request(&self, version: u8, n: u32) -> Message {
        self.create_request(version, n, IPV4).with(ie::END_USER_ADDRESS, [0xf0, 1])
    }

    /// A message about `context`, in its version.
    pub fn about(&self, context: &Context, kind: u8) -> Message {
        let message =
            Message { label: context.ggsn_control, ..self.message(context.version, kind) };
        match context.version {
            0 => Message { tid: context.tid, ..message },
            _ => message.and(ie::NSAPI, [context.nsapi]),
        }
    }

    /// A Create PDP Context Request for a secondary context, with any `tft` in hexadecimal.
    pub fn secondary_request(&self, linked: &Context, nsapi: u8, tft: &str) -> Message {
        let request = self.with_own_end(
            self.about(linked, gtp::CREATE),
            linked.own_data + (u32::from(nsapi) << 24),
        );
        let request =
            request.without(ie::CONTROL).with(ie::NSAPI, [nsapi]).and(ie::NSAPI, [linked.nsapi]);
        if tft.is_empty() { request } else { request.and(ie::TFT, gtp::octets(tft)) }
    }

    /// An Update PDP Context Request that brings `context` to this SGSN, with the label `data`.
    pub fn update_request(&self, context: &Context, data: u32) -> Message {
        self.with_own_end(self.about(context, gtp::UPDATE), data)
    }

    /// The Update with which osmo-sgsn 1.13 hands the downlink to an RNC, the end of `context`. Its last two
    /// elements are out of order.
    pub fn radio_bearer_request(&self, context: &Context) -> Message {
        let mut request = (self.update_request(context, context.own_data).without(ie::CONTROL))
            .with(ie::GSN_ADDRESS, gtp::address(self.address))
            .and(ie::GSN_ADDRESS, gtp::address(context.own_address));
        request.elements.extend([(ie::DIRECT_TUNNEL, vec![1]), (ie::RAT_TYPE, vec![1])]);
        request
    }

    pub fn delete_request(&self, context: &Context) -> Message {
        let request = self.about(context, gtp::DELETE);
        if context.version == 0 { request } else { request.and(ie::TEARDOWN, [0xff]) }
    }
}
