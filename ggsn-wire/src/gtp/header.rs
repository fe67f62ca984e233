//! The header of a signalling message: GSM 09.60 clauses 6 and 7.3, TS 29.060 clauses 6 and 8.2.

use bytes::{Buf, BufMut};
use ggsn_common::{
    gpdu,
    ids::{FlowLabel, Teid, Tid, TunnelId, Version},
    octets::Span,
    outcome::Outcome,
};

use super::{Fault, MessageType};

const PROTOCOL_TYPE_GTP: u8 = 0x10;
const V0_FLAGS: u8 = 0x1e;
/// Version 1, GTP, with a sequence number.
const V1_FLAGS: u8 = 0x32;
const OPTIONAL_FIELDS: u8 = 0x07;
const OPTIONAL_LEN: usize = 4;

/// The header fields that matter to signalling, in either version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: MessageType,
    pub sequence: u16,
    /// The flow label (GTPv0) or the TEID (GTPv1). It also determines the version.
    pub tunnel_id: TunnelId,
    /// The IMSI and NSAPI of a GTPv0 message. Zero in GTPv1.
    pub tid: Tid,
}

/// Why a datagram has no usable header, so that not even a rejection can be addressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("the datagram is shorter than its header")]
    TooShort,
    /// GTP', the charging protocol, shares the GTPv0 port.
    #[error("the protocol type is not GTP")]
    NotGtp,
    /// With the type of the message, so that Version Not Supported is not answered with another.
    #[error("the version is not that of the port")]
    OtherVersion(MessageType),
}

/// A message whose header is decoded, and whose information elements are still octets.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub header: Header,
    /// The information elements, as far as they can be found.
    pub body: &'a [u8],
    /// What is wrong with the length or the extension headers.
    pub fault: Option<Fault>,
    /// The datagram has zeros after the end of the message.
    pub is_padded: bool,
}

impl<'a> Message<'a> {
    /// Decodes a datagram that came to a port of `version`. A wrong length or extension header is
    /// not an error here: it goes into `fault`, so that the request can be rejected with a cause.
    pub fn decode(datagram: &'a [u8], version: Version) -> Result<Self, HeaderError> {
        // No version has a shorter header.
        let &[flags, kind, high, low, _, _, _, _, ..] = datagram else {
            return Err(HeaderError::TooShort);
        };
        let kind = MessageType(kind);
        if flags >> 5 != version as u8 {
            return Err(HeaderError::OtherVersion(kind));
        }
        if flags & PROTOCOL_TYPE_GTP == 0 {
            return Err(HeaderError::NotGtp);
        }
        let (fixed, rest) =
            datagram.split_at_checked(gpdu::header_len(version)).ok_or(HeaderError::TooShort)?;
        let mut fields = &fixed[4..];
        let (rest, mut fault, is_padded) =
            match rest.split_at_checked(u16::from_be_bytes([high, low]).into()) {
                Some((own, padding)) if padding.iter().all(|&octet| octet == 0) => {
                    (own, None, !padding.is_empty())
                }
                _ => (rest, Some(Fault::WrongLength), false),
            };
        if version == Version::V0 {
            let (sequence, flow) = (fields.get_u16(), FlowLabel(fields.get_u16()));
            fields.advance(4);
            let header = Header {
                kind,
                sequence,
                tunnel_id: TunnelId::V0(flow),
                tid: Tid(fields.get_u64()),
            };
            return Ok(Self { header, body: rest, fault, is_padded });
        }

        let sequence = match rest {
            _ if flags & OPTIONAL_FIELDS == 0 => 0,
            [high, low, _, _, ..] => u16::from_be_bytes([*high, *low]),
            _ => return Err(HeaderError::TooShort),
        };
        let header =
            Header { kind, sequence, tunnel_id: TunnelId::V1(Teid(fields.get_u32())), tid: Tid(0) };
        let body = match gpdu::skip_optional(rest, flags, Span::of(rest)) {
            Ok(span) => &rest[span.start..],
            Err(Outcome::UnknownExtension) => {
                fault.get_or_insert(Fault::UnknownExtension);
                after_extensions(rest)
            }
            Err(_) => {
                fault.get_or_insert(Fault::BrokenExtension);
                &[]
            }
        };
        Ok(Self { header, body, fault, is_padded })
    }
}

/// Steps over extension headers of any type: a refusal needs the sender's TEID from the body.
fn after_extensions(rest: &[u8]) -> &[u8] {
    let mut start = OPTIONAL_LEN;
    while let Some(&[1..=255, words @ 1..=255]) = rest.get(start - 1..=start) {
        start += usize::from(words) * 4;
    }
    rest.get(start..).unwrap_or_default()
}

impl Header {
    pub fn version(&self) -> Version {
        self.tunnel_id.version()
    }

    /// The header of the response to this request, addressed to `tunnel_id` or, without one, to
    /// zero.
    pub fn response(&self, tunnel_id: Option<TunnelId>) -> Self {
        let tunnel_id = tunnel_id.unwrap_or(TunnelId::new(self.version(), 0));
        Self { kind: self.kind.response(), tunnel_id, ..*self }
    }

    /// Encodes the whole message, with `body` as its information elements.
    pub fn encode(&self, body: &[u8]) -> Vec<u8> {
        let mut message = Vec::with_capacity(gpdu::V0_HEADER_LEN + body.len());
        match self.tunnel_id {
            TunnelId::V0(flow) => {
                message.put_slice(&[V0_FLAGS, self.kind.0]);
                message.put_u16(body.len() as u16);
                message.put_u16(self.sequence);
                message.put_u16(flow.0);
                message.put_slice(&[0xff; 4]);
                message.put_u64(self.tid.0);
            }
            TunnelId::V1(teid) => {
                message.put_slice(&[V1_FLAGS, self.kind.0]);
                message.put_u16((OPTIONAL_LEN + body.len()) as u16);
                message.put_u32(teid.0);
                message.put_u16(self.sequence);
                message.put_u16(0);
            }
        }
        message.put_slice(body);
        message
    }
}
