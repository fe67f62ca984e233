//! Lends `ggsn ping` an address and a slot. It has no session, so nothing is stored or billed.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ggsn_common::{
    ids::{ApnId, Family, Mtu, PathId, Payload, Teid, TunnelId},
    layout::{FarEnd, Forwarding, Service},
};
use ggsn_config::link_prefix;
use ggsn_wire::identity::{Imsi, Nsapi};
use ipnet::IpNet;

use super::Resources;
use crate::{refusal::Refusal, session::Assigned};

#[derive(Clone, Copy)]
pub struct Loan {
    pub address: IpAddr,
    pub forwarding: Forwarding,
}

impl Loan {
    /// That of no network.
    pub fn imsi() -> Imsi {
        Imsi::from_octets([0, 0, 0, 0, 0, 0, 0, 0xf0])
    }

    pub fn prefix(&self) -> IpNet {
        match self.address {
            IpAddr::V4(address) => IpNet::V4(address.into()),
            IpAddr::V6(address) => link_prefix(address).into(),
        }
    }
}

impl Resources {
    pub fn has_lent(&self, apn: ApnId) -> bool {
        self.lender == Some(apn)
    }

    /// There is one loan at a time.
    pub fn lend(&mut self, apn: ApnId, family: Family, mtu: Mtu) -> Result<Loan, Refusal> {
        let (slot, teid) = self.take_slot(None)?;
        let Some(unit) = self.addresses[usize::from(apn.0)].lend(family) else {
            self.slots.release(teid);
            return Err(Refusal::PoolEmpty(family));
        };
        self.lender = Some(apn);
        let ipv4 = (family == Family::V4).then_some(Ipv4Addr::from_bits(unit as u32));
        let forwarding = Forwarding {
            slot,
            teid,
            tid: Loan::imsi().tid(Nsapi::UNUSED),
            apn,
            domain: self.config.domain(apn),
            payload: Payload::Ip,
            mtu,
            ipv4,
            prefix: ipv4.is_none().then_some(unit),
            visit: None,
            far_end: FarEnd { path: PathId::NONE, label: TunnelId::V1(Teid(0)) },
            service: Service::default(),
        };
        let ipv6 = Ipv6Addr::from_bits(u128::from(unit) << 64 | 0x1_0000);
        Ok(Loan { address: ipv4.map_or(ipv6.into(), IpAddr::V4), forwarding })
    }

    /// For when no packet can find the slot any more.
    pub fn take_back(&mut self, Loan { address, forwarding }: Loan) {
        self.addresses[usize::from(forwarding.apn.0)].release(Assigned::from(address));
        self.slots.release(forwarding.teid);
        self.lender = None;
    }
}
