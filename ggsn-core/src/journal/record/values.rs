//! The values that records of several kinds have.

use std::net::IpAddr;

use ggsn_common::police::BitRate;
use ggsn_wire::{identity, membership, pdp, qos::Qci, tft};
use ipnet::{IpNet, Ipv6Net};
use minicbor::{Decode, Encode};
use serde::Deserialize;

use super::{Stored, stored_as, stored_fields};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct Octets(pub Box<[u8]>);

/// The packed digits of an IMSI, an MSISDN or an IMEI, filled up with ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub struct Digits(pub [u8; 8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub struct Prefix(pub IpNet);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub struct Ipv6Prefix(pub Ipv6Net);

/// Maximum bit rates, in kbit/s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct Rates {
    #[n(0)]
    pub uplink: Option<u32>,
    #[n(1)]
    pub downlink: Option<u32>,
}

/// A flag for each direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct Directions {
    #[n(0)]
    pub uplink: bool,
    #[n(1)]
    pub downlink: bool,
}

/// What a packet filter compares. An address comes with its mask, and a port range with both ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct Components {
    #[n(0)]
    pub remote: Option<(IpAddr, IpAddr)>,
    #[n(1)]
    pub local: Option<(IpAddr, IpAddr)>,
    #[n(2)]
    pub protocol: Option<u8>,
    #[n(3)]
    pub local_ports: Option<[u16; 2]>,
    #[n(4)]
    pub remote_ports: Option<[u16; 2]>,
    #[n(5)]
    pub spi: Option<[u16; 2]>,
    #[n(6)]
    pub tos: Option<[u8; 2]>,
    #[n(7)]
    pub flow_label: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct SourceFilter {
    #[n(0)]
    pub excludes: bool,
    #[n(1)]
    pub sources: Vec<IpAddr>,
}

stored_fields!(tft::Components => Components { remote, local, protocol, local_ports, remote_ports, spi, tos, flow_label });
stored_fields!(membership::SourceFilter => SourceFilter { excludes, sources });

stored_as! {
    Box<[u8]> => Octets: |octets| Octets(octets.clone()), |Octets(octets)| octets;
    Vec<u8> => Octets: |octets| Octets(octets[..].into()), |Octets(octets)| octets.into();
    IpNet => Prefix: |&prefix| Prefix(prefix), |Prefix(prefix)| prefix;
    Ipv6Net => Ipv6Prefix: |&prefix| Ipv6Prefix(prefix), |Ipv6Prefix(prefix)| prefix;
    pdp::ChargingId => u32: |id| id.0, |id| Self(id);
    identity::Nsapi => u8: |nsapi| nsapi.value(), |value| Self::from_octet(value);
    identity::Imsi => Digits: |imsi| Digits(imsi.encode()), |Digits(octets)| Self::from_octets(octets);
    identity::Msisdn => Digits: |msisdn| Digits(msisdn.octets()), |Digits(octets)| Self::from_octets(octets);
    identity::Imei => Digits: |imei| Digits(imei.octets()), |Digits(octets)| Self::from_octets(octets);
    Qci => u8: |qci| qci.number() as u8, |number| Self::new(number.into()).unwrap_or(Self::BACKGROUND);
    BitRate => u32: |rate| rate.kbit, |kbit| Self { kbit };
    [Option<BitRate>; 2] => Rates:
        |[uplink, downlink]| Rates { uplink: uplink.save(), downlink: downlink.save() },
        |Rates { uplink, downlink }| [uplink, downlink].map(Stored::load);
    [bool; 2] => Directions:
        |&[uplink, downlink]| Directions { uplink, downlink },
        |Directions { uplink, downlink }| [uplink, downlink];
}
