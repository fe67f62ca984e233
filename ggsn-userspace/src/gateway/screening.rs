//! Who may be a peer, and who may use an APN.

use std::{net::IpAddr, time::Instant};

use ggsn_common::ids::{Domain, Family, Slot};
use ggsn_config as config;
use ggsn_config::{ApnConfig, UnknownFilter};
use ggsn_wire::gtp::{Primary, SgsnEnd};
use tracing::warn;

use super::{Access, Gateway, refusal::Refusal};

impl Gateway {
    /// Checks the addresses that a request from `source` names.
    pub(super) fn check_sgsn(&self, source: IpAddr, sgsn: &SgsnEnd) -> Result<(), Refusal> {
        self.check_peer(sgsn.control_address)?;
        self.check_user_plane(source, sgsn.user_address)?;
        // Else a roaming partner could end another network's contexts, by a false restart counter.
        match self.config.gn.may_speak_for(source, sgsn.control_address) {
            true => Ok(()),
            false => Err(Refusal::PeerNotOwn(sgsn.control_address)),
        }
    }

    /// A roaming peer may not have user traffic sent into a tunnel of the home network.
    pub(super) fn check_user_plane(&self, source: IpAddr, named: IpAddr) -> Result<(), Refusal> {
        self.check_peer(named)?;
        let gn = &self.config.gn;
        match gn.is_trusted(source) || !gn.is_trusted(named) {
            true => Ok(()),
            false => Err(Refusal::PeerNotOwn(named)),
        }
    }

    /// Refuses what is not allowed, and what would turn the gateway's own packets back on itself.
    pub(super) fn check_peer(&self, address: IpAddr) -> Result<(), Refusal> {
        let gn = &self.config.gn;
        if !gn.carries(Family::of(address)) {
            return Err(Refusal::PeerFamily(address));
        }
        let is_host = match address {
            IpAddr::V4(address) => !address.is_broadcast(),
            IpAddr::V6(address) => {
                !address.is_unicast_link_local() && address.to_ipv4_mapped().is_none()
            }
        };
        let is_host = is_host && config::is_host(address);
        let is_ours = gn.addresses().any(|(_, own)| own == address)
            || self.config.apn_of(address).is_some()
            || self.networks.overlaps(Domain::SHARED, address.into());
        if !is_host
            || is_ours
            || (address.is_loopback() && !gn.local(Family::of(address)).control.is_loopback())
        {
            return Err(Refusal::PeerAddress(address));
        }
        if gn.allows(address) { Ok(()) } else { Err(Refusal::PeerNotAllowed(address)) }
    }

    /// Writes the security log of TS 29.061 8A: the mobile in `slot` has sent from `source`.
    pub fn handle_spoofing(
        &mut self,
        now: Instant,
        slot: Slot,
        source: IpAddr,
        destination: IpAddr,
    ) {
        let Some(session) = self.sessions.in_slot(slot).and_then(|id| self.sessions.get(id)) else {
            return;
        };
        self.logs.security.log(now, |suppressed| {
            warn!(
                log = "security",
                imsi = %session.imsi,
                msisdn = session.msisdn.map(display),
                apn = %self.config.apn(session.apn).name,
                %source,
                %destination,
                suppressed,
                "dropped a packet with a spoofed source"
            );
        });
    }
}

pub fn admit(apn: &ApnConfig, request: &Primary) -> Result<(), Refusal> {
    match (request.is_anonymous, request.imsi.is_of_equipment()) {
        (true, true) if !apn.imei_access => return Err(Refusal::NoImsi),
        (true, false) if !apn.anonymous_access => return Err(Refusal::Anonymous),
        _ => {}
    }
    // GSM 09.60 7.5.7: an anonymous mobile has no static address.
    let named = request.address.ipv4.map(IpAddr::V4).or(request.address.ipv6.map(IpAddr::V6));
    if let Some(address) = named.filter(|_| request.is_anonymous) {
        return Err(Refusal::AddressNotAllowed(address));
    }
    if !apn.imsi_prefixes.is_empty()
        && !apn.imsi_prefixes.iter().any(|prefix| request.imsi.starts_with(prefix))
    {
        return Err(Refusal::ImsiNotAllowed);
    }
    // A request that names no mode has none of those that are allowed.
    match &apn.selection_modes {
        Some(modes) if request.selection_mode.is_none_or(|mode| !modes.contains(&mode)) => {
            Err(Refusal::SelectionMode)
        }
        _ => Ok(()),
    }
}

/// Checks the Filter-Id that a server has given, and takes it away if it is to be ignored.
pub fn check_filter(
    apn: &ApnConfig,
    access: Access,
    name: &mut Option<Box<str>>,
) -> Result<(), Refusal> {
    let unknown = name.take_if(|name| !apn.filters.contains_key(&**name));
    // The frames that L2TP relays are not classified.
    if let Some(name) = name.take_if(|_| access == Access::L2tp) {
        return Err(Refusal::FilterOnL2tp(name));
    }
    match (unknown, apn.namer().map(|own| own.unknown_filter)) {
        (None, _) | (_, Some(UnknownFilter::Ignore)) => Ok(()),
        (Some(name), _) => Err(Refusal::UnknownFilter(name)),
    }
}
