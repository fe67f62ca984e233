//! A querier's side of IGMP (RFC 2236, RFC 3376) and of MLD (RFC 2710, RFC 3810).

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use etherparse::{IpNumber, Ipv6Slice, checksum::Sum16BitWords};

use super::{
    ip,
    ndp::{ALL_NODES, Error},
};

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    To(SourceFilter),
    Allow(Sources),
    Block(Sources),
}

/// The records of a report, each with its group. An older version's report or leave is one record.
pub fn decode(packet: &[u8]) -> Result<Vec<(IpAddr, Change)>, Error> {
    let (records, is_valid) = match ip::decode_v4(packet, IpNumber::IGMP) {
        Some((message @ [kind @ (0x12 | 0x16 | 0x17), ..], is_intact)) => {
            (older::<4>(message.get(4..), *kind != 0x17), is_intact)
        }
        Some((message @ [0x22, ..], is_intact)) => (records::<4>(message), is_intact),
        Some(_) => return Err(Error::Other),
        None => {
            let ip = Ipv6Slice::from_slice(packet).map_err(|_| Error::Other)?;
            let (header, payload, message) = (ip.header(), ip.payload(), ip.payload().payload);
            let records = match message {
                _ if payload.ip_number != IpNumber::IPV6_ICMP || payload.fragmented => {
                    return Err(Error::Other);
                }
                [kind @ (131 | 132), ..] => older::<16>(message.get(8..), *kind == 131),
                [143, ..] => records::<16>(message),
                _ => return Err(Error::Other),
            };
            let sum = ip::checksum(
                pseudo_header([header.source_addr(), header.destination_addr()], message),
                message,
            );
            // RFC 3810 5.2.13: a host that has no address yet is not listened to.
            let is_heard = !header.source_addr().is_unspecified();
            let is_on_link = header.hop_limit() == 1
                && (!is_heard || header.source_addr().is_unicast_link_local());
            (
                records.map(|all| if is_heard { all } else { Vec::new() }),
                sum == [0; 2] && is_on_link,
            )
        }
    };
    records
        .filter(|all| is_valid && all.iter().all(|(group, _)| group.is_multicast()))
        .ok_or(Error::Invalid)
}

fn older<const N: usize>(rest: Option<&[u8]>, joins: bool) -> Option<Vec<(IpAddr, Change)>>
where
    IpAddr: From<[u8; N]>,
{
    let filter = SourceFilter { excludes: joins, sources: Sources::new() };
    Some(vec![((*rest?.first_chunk::<N>()?).into(), Change::To(filter))])
}

fn records<const N: usize>(message: &[u8]) -> Option<Vec<(IpAddr, Change)>>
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
            1..=4 => Change::To(SourceFilter { excludes: kind % 2 == 0, sources }),
            5 => Change::Allow(sources),
            6 => Change::Block(sources),
            _ => continue,
        };
        all.push((group.into(), change));
    }
    Some(all)
}

fn pseudo_header([source, destination]: [Ipv6Addr; 2], message: &[u8]) -> Sum16BitWords {
    let mut sum =
        Sum16BitWords::new().add_16bytes(source.octets()).add_16bytes(destination.octets());
    sum.add_4bytes((message.len() as u32).to_be_bytes()).add_4bytes([
        0,
        0,
        0,
        IpNumber::IPV6_ICMP.0,
    ])
}

/// Of version 3, or for IPv6 of version 2. An older host reads it as one of its own version.
pub struct Query {
    /// `None` asks for all.
    pub group: Option<IpAddr>,
    /// At most 12 s.
    pub response_interval: Duration,
    pub query_interval: Duration,
}

impl Query {
    /// Any group is of the IP version of `source`.
    pub fn encode(&self, source: IpAddr) -> Vec<u8> {
        const ROBUSTNESS: u8 = 2;
        // RFC 3376 4.1.7.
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
                let message = [[0x11, (milliseconds / 100) as u8, 0, 0], asked, tail].concat();
                let router_alert = [0x94, 4, 0, 0];
                ip::encode_v4(
                    [source, group.unwrap_or(Ipv4Addr::new(224, 0, 0, 1))],
                    (IpNumber::IGMP, &router_alert),
                    message,
                )
            }
            IpAddr::V6(source) => {
                let group =
                    if let Some(IpAddr::V6(group)) = self.group { Some(group) } else { None };
                let ([high, low], ends) =
                    (milliseconds.to_be_bytes(), [source, group.unwrap_or(ALL_NODES)]);
                let asked = group.unwrap_or(Ipv6Addr::UNSPECIFIED).octets();
                let mut message = [&[130, 0, 0, 0, high, low, 0, 0][..], &asked, &tail].concat();
                let sum = ip::checksum(pseudo_header(ends, &message), &message);
                message[2..4].copy_from_slice(&sum);
                let (front, router_alert) = (
                    [0x60, 0, 0, 0, 0, 8 + message.len() as u8, 0, 1],
                    [IpNumber::IPV6_ICMP.0, 0, 5, 2, 0, 0, 1, 0],
                );
                [&front[..], &ends[0].octets(), &ends[1].octets(), &router_alert, &message].concat()
            }
        }
    }
}
