//! Reads what a server grants: TS 29.061 16.4.2, and the same as AVPs in 16a.4.2.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use ggsn_common::{ids::Version, police::BitRate};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::{
    aaa::{Authorization, Terms},
    config::AaaSettings,
    wire::{
        qos::{Direction, Qos},
        radius::{Attributes, kind::*},
    },
};

/// More might not leave room in an accounting request.
const MAX_CLASS_OCTETS: usize = 1024;

pub fn text(value: &[u8]) -> Option<String> {
    Some(str::from_utf8(value).ok()?.trim_end_matches('\0').into())
}

/// RFC 3162 2.3.
pub fn ipv6_prefix(value: &[u8]) -> Option<Ipv6Net> {
    let (&[_, len], given) = value.split_first_chunk()?;
    let mut octets = [0; 16];
    octets.get_mut(..given.len())?.copy_from_slice(given);
    Ipv6Net::new(octets.into(), len).ok().filter(|_| given.len() * 8 >= len.into())
}

/// The network of a Framed-Route. The gateway and the metrics after it can only be the mobile.
fn route(value: &[u8]) -> Option<IpNet> {
    let text = text(value)?;
    let mut words = text.split_whitespace();
    let word = words.next()?;
    if let Ok(network) = word.parse::<IpNet>() {
        return Some(network.trunc());
    }
    // Many servers write a netmask next. Else RFC 2865 5.22 has the length of the address's class.
    let address: Ipv4Addr = word.parse().ok()?;
    let network = match words.next().filter(|next| next.starts_with("255.")) {
        Some(mask) => Ipv4Net::with_netmask(address, mask.parse().ok()?),
        None => Ipv4Net::new(address, 8 + 8 * address.octets()[0].leading_ones().min(2) as u8),
    };
    network.ok().filter(|network| network.network() == address).map(IpNet::V4)
}

/// The maximum bit rates of a profile in the form of sub-attribute 5.
fn rates_of_profile(value: &[u8]) -> Option<[Option<BitRate>; 2]> {
    let octets = hex::decode(text(value)?.split_once('-')?.1).ok()?;
    let profile = Qos::decode(&[&[0], &octets[..]].concat(), Version::V1)?;
    Some([Direction::Uplink, Direction::Downlink].map(|direction| profile.maximum(direction)))
}

/// `Err` is an attribute that cannot be read.
pub fn terms(list: &Attributes) -> Result<Terms, Kind> {
    let seconds = |kind| Ok(list.integer(kind)?.map(|seconds| Duration::from_secs(seconds.into())));
    let rate = |kind| {
        Ok(list
            .integer(kind)?
            .filter(|&bits| bits > 0)
            .map(|bits| BitRate { kbit: bits.div_ceil(1000) }))
    };
    let [uplink, downlink] = list.read(QOS_PROFILE, rates_of_profile)?.unwrap_or_default();
    Ok(Terms {
        session_timeout: seconds(SESSION_TIMEOUT)?,
        idle_timeout: seconds(IDLE_TIMEOUT)?,
        interim_interval: seconds(ACCT_INTERIM_INTERVAL)?,
        rates: [rate(BANDWIDTH_MAX_UP)?.or(uplink), rate(BANDWIDTH_MAX_DOWN)?.or(downlink)],
    })
}

pub fn authorization(list: &Attributes, settings: AaaSettings) -> Result<Authorization, Kind> {
    let address = |kind| list.fixed::<4, Ipv4Addr>(kind);
    let servers = |kinds: [Kind; 2]| -> Result<Vec<_>, Kind> {
        let both = [address(kinds[0])?, address(kinds[1])?];
        Ok(both.into_iter().flatten().filter(|server| !server.is_unspecified()).collect())
    };
    // RFC 2865 5.8: the last two addresses leave the choice to the gateway or the user.
    let ipv4 = address(FRAMED_IP_ADDRESS)?
        .filter(|address| (1..u32::MAX - 1).contains(&address.to_bits()));
    let ipv6 = list.read(FRAMED_IPV6_PREFIX, ipv6_prefix)?;

    let mut networks = Vec::new();
    for kind in [FRAMED_ROUTE, FRAMED_IPV6_ROUTE] {
        networks.extend(list.all(kind).map(route).collect::<Option<Vec<_>>>().ok_or(kind)?);
    }
    if let (Some(ipv4), Some(mask), true) =
        (ipv4, address(FRAMED_IP_NETMASK)?, settings.route_netmask)
    {
        networks
            .push(Ipv4Net::with_netmask(ipv4, mask).map_err(|_| FRAMED_IP_NETMASK)?.trunc().into());
    }

    let ipv6_dns = list.read(IPV6_DNS_SERVERS, |value| {
        let (servers, []) = value.as_chunks::<16>() else { return None };
        Some(servers.iter().map(|&octets| IpAddr::from(Ipv6Addr::from(octets))))
    })?;
    let ipv4_dns = servers([PRIMARY_DNS, SECONDARY_DNS])?.into_iter().map(IpAddr::V4);
    if list.all(CLASS).map(|class| 2 + class.len()).sum::<usize>() > MAX_CLASS_OCTETS {
        return Err(CLASS);
    }
    let given_id = list.fixed::<8, _>(FRAMED_INTERFACE_ID)?.map(u64::from_be_bytes);
    let mut given = Authorization {
        is_authenticated: true,
        opened: None,
        user_name: list.get(USER_NAME).filter(|name| !name.is_empty()).map(Into::into),
        class: list.all(CLASS).map(Into::into).collect(),
        ipv4,
        ipv6: None,
        interface_id: given_id
            .or(ipv6.map(|prefix| prefix.network().to_bits() as u64))
            .filter(|&id| id != 0),
        ipv4_pool: list.read(FRAMED_POOL, text)?,
        ipv6_pool: list.read(FRAMED_IPV6_POOL, text)?,
        networks,
        dns: ipv4_dns.chain(ipv6_dns.into_iter().flatten()).collect(),
        nbns: servers([PRIMARY_NBNS, SECONDARY_NBNS])?,
        mtu: list.integer(FRAMED_MTU)?,
        terms: terms(list)?,
    };
    ipv6.into_iter().for_each(|prefix| given.give(prefix.into()));
    Ok(given)
}
