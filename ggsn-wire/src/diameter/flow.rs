//! IPFilterRule (RFC 6733 4.3.1), as far as TS 29.214 5.3.8 allows it in a Flow-Description.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::tft::Components;

/// The most ports and port ranges that the source or the destination may list.
const MAX_PORTS: usize = 8;

/// RFC 6733 has only numbers, but PCRFs write the names of `/etc/protocols` too.
const PROTOCOLS: [(&str, u8); 16] = [
    ("icmp", 1),
    ("igmp", 2),
    ("ipencap", 4),
    ("tcp", 6),
    ("udp", 17),
    ("dccp", 33),
    ("ipv6", 41),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("icmp6", 58),
    ("icmpv6", 58),
    ("ipv6-icmp", 58),
    ("ospf", 89),
    ("sctp", 132),
    ("udplite", 136),
];

/// Why a text is not an IPFilterRule that a Flow-Description may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the rule is not of the form `permit in|out PROTOCOL from SOURCE to DESTINATION`")]
    Syntax,
    #[error("the protocol is unknown")]
    Protocol,
    #[error("an address or a port list is malformed, or has more than {MAX_PORTS} entries")]
    Endpoint,
}

/// A parsed IPFilterRule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IpFilterRule {
    /// The direction is "out": toward the mobile.
    pub is_out: bool,
    /// One filter for each pair of a source and a destination port range.
    pub filters: Vec<Components>,
}

type End = (Option<(IpAddr, IpAddr)>, Vec<Option<[u16; 2]>>);

fn end(words: &[&str]) -> Option<End> {
    let address = match *words.first()? {
        "any" | "assigned" => None,
        text => {
            let prefix =
                text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()?;
            Some((prefix.network(), prefix.netmask()))
        }
    };
    let range = |text: &str| {
        let (low, high) = text.split_once('-').unwrap_or((text, text));
        Some(Some([low.parse().ok()?, high.parse().ok()?]))
    };
    let ports = match words[1..] {
        [] => vec![None],
        [list] => list.split(',').map(range).collect::<Option<_>>()?,
        _ => return None,
    };
    (ports.len() <= MAX_PORTS).then_some((address, ports))
}

/// Parses a rule such as `permit out 17 from 192.0.2.0/24 to assigned 5060`.
pub fn parse(rule: &str) -> Result<IpFilterRule, Error> {
    let words: Vec<_> = rule.split_whitespace().collect();
    let &["permit", way @ ("in" | "out"), protocol, "from", ref ends @ ..] = &words[..] else {
        return Err(Error::Syntax);
    };
    let protocol = match protocol {
        "ip" => None,
        word => {
            let named = PROTOCOLS.iter().find(|(name, _)| word.eq_ignore_ascii_case(name));
            Some(
                named
                    .map(|&(_, number)| number)
                    .or_else(|| word.parse().ok())
                    .ok_or(Error::Protocol)?,
            )
        }
    };
    let (source, destination) =
        ends.split_at(ends.iter().position(|&word| word == "to").ok_or(Error::Syntax)?);
    let (source, destination) = end(source).zip(end(&destination[1..])).ok_or(Error::Endpoint)?;
    let ((remote, far_ports), (local, near_ports)) =
        if way == "out" { (source, destination) } else { (destination, source) };
    let pairs = far_ports.iter().flat_map(|&far| near_ports.iter().map(move |&near| (far, near)));
    let filter = |(remote_ports, local_ports)| Components {
        remote,
        local,
        protocol,
        local_ports,
        remote_ports,
        ..Components::default()
    };
    Ok(IpFilterRule { is_out: way == "out", filters: pairs.map(filter).collect() })
}

/// Writes a filter as a rule. The direction is always "out", since Flow-Direction gives the real
/// one (TS 29.212 5.3.13). A mask that is not a prefix is cut at its first zero bit.
pub fn format(filter: &Components) -> String {
    let end = |address: Option<(IpAddr, IpAddr)>, otherwise: &str, ports: Option<[u16; 2]>| {
        let address = address.map_or(otherwise.into(), |(address, mask)| {
            let len = match mask {
                IpAddr::V4(mask) => mask.to_bits().leading_ones(),
                IpAddr::V6(mask) => mask.to_bits().leading_ones(),
            };
            IpNet::new_assert(address, len as u8).trunc().to_string()
        });
        match ports {
            None => address,
            Some([low, high]) if low == high => format!("{address} {low}"),
            Some([low, high]) => format!("{address} {low}-{high}"),
        }
    };
    let (far, near) = (
        end(filter.remote, "any", filter.remote_ports),
        end(filter.local, "assigned", filter.local_ports),
    );
    let protocol = filter.protocol.map_or("ip".into(), |number| number.to_string());
    format!("permit out {protocol} from {far} to {near}")
}
