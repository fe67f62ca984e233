//! What the gateway says of a mobile to its servers and in its accounts.

use std::sync::Arc;

use ggsn_common::ids::Version;
use ggsn_config::{ApnConfig, Config};
use ggsn_wire::{
    credentials::{Credentials, Proof},
    identity::{Imsi, Msisdn},
    radius::Secret,
};

use super::{
    aliases::Aliases,
    create::Admitted,
    qos::Negotiated,
    session::{Assigned, Context, Session},
};
use crate::aaa::{Authority, Origin, Relayed, SessionAttributes, packet_filter};

/// The mobile's `own`, or else the APN's (TS 29.061 16.4.1). `imsi` is `None` for an anonymous
/// mobile, whose IMSI is whatever its SGSN likes.
pub fn credentials(
    apn: &ApnConfig,
    (imsi, msisdn): (Option<Imsi>, Option<Msisdn>),
    own: impl FnOnce() -> Option<Credentials>,
) -> Option<Credentials> {
    let settings = apn.namer()?;
    let imsi = imsi.map_or("anonymous".into(), |imsi| imsi.to_string());
    let msisdn = msisdn.map_or("unknown".into(), |msisdn| msisdn.to_string());
    let password = Proof::Password(Secret::new(settings.password.fill(&imsi, &msisdn)));
    Some(match settings.mobile_credentials.then(own).flatten() {
        Some(Credentials { user_name, proof: Proof::Password(own) }) if own.is_empty() => {
            Credentials { user_name, proof: password }
        }
        Some(own) => own,
        None => Credentials {
            user_name: settings.user_name.fill(&imsi, &msisdn).into(),
            proof: password,
        },
    })
}

fn qos_octets(qos: &Negotiated, version: Version) -> Box<[u8]> {
    // The allocation and retention priority is GTP's own.
    qos.profile.encode(version)[usize::from(version == Version::V1)..].into()
}

impl Admitted {
    pub fn credentials(&self, apn: &ApnConfig) -> Option<Credentials> {
        let request = &self.primary;
        credentials(apn, (request.subscriber(), request.msisdn), || {
            request.pco.as_ref().and_then(Credentials::of)
        })
    }

    /// As they are before a server has had its say.
    pub fn attrs(&self, config: &Config) -> SessionAttributes {
        let (Self { create, primary, .. }, apn) = (self, config.apn(self.apn));
        let qos = Negotiated::new(apn, [None; 2], create.qos.clone(), true);
        SessionAttributes {
            apn: apn.name.as_str().into(),
            imsi: primary.imsi,
            is_anonymous: primary.is_anonymous,
            msisdn: primary.msisdn,
            imei: primary.imei,
            nsapi: create.nsapi,
            charging_id: self.charging_id,
            ggsn: config.gn.control_address_for(create.sgsn.control_address),
            sgsn: create.sgsn.control_address,
            pdp_type: primary.address.pdp_type,
            ipv4: primary.address.ipv4,
            ipv6: primary.address.ipv6,
            origin: if primary.address.ipv4.is_some() || primary.address.ipv6.is_some() {
                Origin::Static
            } else {
                Origin::Dynamic
            },
            qos: qos_octets(&qos, self.label.version()),
            dscp: qos.service(apn).dscp.map(|dscp| dscp.0),
            selection_mode: primary.selection_mode,
            access_network: create.sgsn.access_network.clone(),
            packet_filters: Vec::new(),
            user_name: self.credentials(apn).map(|own| own.user_name.into()).unwrap_or_default(),
            class: Vec::new(),
            authority: self
                .diameter_session
                .clone()
                .map_or(Authority::Gateway, Authority::Diameter),
        }
    }
}

impl Session {
    /// Brings the facts up to date with its addresses.
    pub fn note_addresses(&mut self) {
        let (Assigned { ipv4, ipv6 }, single, pdp_type) =
            (self.addresses().granted(), self.ipv6_address(), self.end_user_address().pdp_type);
        let Some(attrs) = self.attrs.as_mut().map(Arc::make_mut) else { return };
        (attrs.pdp_type, attrs.ipv4, attrs.ipv6) = (pdp_type, ipv4, single.or(ipv6));
    }

    pub fn note_aliases(&self, aliases: &mut Aliases) {
        if let Some(attrs) = &self.attrs {
            self.contexts.iter().for_each(|context| aliases.set(context.slot, attrs));
        }
    }

    /// For an APN that has got servers or charging records since the activation. What the SGSN said
    /// then of the mobile's whereabouts is not known.
    pub fn complete_attrs(&mut self, config: &Config) {
        let (apn, Some(head)) = (config.apn(self.apn), self.contexts.first()) else { return };
        let attrs = Arc::make_mut(self.attrs.get_or_insert_with(|| {
            let bare = SessionAttributes::bare(
                apn.name.as_str(),
                (self.imsi, head.nsapi),
                head.charging_id,
                config.gn.control_address_for(self.peer),
            );
            Arc::new(SessionAttributes {
                is_anonymous: self.is_anonymous,
                msisdn: self.msisdn,
                imei: self.imei,
                ..bare
            })
        }));
        if attrs.user_name.is_empty()
            && let Some(own) = credentials(apn, (attrs.subscriber(), attrs.msisdn), || None)
        {
            attrs.user_name = own.user_name.into();
        }
        self.note_addresses();
    }

    /// For what its DHCPv6 client leases or loses.
    pub fn note_relayed(&mut self, change: impl FnOnce(&mut Relayed)) {
        let Some(attrs) = self.attrs.as_mut().map(Arc::make_mut) else { return };
        let mut relayed = Relayed {
            is_static: attrs.is_static(),
            has_address: attrs.ipv6_address().is_some(),
            delegated: attrs.delegated_prefix(),
        };
        change(&mut relayed);
        attrs.origin = Origin::Relayed(relayed.into());
    }

    /// The session's own, if they are true of `context`.
    pub fn attrs_of(&self, context: &Context, config: &Config) -> Option<Arc<SessionAttributes>> {
        let (known, &Context { nsapi, charging_id, .. }) = (self.attrs.as_ref()?, context);
        let (sgsn, qos) = (self.peer, qos_octets(&context.qos, self.version()));
        let dscp = context.qos.service(config.apn(self.apn)).dscp.map(|dscp| dscp.0);
        let packet_filters: Vec<_> = context.filters.iter().map(packet_filter).collect();
        if (known.nsapi, known.charging_id, known.sgsn, known.dscp)
            == (nsapi, charging_id, sgsn, dscp)
            && (&known.qos, &known.packet_filters) == (&qos, &packet_filters)
        {
            return Some(known.clone());
        }
        let known = SessionAttributes::clone(known);
        Some(
            SessionAttributes { nsapi, charging_id, sgsn, qos, dscp, packet_filters, ..known }
                .into(),
        )
    }
}
