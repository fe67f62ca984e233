//! Who may be a peer, and whether an APN takes new bearers.

use std::{collections::BTreeSet, net::IpAddr, time::Instant};

use ggsn_common::ids::{ApnId, Domain, Family, Slot};
use ggsn_config::Presence;
use ggsn_wire::identity::{Imsi, Nsapi};
use ipnet::IpNet;
use tracing::warn;

use super::SessionManager;
use crate::{output::Log, refusal::Refusal, session::Session};

impl SessionManager {
    /// While its bearers or their accounts cannot be kept, an APN takes no new bearer.
    pub fn set_billable(&mut self, apn: ApnId, is_billable: bool) {
        self.is_billable[usize::from(apn.0)] = is_billable;
    }

    pub fn check_billable(&self, apn: ApnId) -> Result<(), Refusal> {
        if self.is_billable[usize::from(apn.0)] { Ok(()) } else { Err(Refusal::NotBillable) }
    }

    /// Whether there can be another bearer on the APN.
    pub fn check_room(&self, apn: ApnId) -> Result<(), Refusal> {
        if self.is_winding_down {
            return Err(Refusal::Stopping);
        }
        self.check_billable(apn)?;
        let is_full = self.table.bearer_count() >= self.config.max_contexts as usize
            || !self.resources.has_free_slot();
        if is_full { Err(Refusal::TableFull) } else { Ok(()) }
    }

    /// Whether the APN takes new sessions.
    pub fn check_open(&self, apn: ApnId) -> Result<(), Refusal> {
        match self.config.apn(apn).presence {
            Presence::Listed if self.is_drained(apn) => Err(Refusal::Drained),
            Presence::Listed => Ok(()),
            Presence::Retiring | Presence::Vacant => Err(Refusal::ApnRemoved),
        }
    }

    /// The names of the APNs that take no new session.
    pub fn drained(&self) -> &BTreeSet<String> {
        &self.drained
    }

    pub fn is_drained(&self, apn: ApnId) -> bool {
        self.drained.contains(self.config.apn(apn).name.as_str())
    }

    pub fn set_drained(&mut self, names: BTreeSet<String>) {
        self.drained = names;
        let open: Vec<_> = self
            .config
            .numbered_apns()
            .map(|(id, _)| id)
            .filter(|&id| self.check_open(id).is_ok())
            .collect();
        self.purges.spare(&open);
    }

    /// Anybody can guess an IMSI and an NSAPI, so they lead a roaming peer only to the sessions of its own network.
    pub fn with_nsapi(&self, imsi: Imsi, nsapi: Nsapi, source: IpAddr) -> Option<&Session> {
        self.table
            .with_nsapi(imsi, nsapi)
            .filter(|session| self.config.gn.may_speak_for(source, session.peer.address))
    }

    /// Checks the addresses for signalling and for user traffic that a request from `source` names.
    pub fn check_endpoints(
        &self,
        source: IpAddr,
        control: IpAddr,
        user: IpAddr,
    ) -> Result<(), Refusal> {
        self.check_peer(control)?;
        self.check_user_plane(source, user)?;
        // Otherwise a roaming partner could end another network's sessions, by a false restart counter.
        if self.config.gn.may_speak_for(source, control) {
            Ok(())
        } else {
            Err(Refusal::PeerNotOwn(control))
        }
    }

    /// A roaming peer may not have user traffic sent into a tunnel of the home network.
    pub(super) fn check_user_plane(&self, source: IpAddr, named: IpAddr) -> Result<(), Refusal> {
        self.check_peer(named)?;
        let gn = &self.config.gn;
        if gn.is_trusted(source) || !gn.is_trusted(named) {
            Ok(())
        } else {
            Err(Refusal::PeerNotOwn(named))
        }
    }

    /// Refuses what is not allowed, and what would turn the gateway's own packets back on itself.
    pub fn check_peer(&self, address: IpAddr) -> Result<(), Refusal> {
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
        let is_host = is_host && ggsn_config::is_host(address);
        let is_ours = gn.addresses().any(|(_, local)| local == address)
            || self.config.apn_of(address).is_some()
            || self.resources.networks().overlaps(Domain::SHARED, address.into());
        if !is_host
            || is_ours
            || (address.is_loopback() && !gn.local(Family::of(address)).control.is_loopback())
        {
            return Err(Refusal::PeerAddress(address));
        }
        if gn.allows(address) { Ok(()) } else { Err(Refusal::PeerNotAllowed(address)) }
    }

    /// Refuses a network behind a mobile that has a peer in it, or one of `new_peers`.
    pub fn check_clear_of_peers(
        &self,
        apn: ApnId,
        network: IpNet,
        new_peers: &[IpAddr],
    ) -> Result<(), Refusal> {
        // The paths of deferred sessions are not supervised yet.
        let user_plane = self.transport.paths().all().map(|(address, _)| address);
        let mut peers = self
            .transport
            .supervisor()
            .addresses()
            .chain(user_plane)
            .chain(new_peers.iter().copied());
        let has_peer = self.config.domain(apn) == Domain::SHARED
            && peers.any(|address| network.contains(&address));
        if has_peer { Err(Refusal::NetworkNotAllowed(network)) } else { Ok(()) }
    }

    /// Writes the security log of TS 29.061 8A: the mobile in `slot` has sent from `source`.
    pub fn note_spoofing(&mut self, now: Instant, slot: Slot, source: IpAddr, destination: IpAddr) {
        let Some((session, _)) = self.table.in_slot(slot) else { return };
        self.out.log(now, Log::Security, |suppressed| {
            warn!(
                log = "security",
                imsi = %session.identity.imsi,
                msisdn = session.identity.msisdn.map(display),
                apn = %self.config.apn(session.apn).name,
                %source,
                %destination,
                suppressed,
                "dropped a packet with a spoofed source"
            );
        });
    }
}
