//! The addresses of one APN: which PDP type a mobile gets, and which addresses of that type.

use std::{
    collections::{HashMap, HashSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ggsn_common::ids::Family;
use rand::{Rng, RngExt};

use super::{pool::Pool, refusal::Refusal, session::Assigned};
use crate::{
    config::{ApnConfig, unit, units},
    wire::{
        gtp::{Cause, PdpType, Primary},
        identity::Imsi,
    },
};

/// The addresses of one IP version.
struct Source {
    family: Family,
    pool: Pool,
    /// The subscribers that the config lists.
    listed: HashMap<Imsi, u64>,
    /// Theirs, and the gateway's own.
    reserved: HashSet<u64>,
}

impl Source {
    fn new(apn: &ApnConfig, family: Family) -> Self {
        let own =
            |address: IpAddr| Some(unit(address)).filter(|(f, _)| *f == family).map(|(_, u)| u);
        let listed: HashMap<_, _> = (apn.subscribers.iter())
            .filter_map(|subscriber| Some((subscriber.imsi, subscriber.addresses().find_map(own)?)))
            .collect();
        let gateway = apn.gateway_address.iter().copied().filter_map(own);
        let reserved: HashSet<_> = gateway.chain(listed.values().copied()).collect();
        let ranges = apn.pools().filter(|prefix| own(prefix.addr()).is_some()).map(units);
        Self { family, pool: Pool::new(ranges.collect(), reserved.clone()), listed, reserved }
    }

    /// Whether the mobile can be given an address that it did not name.
    fn serves(&self, imsi: Option<Imsi>) -> bool {
        self.pool.exists() || imsi.is_some_and(|imsi| self.listed.contains_key(&imsi))
    }

    /// `asked` is a static address, and `previous` one that the mobile should keep if it can.
    fn take(
        &mut self,
        apn: &ApnConfig,
        imsi: Option<Imsi>,
        asked: Option<IpAddr>,
        previous: Option<IpAddr>,
    ) -> Result<u64, Refusal> {
        let listed = imsi.and_then(|imsi| self.listed.get(&imsi).copied());
        let wanted = match (asked, listed) {
            (Some(address), _) => {
                let wanted = unit(address).1;
                let ours =
                    apn.own_prefixes().any(|p| p.contains(&address) && units(p).contains(&wanted));
                if !ours || (self.reserved.contains(&wanted) && listed != Some(wanted)) {
                    return Err(Refusal::AddressNotAllowed(address));
                }
                wanted
            }
            (None, Some(listed)) => listed,
            (None, None) => {
                let dynamic = previous.filter(|address| apn.pools().any(|p| p.contains(address)));
                let kept = dynamic.map(|address| unit(address).1).filter(|&u| self.pool.take(u));
                return kept
                    .or_else(|| self.pool.allocate())
                    .ok_or(Refusal::PoolEmpty(self.family));
            }
        };
        match self.pool.take(wanted) {
            true => Ok(wanted),
            false => Err(Refusal::AddressInUse(match self.family {
                Family::V4 => Ipv4Addr::from_bits(wanted as u32).into(),
                Family::V6 => Ipv6Addr::from_bits(u128::from(wanted) << 64).into(),
            })),
        }
    }
}

pub struct Addresses {
    ipv4: Source,
    ipv6: Source,
}

impl Addresses {
    pub fn new(apn: &ApnConfig) -> Self {
        Self { ipv4: Source::new(apn, Family::V4), ipv6: Source::new(apn, Family::V6) }
    }

    fn pool(&self, family: Family) -> &Pool {
        if family == Family::V4 { &self.ipv4.pool } else { &self.ipv6.pool }
    }

    pub fn pool_use(&self, family: Family) -> (u64, u64) {
        self.pool(family).usage()
    }

    pub fn is_taken(&self, address: IpAddr) -> bool {
        let (family, unit) = unit(address);
        self.pool(family).is_taken(unit)
    }

    /// The PDP type to grant, and the cause that says why it is not the one asked (TS 29.060 7.3.2).
    fn negotiate(&self, request: &Primary) -> Result<(PdpType, Cause), Refusal> {
        let asked = request.address;
        // A static address is granted or refused, and never swapped for one of the other version.
        let ipv4 = asked.pdp_type.has(Family::V4)
            && (asked.ipv4.is_some() || self.ipv4.serves(request.subscriber()));
        let ipv6 = asked.pdp_type.has(Family::V6)
            && (asked.ipv6.is_some() || self.ipv6.serves(request.subscriber()));
        let (granted, cause) = match (ipv4, ipv6) {
            (false, false) => return Err(Refusal::PdpType(asked.pdp_type)),
            (true, true) if request.dual_address_bearer => (PdpType::Ipv4v6, Cause::ACCEPTED),
            (true, true) if asked.ipv4.is_none() && asked.ipv6.is_some() => {
                (PdpType::Ipv6, Cause::NEW_TYPE_SINGLE_ADDRESS_BEARER)
            }
            (true, true) => (PdpType::Ipv4, Cause::NEW_TYPE_SINGLE_ADDRESS_BEARER),
            (true, false) => (PdpType::Ipv4, Cause::NEW_TYPE_NETWORK_PREFERENCE),
            (false, true) => (PdpType::Ipv6, Cause::NEW_TYPE_NETWORK_PREFERENCE),
        };
        Ok((granted, if granted == asked.pdp_type { Cause::ACCEPTED } else { cause }))
    }

    /// Takes all the addresses that the mobile is due, or none.
    pub fn assign(
        &mut self,
        apn: &ApnConfig,
        request: &Primary,
        previous: Assigned,
        rng: &mut impl Rng,
    ) -> Result<(Assigned, Cause), Refusal> {
        let (pdp_type, cause) = self.negotiate(request)?;
        let (imsi, asked) = (request.subscriber(), request.address);
        let mut assigned = Assigned::default();
        if pdp_type.has(Family::V4) {
            let address = self.ipv4.take(
                apn,
                imsi,
                asked.ipv4.map(Into::into),
                previous.ipv4.map(Into::into),
            )?;
            assigned.ipv4 = Some(Ipv4Addr::from_bits(address as u32));
        }
        if pdp_type.has(Family::V6) {
            let prefix = self.ipv6.take(
                apn,
                imsi,
                asked.ipv6.map(Into::into),
                previous.ipv6.map(Into::into),
            );
            let prefix = prefix.inspect_err(|_| self.release(assigned))?;
            // Clear of the gateway's own identifier, and of those that RFC 5453 reserves.
            let given = asked.ipv6.map(|address| address.to_bits() as u64).filter(|&id| id != 0);
            let identifier = given.unwrap_or_else(|| rng.random_range(1 << 16..1 << 56));
            assigned.ipv6 =
                Some(Ipv6Addr::from_bits(u128::from(prefix) << 64 | u128::from(identifier)));
        }
        Ok((assigned, cause))
    }

    pub fn release(&mut self, assigned: Assigned) {
        if let Some(address) = assigned.ipv4 {
            self.ipv4.pool.release(unit(address.into()).1);
        }
        if let Some(address) = assigned.ipv6 {
            self.ipv6.pool.release(unit(address.into()).1);
        }
    }
}
