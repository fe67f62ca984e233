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

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::ip::testing::{ipv4, ipv6, with_octet};

    const IGMP_V2: &str = "4600 0020 0000 0000 01 02 31d4 0a000002 e8010101 94040000
                16 00 00fd e8010101";
    const MLD_V1: &str = "60000000 0020 00 01
                fe800000000000000000000000000002 ff3e0000000000000000000000000001 3a00 05020000 0100
                83 00 7faa 0000 0000 ff3e0000000000000000000000000001";

    fn address(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    fn sources(text: &str) -> Sources {
        text.split_whitespace().map(address).collect()
    }

    fn include(text: &str) -> Change {
        Change::To(SourceFilter { excludes: false, sources: sources(text) })
    }

    fn exclude(text: &str) -> Change {
        Change::To(SourceFilter { excludes: true, sources: sources(text) })
    }

    fn query(group: Option<&str>, query_interval: u64) -> Query {
        Query {
            group: group.map(address),
            response_interval: Duration::from_secs(10),
            query_interval: Duration::from_secs(query_interval),
        }
    }

    #[test]
    fn a_message_of_an_older_version_is_one_record() {
        let igmp_v1 = "4500 001c 0000 0000 01 02 c6dc 0a000002 e8010101 12 00 04fd e8010101";
        let leave = "4600 0020 0000 0000 01 02 3ad4 0a000002 e0000002 94040000
                17 00 fffc e8010101";
        let done = "60000000 0020 00 01
                fe800000000000000000000000000002 ff020000000000000000000000000002 3a00 05020000 0100
                84 00 7ee5 0000 0000 ff3e0000000000000000000000000001";
        for (wire, group, change) in [
            (igmp_v1, "232.1.1.1", exclude("")),
            (IGMP_V2, "232.1.1.1", exclude("")),
            (leave, "232.1.1.1", include("")),
            (MLD_V1, "ff3e::1", exclude("")),
            (done, "ff3e::1", include("")),
        ] {
            assert_eq!(decode(&octets(wire)), Ok(vec![(address(group), change)]), "{wire}");
        }
    }

    #[test]
    fn an_igmpv3_report_has_a_record_of_each_known_type() {
        // The second record has auxiliary data, and the third is of an unknown type.
        let wire = "4600 0070 0000 0000 01 02 3a70 0a000002 e0000016 94040000
                22 00 211a 0000 0007
                01 00 0002 e8010101 c0000201 c0000202
                02 01 0000 e8010102 aabbccdd
                07 00 0000 e8010107
                03 00 0000 e8010103
                04 00 0001 e8010104 c0000204
                05 00 0001 e8010105 c0000205
                06 00 0001 e8010106 c0000206";
        let expected = vec![
            (address("232.1.1.1"), include("192.0.2.1 192.0.2.2")),
            (address("232.1.1.2"), exclude("")),
            (address("232.1.1.3"), include("")),
            (address("232.1.1.4"), exclude("192.0.2.4")),
            (address("232.1.1.5"), Change::Allow(sources("192.0.2.5"))),
            (address("232.1.1.6"), Change::Block(sources("192.0.2.6"))),
        ];
        assert_eq!(decode(&octets(wire)), Ok(expected));
    }

    #[test]
    fn an_mldv2_report_is_parsed_unless_its_host_has_no_address() {
        let wire = octets(
            "60000000 0048 00 01
                fe800000000000000000000000000002 ff020000000000000000000000000016 3a00 05020000 0100
                8f 00 3dab 0000 0002
                04 00 0000 ff3e0000000000000000000000000001
                05 00 0001 ff3e0000000000000000000000000002 20010db8000000000000000000000001",
        );
        let expected = vec![
            (address("ff3e::1"), exclude("")),
            (address("ff3e::2"), Change::Allow(sources("2001:db8::1"))),
        ];
        assert_eq!(decode(&wire), Ok(expected));
        let message = [&[143, 0, 0, 0], &wire[52..]].concat();
        assert_eq!(decode(&ipv6("::", 1, &message)), Ok(Vec::new()));
    }

    #[test]
    fn a_malformed_report_is_invalid() {
        let igmp = |message: &str| ipv4(2, &octets(message));
        let mld =
            |source, group: &str| ipv6(source, 1, &octets(&format!("83000000 00000000 {group}")));
        for (what, packet) in [
            ("IGMP checksum", with_octet(&octets(IGMP_V2), 31, 2)),
            ("short group", igmp("16 00 0000 e80101")),
            ("unicast group", igmp("16 00 0000 c0000201")),
            ("missing record", igmp("22 00 0000 0000 0002 04 00 0000 e8010101")),
            ("missing source", igmp("22 00 0000 0000 0001 04 00 0001 e8010101")),
            ("missing auxiliary data", igmp("22 00 0000 0000 0001 04 01 0000 e8010101")),
            ("MLD checksum", with_octet(&octets(MLD_V1), 71, 2)),
            ("hop limit", with_octet(&octets(MLD_V1), 7, 2)),
            ("global source", mld("2001:db8::2", "ff3e0000000000000000000000000001")),
            ("unicast IPv6 group", mld("fe80::2", "20010db8000000000000000000000001")),
            ("short IPv6 group", mld("fe80::2", "ff3e")),
        ] {
            assert_eq!(decode(&packet), Err(Error::Invalid), "{what}");
        }
    }

    #[test]
    fn other_packets_are_left_to_other_decoders() {
        for (what, packet) in [
            ("nothing", Vec::new()),
            ("IGMP query", ipv4(2, &octets("11 64 0000 00000000"))),
            ("ICMP", ipv4(1, &octets("16 00 0000 e8010101"))),
            ("fragment", with_octet(&octets(IGMP_V2), 6, 0x20)),
            ("Router Solicitation", ipv6("fe80::2", 255, &octets("85 00 0000 00000000"))),
            ("UDP", with_octet(&octets(MLD_V1), 40, 17)),
        ] {
            assert_eq!(decode(&packet), Err(Error::Other), "{what}");
        }
    }

    #[test]
    fn queries_are_emitted() {
        let igmp_general = "4600 0024 0000 4000 01 02 fad1 0a000001 e0000001 94040000
                11 64 ec1e 00000000 02 7d 0000";
        let igmp_specific = "4600 0024 0000 4000 01 02 f1d0 0a000001 e8010101 94040000
                11 64 031c e8010101 02 7d 0000";
        let mld_general = "60000000 0024 00 01
                fe800000000000000000000000000001 ff020000000000000000000000000001 3a00 05020000 0100
                82 00 5696 2710 0000 00000000000000000000000000000000 02 7d 0000";
        let mld_specific = "60000000 0024 00 01
                fe800000000000000000000000000001 ff3e0000000000000000000000000001 3a00 05020000 0100
                82 00 571a 2710 0000 ff3e0000000000000000000000000001 02 7d 0000";
        for (wire, source, group) in [
            (igmp_general, "10.0.0.1", None),
            (igmp_specific, "10.0.0.1", Some("232.1.1.1")),
            (mld_general, "fe80::1", None),
            (mld_specific, "fe80::1", Some("ff3e::1")),
        ] {
            assert_eq!(query(group, 125).encode(address(source)), octets(wire), "{wire}");
        }
    }

    #[test]
    fn a_long_query_interval_is_rounded_down_to_a_floating_point_code() {
        for (seconds, code) in [
            (127, 0x7f),
            (128, 0x80),
            (143, 0x81),
            (255, 0x8f),
            (256, 0x90),
            (31_744, 0xff),
            (99_999, 0xff),
        ] {
            assert_eq!(query(None, seconds).encode(address("10.0.0.1"))[33], code, "{seconds}");
        }
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn a_report_is_read_whole_and_is_invalid_if_cut(
            list in vec((any::<u8>(), vec(any::<[u8; 4]>(), 0..4), 0..3u8), 1..5),
            cut: prop::sample::Index,
        ) {
            let (mut message, mut expected) = (vec![0x22, 0, 0, 0, 0, 0, 0, list.len() as u8], Vec::new());
            for (group, sources, auxiliary_words) in list {
                message.extend([5, auxiliary_words, 0, sources.len() as u8, 232, 1, 1, group]);
                message.extend(sources.as_flattened());
                message.extend(vec![0xaa; 4 * usize::from(auxiliary_words)]);
                let sources = sources.into_iter().map(IpAddr::from).collect();
                expected.push((IpAddr::from([232, 1, 1, group]), Change::Allow(sources)));
            }
            prop_assert_eq!(decode(&ipv4(2, &message)), Ok(expected));
            message.truncate(4 + cut.index(message.len() - 4));
            prop_assert_eq!(decode(&ipv4(2, &message)), Err(Error::Invalid));
        }
    }
}
