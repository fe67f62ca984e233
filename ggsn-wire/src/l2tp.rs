//! L2TPv2 (RFC 2661 clauses 3 and 4).

use bytes::BufMut;
use md5::{Digest, Md5};

use super::radius::Secret;

pub const PORT: u16 = 1701;

const CONTROL: u16 = 0x8000;
const HAS_LENGTH: u16 = 0x4000;
const HAS_SEQUENCE: u16 = 0x0800;
const HAS_OFFSET: u16 = 0x0200;
const VERSION: u16 = 2;

const MANDATORY: u16 = 0x8000;
const HIDDEN: u16 = 0x4000;
const RESERVED: u16 = 0x3c00;
const AVP_HEADER_LEN: usize = 6;

/// Why a UDP payload is not an L2TPv2 message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the header is cut short")]
    Truncated,
    #[error("the version is {0}, not 2")]
    Version(u8),
    #[error("the Length field does not fit the datagram")]
    Length,
    #[error("a control message must have a length and sequence numbers, and no offset")]
    ControlFlags,
    #[error("the length of an AVP is wrong")]
    AvpLength,
    #[error("the first AVP is not a plain Message Type")]
    NoMessageType,
}

/// A Tunnel ID. Each end assigns its own, and 0 means that none is assigned yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TunnelId(pub u16);

/// A Session ID, which names a call in a tunnel. Each end assigns its own, and 0 means none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u16);

/// The header of a control or data message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub is_control: bool,
    pub tunnel: TunnelId,
    pub call: CallId,
    /// Ns and Nr, in that order. A control message must have them.
    pub sequence: Option<[u16; 2]>,
}

fn take(octets: &mut &[u8]) -> Option<u16> {
    let word;
    (word, *octets) = octets.split_first_chunk()?;
    Some(u16::from_be_bytes(*word))
}

impl Header {
    /// Decodes the header of a UDP payload, and also returns the AVPs or the PPP frame after it.
    pub fn decode(datagram: &[u8]) -> Result<(Self, &[u8]), Error> {
        let word = |rest: &mut &[u8]| take(rest).ok_or(Error::Truncated);
        let mut rest = datagram;
        let flags = word(&mut rest)?;
        if flags & 0xf != VERSION {
            return Err(Error::Version(flags as u8 & 0xf));
        }
        let has = |flag| flags & flag != 0;
        if has(CONTROL) && (!has(HAS_LENGTH) || !has(HAS_SEQUENCE) || has(HAS_OFFSET)) {
            return Err(Error::ControlFlags);
        }
        if has(HAS_LENGTH) {
            rest = datagram.get(4..word(&mut rest)?.into()).ok_or(Error::Length)?;
        }
        let (tunnel, call) = (TunnelId(word(&mut rest)?), CallId(word(&mut rest)?));
        let sequence =
            if has(HAS_SEQUENCE) { Some([word(&mut rest)?, word(&mut rest)?]) } else { None };
        if has(HAS_OFFSET) {
            let padding = word(&mut rest)?;
            rest = rest.get(padding.into()..).ok_or(Error::Truncated)?;
        }
        Ok((Self { is_control: has(CONTROL), tunnel, call, sequence }, rest))
    }

    /// Encodes a whole UDP payload: the header, and then each of `parts`.
    pub fn encode(&self, parts: &[&[u8]]) -> Vec<u8> {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let (mut octets, numbered) =
            (Vec::with_capacity(12 + len), self.sequence.map_or(0, |_| HAS_SEQUENCE));
        octets.put_u16(VERSION | numbered | if self.is_control { CONTROL | HAS_LENGTH } else { 0 });
        if self.is_control {
            octets.put_u16((12 + len) as u16);
        }
        [self.tunnel.0, self.call.0]
            .into_iter()
            .chain(self.sequence.into_iter().flatten())
            .for_each(|word| octets.put_u16(word));
        parts.iter().for_each(|part| octets.put_slice(part));
        octets
    }
}

/// The value of the Message Type AVP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub u16);

impl Kind {
    pub const SCCRQ: Self = Self(1);
    pub const SCCRP: Self = Self(2);
    pub const SCCCN: Self = Self(3);
    pub const STOP_CCN: Self = Self(4);
    pub const HELLO: Self = Self(6);
    pub const OCRQ: Self = Self(7);
    pub const ICRQ: Self = Self(10);
    pub const ICRP: Self = Self(11);
    pub const ICCN: Self = Self(12);
    pub const CDN: Self = Self(14);

    /// The abbreviation in RFC 2661, or `None` if that has no such message.
    pub fn name(self) -> Option<&'static str> {
        const NAMES: [&str; 17] = [
            "", "SCCRQ", "SCCRP", "SCCCN", "StopCCN", "", "Hello", "OCRQ", "OCRP", "OCCN", "ICRQ",
            "ICRP", "ICCN", "", "CDN", "WEN", "SLI",
        ];
        NAMES.get(usize::from(self.0)).copied().filter(|name| !name.is_empty())
    }
}

/// Attribute types.
pub mod avp {
    pub const MESSAGE_TYPE: u16 = 0;
    pub const RESULT_CODE: u16 = 1;
    pub const PROTOCOL_VERSION: u16 = 2;
    pub const FRAMING_CAPABILITIES: u16 = 3;
    pub const BEARER_CAPABILITIES: u16 = 4;
    pub const HOST_NAME: u16 = 7;
    pub const ASSIGNED_TUNNEL: u16 = 9;
    pub const RECEIVE_WINDOW: u16 = 10;
    pub const CHALLENGE: u16 = 11;
    pub const CHALLENGE_RESPONSE: u16 = 13;
    pub const ASSIGNED_CALL: u16 = 14;
    pub const CALL_SERIAL_NUMBER: u16 = 15;
    pub const BEARER_TYPE: u16 = 18;
    pub const FRAMING_TYPE: u16 = 19;
    pub const CALLED_NUMBER: u16 = 21;
    pub const CALLING_NUMBER: u16 = 22;
    pub const TX_SPEED: u16 = 24;
    pub const RANDOM_VECTOR: u16 = 36;
    /// The highest that RFC 2661 has.
    pub const SEQUENCING_REQUIRED: u16 = 39;
}

/// The AVPs of a control message. A ZLB acknowledgement has none, and is not a `Message`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    /// The M bit of the Message Type AVP: the message may not be ignored if its type is unknown.
    pub is_mandatory: bool,
    /// The type and value of each further AVP of RFC 2661. Hidden values are decrypted.
    pub avps: Vec<(u16, Vec<u8>)>,
    /// An AVP with the M bit is unknown, or is hidden and cannot be decrypted.
    pub has_unknown_mandatory_avp: bool,
}

/// Decrypts the value of a hidden AVP (RFC 2661 4.3).
fn unhide(kind: u16, hidden: &[u8], secret: &Secret, vector: &[u8]) -> Option<Vec<u8>> {
    let mut key = Md5::new()
        .chain_update(kind.to_be_bytes())
        .chain_update(secret.expose())
        .chain_update(vector);
    let mut plain = Vec::new();
    for block in hidden.chunks(16) {
        plain.extend(block.iter().zip(key.finalize()).map(|(octet, pad)| octet ^ pad));
        key = Md5::new().chain_update(secret.expose()).chain_update(block);
    }
    let mut rest = &plain[..];
    let len = take(&mut rest)?;
    rest.get(..len.into()).map(Vec::from)
}

/// The Challenge Response for `challenge` in a message of `kind` (RFC 2661 4.4.3).
pub fn response(kind: Kind, secret: &Secret, challenge: &[u8]) -> [u8; 16] {
    Md5::new()
        .chain_update([kind.0 as u8])
        .chain_update(secret.expose())
        .chain_update(challenge)
        .finalize()
        .into()
}

impl Message {
    pub fn new(kind: Kind) -> Self {
        Self { kind, is_mandatory: true, avps: Vec::new(), has_unknown_mandatory_avp: false }
    }

    /// Appends an AVP.
    pub fn with(mut self, kind: u16, value: impl AsRef<[u8]>) -> Self {
        self.avps.push((kind, value.as_ref().into()));
        self
    }

    /// Decodes the AVPs of a control message. `secret` is needed only for hidden AVPs.
    pub fn decode(mut rest: &[u8], secret: &Secret) -> Result<Self, Error> {
        let word = |rest: &mut &[u8]| take(rest).ok_or(Error::AvpLength);
        let mut message: Option<Self> = None;
        while !rest.is_empty() {
            let (flags, vendor, kind) = (word(&mut rest)?, word(&mut rest)?, word(&mut rest)?);
            let len = usize::from(flags & 0x3ff).checked_sub(AVP_HEADER_LEN);
            let value = len.and_then(|len| rest.split_off(..len)).ok_or(Error::AvpLength)?;
            let is_mandatory = flags & MANDATORY != 0;
            let Some(message) = &mut message else {
                let number = value
                    .try_into()
                    .ok()
                    .filter(|_| (vendor, kind, flags & HIDDEN) == (0, avp::MESSAGE_TYPE, 0))
                    .ok_or(Error::NoMessageType)?;
                message =
                    Some(Self { is_mandatory, ..Self::new(Kind(u16::from_be_bytes(number))) });
                continue;
            };
            let vector = message.avps.iter().rfind(|(kind, _)| *kind == avp::RANDOM_VECTOR);
            let value = match vector {
                _ if vendor != 0 || kind > avp::SEQUENCING_REQUIRED || flags & RESERVED != 0 => {
                    None
                }
                _ if flags & HIDDEN == 0 => Some(value.into()),
                Some((_, vector)) if !secret.is_empty() => unhide(kind, value, secret, vector),
                _ => None,
            };
            message.has_unknown_mandatory_avp |= is_mandatory && value.is_none();
            message.avps.extend(value.map(|value| (kind, value)));
        }
        message.ok_or(Error::NoMessageType)
    }

    /// Every AVP is sent as mandatory, and none is hidden.
    pub fn encode(&self) -> Vec<u8> {
        let mut octets = Vec::new();
        for (kind, value) in
            [&(avp::MESSAGE_TYPE, self.kind.0.to_be_bytes().into())].into_iter().chain(&self.avps)
        {
            [MANDATORY | (AVP_HEADER_LEN + value.len()) as u16, 0, *kind]
                .into_iter()
                .for_each(|word| octets.put_u16(word));
            octets.put_slice(value);
        }
        octets
    }

    /// The value of the first AVP of a type.
    pub fn get(&self, kind: u16) -> Option<&[u8]> {
        self.avps.iter().find(|(own, _)| *own == kind).map(|(_, value)| &value[..])
    }

    /// The value of a 16-bit AVP. `None` if it is missing, has another length, or is 0.
    pub fn number(&self, kind: u16) -> Option<u16> {
        Some(u16::from_be_bytes(self.get(kind)?.try_into().ok()?)).filter(|&number| number != 0)
    }

    /// The Result Code AVP as text for a log.
    pub fn result(&self) -> String {
        let mut rest = self.get(avp::RESULT_CODE).unwrap_or_default();
        let Some(result) = take(&mut rest) else { return "no result code".into() };
        let error =
            take(&mut rest).filter(|&error| error != 0).map(|error| format!(", error {error}"));
        let words = (!rest.is_empty()).then(|| format!(", {:?}", String::from_utf8_lossy(rest)));
        format!("result {result}{}{}", error.unwrap_or_default(), words.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[test]
    fn a_control_message_is_parsed_and_emitted() {
        let wire = octets(
            "c802 0026 0009 0000 0002 0001
            8008 0000 0000 000a
            8008 0000 000e 0007
            800a 0000 000f 00000001",
        );
        let header = Header {
            is_control: true,
            tunnel: TunnelId(9),
            call: CallId(0),
            sequence: Some([2, 1]),
        };
        let message = Message::new(Kind::ICRQ)
            .with(avp::ASSIGNED_CALL, [0, 7])
            .with(avp::CALL_SERIAL_NUMBER, [0, 0, 0, 1]);
        assert_eq!(header.encode(&[&message.encode()]), wire);
        assert_eq!(Header::decode(&wire), Ok((header, &wire[12..])));
        assert_eq!(Message::decode(&wire[12..], &Secret::default()), Ok(message));
    }

    #[test]
    fn a_data_message_may_have_a_length_and_an_offset() {
        let header =
            Header { is_control: false, tunnel: TunnelId(9), call: CallId(7), sequence: None };
        let frame = octets("c223 03090004");
        let plain = "0002 0009 0007 c223 03090004";
        assert_eq!(header.encode(&[&frame]), octets(plain));
        for wire in [plain, "4202 0012 0009 0007 0002 0000 c223 03090004"] {
            assert_eq!(Header::decode(&octets(wire)), Ok((header, &frame[..])));
        }
    }

    #[test]
    fn a_malformed_message_is_refused() {
        for (wire, error) in [
            ("00", Error::Truncated),
            ("0002 0009 00", Error::Truncated),
            ("0202 0009 0007 0002 00", Error::Truncated),
            ("c802 000b 0009 0000 0002 0001", Error::Truncated),
            ("c803 000c 0009 0000 0002 0001", Error::Version(3)),
            ("c802 000d 0009 0000 0002 0001", Error::Length),
            ("c802 0003 0009 0000 0002 0001", Error::Length),
            ("8802 0009 0000 0002 0001", Error::ControlFlags),
            ("c002 0008 0009 0000", Error::ControlFlags),
            ("ca02 000e 0009 0000 0002 0001 0000", Error::ControlFlags),
        ] {
            assert_eq!(Header::decode(&octets(wire)), Err(error), "{wire}");
        }
        for (wire, error) in [
            ("", Error::NoMessageType),
            ("8008 0000 000e 0007", Error::NoMessageType),
            ("c008 0000 0000 0006", Error::NoMessageType),
            ("8007 0000 0000 06", Error::NoMessageType),
            ("8005 0000 0000 0006", Error::AvpLength),
            ("8009 0000 0000 0006", Error::AvpLength),
            ("8008 0000 0000 0006 80", Error::AvpLength),
        ] {
            assert_eq!(Message::decode(&octets(wire), &Secret::default()), Err(error), "{wire}");
        }
    }

    #[test]
    fn the_challenge_response_covers_the_message_type() {
        // Made with Python's hashlib, after RFC 2661 4.4.3.
        let expected = octets("69e037439c3e95c6be9ba055af967673");
        assert_eq!(response(Kind::SCCRP, &Secret::new("sesame"), &[1, 2, 3, 4])[..], expected);
    }

    #[test]
    fn a_hidden_avp_is_read_with_the_secret_and_the_vector_before_it() {
        // Made with Python's hashlib, after RFC 2661 4.3.
        let hello = "800800000000 0006";
        let (vector, hidden) = (
            "800a00000024 01020304",
            "c02200000007 af514a3c97d50f193845c6d94b34c8ef8c5abb01477c9625c758671a",
        );
        let read =
            |text: String, secret| Message::decode(&octets(&text), &Secret::new(secret)).unwrap();
        let whole = format!("{hello} {vector} {hidden}");
        assert_eq!(
            read(whole.clone(), "sesame").get(avp::HOST_NAME),
            Some(&b"an LNS with a long name"[..])
        );
        assert!(
            read(whole, "").has_unknown_mandatory_avp
                && read(format!("{hello} {hidden}"), "sesame").has_unknown_mandatory_avp
        );
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn what_is_encoded_is_decoded(
            (is_control, is_numbered, [tunnel, call, ns, nr, kind]) in any::<(bool, bool, [u16; 5])>(),
            avps in vec((1..=avp::SEQUENCING_REQUIRED, vec(any::<u8>(), 0..300)), 0..5),
        ) {
            let sequence = (is_control || is_numbered).then_some([ns, nr]);
            let header = Header { is_control, tunnel: TunnelId(tunnel), call: CallId(call), sequence };
            let message = Message { avps, ..Message::new(Kind(kind)) };
            let datagram = header.encode(&[&message.encode()]);
            let (read, body) = Header::decode(&datagram).unwrap();
            prop_assert_eq!((read, Message::decode(body, &Secret::default())), (header, Ok(message)));
            if is_control {
                prop_assert_eq!(Header::decode(&datagram[..datagram.len() - 1]), Err(Error::Length));
            }
        }
    }
}
