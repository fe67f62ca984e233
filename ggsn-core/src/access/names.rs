//! The name servers that a mobile is told of.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ggsn_config::ApnConfig;

/// The name servers that an AAA or DHCP server has given one subscriber. For each IP version they
/// replace the APN's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NameServers {
    pub dns: Vec<IpAddr>,
    pub nbns: Vec<Ipv4Addr>,
}

pub static NONE_GIVEN: NameServers = NameServers { dns: Vec::new(), nbns: Vec::new() };

impl NameServers {
    fn dns<T>(&self, apn: &ApnConfig, of_version: fn(&IpAddr) -> Option<T>) -> Vec<T> {
        let given: Vec<_> = self.dns.iter().filter_map(of_version).collect();
        if given.is_empty() { apn.dns.iter().filter_map(of_version).collect() } else { given }
    }

    pub fn ipv4_dns(&self, apn: &ApnConfig) -> Vec<Ipv4Addr> {
        self.dns(apn, |server| if let IpAddr::V4(server) = server { Some(*server) } else { None })
    }

    pub fn ipv6_dns(&self, apn: &ApnConfig) -> Vec<Ipv6Addr> {
        self.dns(apn, |server| if let IpAddr::V6(server) = server { Some(*server) } else { None })
    }
}
