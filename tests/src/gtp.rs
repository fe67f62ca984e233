//! GTP as the simulated SGSN writes and reads it. A message is a plain list of elements, so that a
//! test can make it wrong in any way.

use std::net::IpAddr;

pub const ECHO: u8 = 1;
pub const CREATE: u8 = 16;
pub const UPDATE: u8 = 18;
pub const DELETE: u8 = 20;
pub const CREATE_AA: u8 = 22;
pub const DELETE_AA: u8 = 24;
pub const ERROR_INDICATION: u8 = 26;
pub const PDU_NOTIFICATION: u8 = 27;
pub const PDU_NOTIFICATION_REJECT: u8 = 29;
pub const SUPPORTED_EXTENSIONS: u8 = 31;
pub const SEND_ROUTEING_INFORMATION: u8 = 32;
pub const FAILURE_REPORT: u8 = 34;
pub const NOTE_MS_PRESENT: u8 = 36;
pub const MBMS_NOTIFICATION: u8 = 96;
pub const MBMS_NOTIFICATION_REJECT: u8 = 98;
pub const CREATE_MBMS: u8 = 100;
pub const UPDATE_MBMS: u8 = 102;
pub const DELETE_MBMS: u8 = 104;
pub const MBMS_REGISTRATION: u8 = 112;
pub const MBMS_DE_REGISTRATION: u8 = 114;
pub const SESSION_START: u8 = 116;
pub const SESSION_STOP: u8 = 118;
pub const SESSION_UPDATE: u8 = 120;
pub const G_PDU: u8 = 255;

pub mod ie {
    pub const CAUSE: u8 = 1;
    pub const IMSI: u8 = 2;
    pub const ROUTEING_AREA: u8 = 3;
    pub const QOS_V0: u8 = 6;
    pub const REORDERING: u8 = 8;
    pub const MAP_CAUSE: u8 = 11;
    pub const RECOVERY: u8 = 14;
    pub const SELECTION_MODE: u8 = 15;
    pub const DATA: u8 = 16;
    pub const CONTROL: u8 = 17;
    pub const TEARDOWN: u8 = 19;
    pub const NSAPI: u8 = 20;
    pub const CHARGING_CHARACTERISTICS: u8 = 26;
    pub const CHARGING_ID: u8 = 127;
    pub const END_USER_ADDRESS: u8 = 128;
    pub const APN: u8 = 131;
    pub const PCO: u8 = 132;
    pub const GSN_ADDRESS: u8 = 133;
    pub const MSISDN: u8 = 134;
    pub const QOS: u8 = 135;
    pub const TFT: u8 = 137;
    pub const EXTENSION_TYPES: u8 = 141;
    pub const COMMON_FLAGS: u8 = 148;
    pub const RAT_TYPE: u8 = 151;
    pub const LOCATION: u8 = 152;
    pub const TIME_ZONE: u8 = 153;
    pub const IMEI: u8 = 154;
    pub const CAMEL: u8 = 155;
    pub const TMGI: u8 = 157;
    pub const SERVICE_AREA: u8 = 160;
    pub const ENHANCED_NSAPI: u8 = 167;
    pub const SESSION_DURATION: u8 = 168;
    pub const MBMS_TRACE_INFO: u8 = 169;
    pub const BEARER_CAPABILITIES: u8 = 177;
    pub const DIRECT_TUNNEL: u8 = 182;
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub version: u8,
    pub kind: u8,
    pub sequence: u16,
    /// The TEID, or the flow label.
    pub label: u32,
    pub tid: [u8; 8],
    pub elements: Vec<(u8, Vec<u8>)>,
    /// What follows the elements: in a G-PDU, the user's packet.
    pub payload: Vec<u8>,
}

impl Message {
    pub fn new(version: u8, kind: u8) -> Self {
        Self { version, kind, ..Self::default() }
    }

    /// The response to this request: with `cause`, or for Echo with that as its restart counter.
    pub fn answer(&self, cause: u8) -> Self {
        let header = Self {
            sequence: self.sequence,
            tid: self.tid,
            ..Self::new(self.version, self.kind + 1)
        };
        header.and(if self.kind == ECHO { ie::RECOVERY } else { ie::CAUSE }, [cause])
    }

    /// The last GSN Address: where there are two, that for user traffic.
    pub fn user_address(&self) -> Option<IpAddr> {
        let (_, value) =
            self.elements.iter().filter(|(kind, _)| *kind == ie::GSN_ADDRESS).take(2).last()?;
        <[u8; 4]>::try_from(&value[..])
            .map(IpAddr::from)
            .or(<[u8; 16]>::try_from(&value[..]).map(IpAddr::from))
            .ok()
    }

    /// Adds an element, after those of its type and lower ones.
    pub fn and(mut self, kind: u8, value: impl Into<Vec<u8>>) -> Self {
        let position = self.elements.partition_point(|(other, _)| *other <= kind);
        self.elements.insert(position, (kind, value.into()));
        self
    }

    pub fn without(mut self, kind: u8) -> Self {
        self.elements.retain(|(other, _)| *other != kind);
        self
    }

    /// Sets an element.
    pub fn with(self, kind: u8, value: impl Into<Vec<u8>>) -> Self {
        self.without(kind).and(kind, value)
    }

    pub fn get(&self, kind: u8) -> Option<&[u8]> {
        self.elements.iter().find(|(other, _)| *other == kind).map(|(_, value)| &value[..])
    }

    pub fn number(&self, kind: u8) -> Option<u32> {
        Some(self.get(kind)?.iter().fold(0, |number, &octet| number << 8 | u32::from(octet)))
    }

    pub fn cause(&self) -> u8 {
        self.get(ie::CAUSE).expect("no Cause")[0]
    }

    pub fn types(&self) -> Vec<u8> {
        self.elements.iter().map(|(kind, _)| *kind).collect()
    }

    /// A GTPv1 G-PDU has no optional fields; all other GTPv1 messages have a sequence number.
    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        for (kind, value) in &self.elements {
            body.push(*kind);
            if *kind >= 128 {
                body.extend((value.len() as u16).to_be_bytes());
            }
            body.extend(value);
        }
        body.extend(&self.payload);
        let sequence = self.sequence.to_be_bytes();
        match (self.version, self.kind) {
            (0, _) => {
                let (len, flow) =
                    ((body.len() as u16).to_be_bytes(), (self.label as u16).to_be_bytes());
                [&[0x1e, self.kind][..], &len, &sequence, &flow, &[0xff; 4], &self.tid, &body]
                    .concat()
            }
            (_, G_PDU) => v1(0x30, G_PDU, self.label, &body),
            _ => v1(0x32, self.kind, self.label, &[&sequence[..], &[0, 0], &body].concat()),
        }
    }

    /// Reads what a GGSN sends, and panics at anything wrong.
    pub fn decode(octets: &[u8]) -> Self {
        let word = |at: usize| u16::from_be_bytes([octets[at], octets[at + 1]]);
        let mut message = Self::new(octets[0] >> 5, octets[1]);
        let fixed = if message.version == 0 { 20 } else { 8 };
        assert_eq!(usize::from(word(2)), octets.len() - fixed, "the length of {octets:02x?}");
        let mut body = &octets[fixed..];
        if message.version == 0 {
            (message.sequence, message.label) = (word(4), word(6).into());
            message.tid.copy_from_slice(&octets[12..20]);
        } else {
            message.label = u32::from(word(4)) << 16 | u32::from(word(6));
            if octets[0] & 7 != 0 {
                (message.sequence, body) = (word(8), &body[4..]);
            }
        }
        while let ([kind, rest @ ..], false) = (body, message.kind == G_PDU) {
            let (len, rest) = match (*kind, message.version) {
                (ie::EXTENSION_TYPES, _) => (usize::from(rest[0]), &rest[1..]),
                (128.., _) => (usize::from(u16::from_be_bytes([rest[0], rest[1]])), &rest[2..]),
                (ie::IMSI, _) => (8, rest),
                (ie::QOS_V0, 0) => (3, rest),
                (ie::DATA | ie::CONTROL, 0) => (2, rest),
                (ie::DATA | ie::CONTROL | ie::CHARGING_ID, _) => (4, rest),
                _ => (1, rest),
            };
            message.elements.push((*kind, rest[..len].to_vec()));
            body = &rest[len..];
        }
        message.payload = body.to_vec();
        message
    }
}

/// A GTPv1 message whose `body` starts with any optional fields.
pub fn v1(flags: u8, kind: u8, teid: u32, body: &[u8]) -> Vec<u8> {
    [&[flags, kind][..], &(body.len() as u16).to_be_bytes(), &teid.to_be_bytes(), body].concat()
}

/// Hexadecimal digits, two to an octet, low half first, and filled with F.
pub fn packed(digits: &str, octets: usize) -> Vec<u8> {
    let filled = hex::decode(format!("{digits:f<width$}", width = 2 * octets)).expect("digits");
    filled.iter().map(|octet| octet.rotate_left(4)).collect()
}

pub fn apn(name: &str) -> Vec<u8> {
    name.split('.').flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat()).collect()
}

pub fn address(address: impl Into<IpAddr>) -> Vec<u8> {
    match address.into() {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Octets from hexadecimal, which may have spaces in it.
pub fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).expect("hexadecimal")
}
