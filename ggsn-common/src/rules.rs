//! The decisions that XDP and the slow path make alike.

use core::net::Ipv4Addr;

use crate::{
    gpdu::{self, Tunnel},
    ids::{Family, Label, Slot, Version},
    index::{self, Key},
    ip::{self, IpPacket, Scope},
    layout::{ApnRules, DownlinkEntry, Tables, UplinkEntry},
    octets::{Octets, Span},
    outcome::Outcome,
    packet::Packet,
};

/// A user's packet that came out of a known tunnel.
pub struct FromMobile<'t> {
    pub slot: Slot,
    pub entry: &'t UplinkEntry,
    /// Where the user's packet starts.
    pub start: usize,
    pub ip: IpPacket,
}

/// A live context's way down.
#[derive(Clone, Copy)]
pub struct ToMobile<'t> {
    pub entry: &'t DownlinkEntry,
    pub peer: Ipv4Addr,
    pub label: Label,
}

/// Where an uplink packet may go. No enum: its variants would overlay a pointer with integers.
pub struct Onward<'t> {
    pub apn: ApnRules,
    /// `None` stands for Gi.
    pub mobile: Option<ToMobile<'t>>,
}

/// Finds the context and the user's packet of the G-PDU in `datagram`.
#[inline(always)]
pub fn open<'t, P: Packet + ?Sized>(
    tables: &'t impl Tables,
    packet: &P,
    datagram: Span,
    version: Version,
) -> Result<FromMobile<'t>, Outcome> {
    let (tunnel, payload) = gpdu::parse(packet, datagram, version)?;
    let (slot, entry) = match tunnel {
        Tunnel::V0(tid) => index::find(tables, Key::tid(tid), |slot| {
            Some((slot, tables.uplink(slot).filter(|entry| entry.answers_to_tid(tid))?))
        }),
        Tunnel::V1(teid) => {
            let slot = tables.geometry().slot_of(teid);
            tables.uplink(slot).filter(|entry| entry.answers_to_teid(teid)).map(|e| (slot, e))
        }
    }
    .ok_or(Outcome::UnknownTunnel)?;
    let ip = IpPacket::parse(packet, payload)?;
    Ok(FromMobile { slot, entry, start: payload.start, ip })
}

impl<'t> FromMobile<'t> {
    /// Checks the addresses, takes over the outer header's congestion mark into `self.ip`, and
    /// says where the packet goes.
    #[inline(always)]
    pub fn screen(
        &mut self,
        tables: &'t impl Tables,
        outer_tos: u8,
    ) -> Result<Onward<'t>, Outcome> {
        let IpPacket { family, source, destination, .. } = self.ip;
        let own = self.entry.identity.address(family);
        if own == 0 {
            return Err(Outcome::WrongFamily);
        }
        match Scope::of(family, destination) {
            Scope::Routable => {}
            Scope::Link => return Err(Outcome::LinkLocal),
            Scope::Martian => return Err(Outcome::MartianAddress),
        }
        let apn = self.entry.identity.apn();
        let rules = tables.apn(apn).ok_or(Outcome::UnknownTunnel)?.rules();
        if source != own {
            // TS 29.061 8A. An IPv6 mobile may use any address of its prefix (11.2.1.3.2).
            if rules.check_source {
                return Err(Outcome::SpoofedSource);
            }
            if Scope::of(family, source) != Scope::Routable {
                return Err(Outcome::MartianAddress);
            }
        }
        self.ip.tos = ip::decapsulated_tos(self.ip.tos, outer_tos)?;
        let mobile = by_address(tables, family, destination);
        if mobile.is_some_and(|to| !rules.mobile_to_mobile || to.entry.identity.apn() != apn) {
            return Err(Outcome::Isolated);
        }
        Ok(Onward { apn: rules, mobile })
    }
}

/// Finds the mobile that has `address`, which is in the form of [`IpPacket::destination`].
#[inline(always)]
pub fn by_address(tables: &impl Tables, family: Family, address: u64) -> Option<ToMobile<'_>> {
    // In an entry, 0 stands for no address.
    if address == 0 {
        return None;
    }
    let entry = index::find(tables, Key::address(family, address), |slot| {
        tables.downlink(slot).filter(|entry| entry.identity.address(family) == address)
    })?;
    ToMobile::new(tables, entry)
}

impl<'t> ToMobile<'t> {
    /// `None` if the entry is not live.
    #[inline(always)]
    pub fn new(tables: &'t impl Tables, entry: &'t DownlinkEntry) -> Option<Self> {
        let far_end = entry.far_end()?;
        Some(Self { entry, peer: tables.path(far_end.path)?.address(), label: far_end.label })
    }

    /// The length of the GTP header that [`Self::write_header`] writes.
    #[inline(always)]
    pub const fn header_len(&self) -> usize {
        gpdu::header_len(self.label.version())
    }

    /// Writes the GTP header for a packet of `len` octets. For GTPv0 it takes a sequence number.
    #[inline(always)]
    pub fn write_header<P: Octets + ?Sized>(
        &self,
        packet: &mut P,
        start: usize,
        len: u16,
    ) -> Option<()> {
        match self.label {
            Label::V0(flow) => {
                let tid = self.entry.identity.tid();
                *packet.at_mut(start)? =
                    gpdu::v0_header(len, self.entry.next_sequence(), flow, tid);
            }
            Label::V1(teid) => *packet.at_mut(start)? = gpdu::v1_header(len, teid),
        }
        Some(())
    }
}
