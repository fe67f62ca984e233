//! A querier's side of IGMP (RFC 2236, RFC 3376) and of MLD (RFC 2710, RFC 3810).

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use etherparse::{IpNumber, Ipv6Slice};

use super::{
    ip,
    ndp::{ALL_NODES, Error},
};

const IGMP_QUERY: u8 = 0x11;
const IGMP_V1_REPORT: u8 = 0x12;
const IGMP_V2_REPORT: u8 = 0x16;
const IGMP_LEAVE: u8 = 0x17;
const IGMP_V3_REPORT: u8 = 0x22;
const MLD_QUERY: u8 = 130;
const MLD_V1_REPORT: u8 = 131;
const MLD_DONE: u8 = 132;
const MLD_V2_REPORT: u8 = 143;

const ALL_SYSTEMS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);

pub type Sources = BTreeSet<IpAddr>;

/// What is wanted of a group. The default is nothing. A change to it is a change of the store's format.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SourceFilter {
    /// All but its sources are wanted, and else only those.
    pub excludes: bool,
    pub sources: Sources,
}

impl SourceFilter {
    pub fn wants(&self, source: IpAddr) -> bool {
        self.sources.contains(&source) != self.excludes
    }

    pub fn is_empty(&self) -> bool {
        !self.excludes && self.sources.is_empty()
    }
}

/// What a group record does to the sources that a host listens to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Replaces the filter: a record with a filter mode.
    To(SourceFilter),
    /// ALLOW_NEW_SOURCES.
    Allow(Sources),
    /// BLOCK_OLD_SOURCES.
    Block(Sources),
}

/// A multicast group, and the change that a host reports for it.
pub type GroupRecord = (IpAddr, Change);

/// Decodes an IGMP or MLD report from a whole IP packet. A report, Leave or Done of an older
/// version becomes one record.
pub fn decode(packet: &[u8]) -> Result<Vec<GroupRecord>, Error> {
    let records = match ip::payload_v4(packet, IpNumber::IGMP) {
        Some(payload) => decode_igmp(payload)?,
        None => decode_mld(packet)?,
    };
    let is_valid = records.iter().all(|(group, _)| group.is_multicast());
    is_valid.then_some(records).ok_or(Error::Invalid)
}

fn decode_igmp(
    ip::Payload { message, is_checksum_valid }: ip::Payload,
) -> Result<Vec<GroupRecord>, Error> {
    let records = match message.first() {
        Some(&(IGMP_V1_REPORT | IGMP_V2_REPORT)) => older::<4>(message.get(4..), true),
        Some(&IGMP_LEAVE) => older::<4>(message.get(4..), false),
        Some(&IGMP_V3_REPORT) => records::<4>(message),
        _ => return Err(Error::Other),
    };
    records.filter(|_| is_checksum_valid).ok_or(Error::Invalid)
}

fn decode_mld(packet: &[u8]) -> Result<Vec<GroupRecord>, Error> {
    let ip = Ipv6Slice::from_slice(packet).map_err(|_| Error::Other)?;
    if ip.payload().ip_number != IpNumber::IPV6_ICMP || ip.payload().fragmented {
        return Err(Error::Other);
    }
    let (header, message) = (ip.header(), ip.payload().payload);
    let records = match message.first() {
        Some(&MLD_V1_REPORT) => older::<16>(message.get(8..), true),
        Some(&MLD_DONE) => older::<16>(message.get(8..), false),
        Some(&MLD_V2_REPORT) => records::<16>(message),
        _ => return Err(Error::Other),
    };
    let source = header.source_addr();
    let is_valid = ip::icmpv6_checksum(source, header.destination_addr(), message) == [0; 2]
        && header.hop_limit() == 1
        && (source.is_unspecified() || source.is_unicast_link_local());
    let records = records.filter(|_| is_valid).ok_or(Error::Invalid)?;
    // A router ignores the report of a host that has no address yet (RFC 3810 5.2.13).
    Ok(if source.is_unspecified() { Vec::new() } else { records })
}

/// The one record of an IGMPv1, IGMPv2 or MLDv1 message. `rest` starts at its group address.
fn older<const N: usize>(rest: Option<&[u8]>, joins: bool) -> Option<Vec<GroupRecord>>
where
    IpAddr: From<[u8; N]>,
{
    let filter = SourceFilter { excludes: joins, sources: Sources::new() };
    Some(vec![((*rest?.first_chunk::<N>()?).into(), Change::To(filter))])
}

/// The records of an IGMPv3 or MLDv2 report, whose addresses have `N` octets. A record of an
/// unknown type is skipped.
fn records<const N: usize>(message: &[u8]) -> Option<Vec<GroupRecord>>
where
    IpAddr: From<[u8; N]>,
{
    let ((&[.., high, low], mut rest), mut all) = (message.split_first_chunk::<8>()?, Vec::new());
    for _ in 0..u16::from_be_bytes([high, low]) {
        let (&[kind, words, high, low], after) = rest.split_first_chunk()?;
        let (&group, after) = after.split_first_chunk::<N>()?;
        let (listed, after) =
            after.split_at_checked(N * usize::from(u16::from_be_bytes([high, low])))?;
        rest = after.get(4 * usize::from(words)..)?;
        let sources = listed.as_chunks::<N>().0.iter().map(|&source| source.into()).collect();
        let change = match kind {
            // MODE_IS_INCLUDE, MODE_IS_EXCLUDE, CHANGE_TO_INCLUDE_MODE and CHANGE_TO_EXCLUDE_MODE.
            1..=4 => Change::To(SourceFilter { excludes: kind % 2 == 0, sources }),
            5 => Change::Allow(sources),
            6 => Change::Block(sources),
            _ => continue,
        };
        all.push((group.into(), change));
    }
    Some(all)
}

/// An IGMPv3 or MLDv2 query. An older host reads it as a query of its own version.
pub struct Query {
    /// `None` makes it a General Query.
    pub group: Option<IpAddr>,
    /// The maximum response time. At most 12 s, since a longer one would need the floating-point
    /// encoding.
    pub response_interval: Duration,
    pub query_interval: Duration,
}

impl Query {
    /// Encodes a whole packet in the IP version of `source`, which must also be that of the group.
    pub fn encode(&self, source: IpAddr) -> Vec<u8> {
        const ROBUSTNESS: u8 = 2;
        // From 128 s on, QQIC is a floating-point number (RFC 3376 4.1.7).
        let interval = match self.query_interval.as_secs().min(31_744) {
            small @ ..128 => small as u8,
            large => {
                0x80 | ((large.ilog2() - 7) as u8) << 4
                    | (large >> (large.ilog2() - 4)) as u8 & 0x0f
            }
        };
        let (tail, milliseconds) =
            ([ROBUSTNESS, interval, 0, 0], self.response_interval.as_millis() as u16);
        match source {
            IpAddr::V4(source) => {
                let group =
                    if let Some(IpAddr::V4(group)) = self.group { Some(group) } else { None };
                let asked = group.unwrap_or(Ipv4Addr::UNSPECIFIED).octets();
                let message =
                    [[IGMP_QUERY, (milliseconds / 100) as u8, 0, 0], asked, tail].concat();
                let router_alert = [0x94, 4, 0, 0];
                ip::encode_v4(
                    source,
                    group.unwrap_or(ALL_SYSTEMS),
                    IpNumber::IGMP,
                    &router_alert,
                    message,
                )
            }
            IpAddr::V6(source) => {
                let group =
                    if let Some(IpAddr::V6(group)) = self.group { Some(group) } else { None };
                let destination = group.unwrap_or(ALL_NODES);
                let [high, low] = milliseconds.to_be_bytes();
                let asked = group.unwrap_or(Ipv6Addr::UNSPECIFIED).octets();
                let mut message =
                    [&[MLD_QUERY, 0, 0, 0, high, low, 0, 0][..], &asked, &tail].concat();
                let sum = ip::icmpv6_checksum(source, destination, &message);
                message[2..4].copy_from_slice(&sum);
                // The IPv6 header up to its addresses, with hop limit 1.
                let header = [0x60, 0, 0, 0, 0, 8 + message.len() as u8, 0, 1];
                // A Hop-by-Hop Options header with Router Alert for MLD, and padding.
                let hop_by_hop = [IpNumber::IPV6_ICMP.0, 0, 5, 2, 0, 0, 1, 0];
                [&header[..], &source.octets(), &destination.octets(), &hop_by_hop, &message]
                    .concat()
            }
        }
    }
}
