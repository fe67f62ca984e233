//! The header of a G-PDU: GSM 09.60 clause 6, TS 29.060 clause 6.

use crate::{
    ids::{FlowLabel, Teid, Tid, Version},
    index::GOLDEN,
    octets::{Octets, Span, Window},
    outcome::Outcome,
    packet::Packet,
};

pub const G_PDU: u8 = 255;
pub const V0_HEADER_LEN: usize = 20;
pub const V1_HEADER_LEN: usize = 8;
pub const V1_NUMBERED_HEADER_LEN: usize = 12;

/// The length of the fixed part of the header.
#[inline(always)]
pub const fn header_len(version: Version) -> usize {
    match version {
        Version::V0 => V0_HEADER_LEN,
        Version::V1 => V1_HEADER_LEN,
    }
}

/// The identifier by which a received G-PDU names its context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tunnel {
    V0(Tid, FlowLabel),
    V1(Teid),
}

impl Tunnel {
    /// Hashes the tunnel to a number below `count`.
    #[inline(always)]
    pub const fn share(self, count: u32) -> u32 {
        let key = match self {
            Self::V0(Tid(tid), _) => tid ^ tid >> 32,
            Self::V1(Teid(teid)) => teid as u64,
        };
        (((key.wrapping_mul(GOLDEN) >> 32) * count as u64) >> 32) as u32
    }
}

/// Reads the UDP payload in `datagram`, which came to the port of `version`.
/// Returns the tunnel and where the user's packet lies.
#[inline(always)]
pub fn parse<P: Packet + ?Sized>(
    packet: &P,
    datagram: Span,
    version: Version,
) -> Result<(Tunnel, Span), Outcome> {
    if !datagram.holds(V1_HEADER_LEN) {
        return Err(Outcome::MalformedGtp);
    }
    let header: &Window<V1_HEADER_LEN> = packet.at(datagram.start).ok_or(Outcome::MalformedGtp)?;
    let (flags, kind, teid) = (header[0], header[1], u32::from_be(header.u32::<4>()));
    // The version, and the protocol type that tells GTP from GTP'.
    if flags >> 4 != (version as u8) << 1 | 1 || kind != G_PDU {
        return Err(Outcome::Signalling);
    }
    let start = datagram.start + header_len(version);
    let body = Span { start, end: start + usize::from(u16::from_be(header.u16::<2>())) };
    if body.end > datagram.end {
        return Err(Outcome::MalformedGtp);
    }
    match version {
        Version::V0 => {
            let tid: &Window<8> = packet.at(datagram.start + 12).ok_or(Outcome::MalformedGtp)?;
            // The flow label lies where GTPv1 has the end of its TEID.
            Ok((Tunnel::V0(Tid(u64::from_be(tid.u64::<0>())), FlowLabel(teid as u16)), body))
        }
        Version::V1 => {
            let payload = skip_optional(packet, flags, body)?;
            Ok((Tunnel::V1(Teid(teid)), payload))
        }
    }
}

/// Steps over the optional fields and extension headers at the start of a GTPv1 message's body.
#[inline(always)]
pub fn skip_optional<P: Packet + ?Sized>(
    packet: &P,
    flags: u8,
    mut body: Span,
) -> Result<Span, Outcome> {
    const E: u8 = 0b100;
    const E_S_PN: u8 = 0b111;
    if flags & E_S_PN == 0 {
        return Ok(body);
    }
    if !body.holds(4) {
        return Err(Outcome::MalformedGtp);
    }
    body.start += 4;
    if flags & E != 0 {
        body.start = packet.skip_extensions(body)?;
    }
    Ok(body)
}

/// Steps over up to `most` extension headers at the start of `body`, and returns the offset after
/// them. The octet before `body` is the type of the first.
#[inline(always)]
pub fn skip_extensions<P: Octets + ?Sized>(
    packet: &P,
    mut body: Span,
    most: usize,
) -> Result<usize, Outcome> {
    let mut walked = 0;
    loop {
        let &[kind] = packet.at(body.start - 1).ok_or(Outcome::MalformedExtension)?;
        if kind == 0 {
            return Ok(body.start);
        }
        if walked == most {
            return Err(Outcome::LongHeader);
        }
        let &[words] = packet.at(body.start).ok_or(Outcome::MalformedExtension)?;
        let len = usize::from(words) * 4;
        if len == 0 || !body.holds(len) {
            return Err(Outcome::MalformedExtension);
        }
        if !may_skip(kind) {
            return Err(Outcome::UnknownExtension);
        }
        body.start += len;
        walked += 1;
    }
}

/// An endpoint must understand the types with bit 8 set. Those that TS 29.060 and TS 29.281 define
/// carry radio-side numbers and containers, which ask nothing of a GGSN.
#[inline(always)]
pub const fn may_skip(extension: u8) -> bool {
    matches!(extension, 0x00..=0x7f | 0x81..=0x85 | 0xc0..=0xc2)
}

/// The first four octets of any header.
#[inline(always)]
const fn first_word(flags: u8, len: u16) -> u32 {
    ((flags as u32) << 24 | (G_PDU as u32) << 16 | len as u32).to_be()
}

#[inline(always)]
pub fn write_v0(
    header: &mut Window<V0_HEADER_LEN>,
    len: u16,
    sequence: u16,
    flow: FlowLabel,
    tid: Tid,
) {
    header.set_u32::<0>(first_word(0x1e, len));
    header.set_u32::<4>((u32::from(sequence) << 16 | u32::from(flow.0)).to_be());
    header.set_u32::<8>(u32::MAX);
    header.set_u64::<12>(tid.0.to_be());
}

#[inline(always)]
pub fn write_v1(header: &mut Window<V1_HEADER_LEN>, len: u16, teid: Teid) {
    header.set_u32::<0>(first_word(0x30, len));
    header.set_u32::<4>(teid.0.to_be());
}

#[inline(always)]
pub fn write_v1_numbered(
    header: &mut Window<V1_NUMBERED_HEADER_LEN>,
    len: u16,
    sequence: u16,
    teid: Teid,
) {
    header.set_u32::<0>(first_word(0x32, len.wrapping_add(4)));
    header.set_u32::<4>(teid.0.to_be());
    header.set_u32::<8>((u32::from(sequence) << 16).to_be());
}

/// The sequence number of a G-PDU that [`parse`] has accepted, if it has one.
pub fn sequence(datagram: &[u8], version: Version) -> Option<u16> {
    const S: u8 = 0b010;
    let offset = match version {
        Version::V0 => 4,
        Version::V1 if datagram.first()? & S != 0 => V1_HEADER_LEN,
        Version::V1 => return None,
    };
    datagram.at(offset).copied().map(u16::from_be_bytes)
}
