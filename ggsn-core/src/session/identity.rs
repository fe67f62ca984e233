//! Who a mobile is.

use ggsn_config::ApnConfig;
use ggsn_wire::{
    credentials::{Credentials, Proof},
    identity::{Imei, Imsi, Msisdn},
    radius::Secret,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MobileIdentity {
    /// In anonymous access only its country and network codes are real. For a mobile without an IMSI, it
    /// is made of the IMEI.
    pub imsi: Imsi,
    /// In both of those cases.
    pub is_anonymous: bool,
    pub msisdn: Option<Msisdn>,
    pub imei: Option<Imei>,
}

impl MobileIdentity {
    /// The IMSI, if it is a real one.
    pub fn subscriber(&self) -> Option<Imsi> {
        (!self.is_anonymous).then_some(self.imsi)
    }
}

/// The credentials that the mobile has `offered`, or else the APN's (TS 29.061 16.4.1). `imsi` is `None`
/// for an anonymous mobile, whose IMSI is whatever its SGSN likes.
pub fn credentials(
    apn: &ApnConfig,
    imsi: Option<Imsi>,
    msisdn: Option<Msisdn>,
    offered: impl FnOnce() -> Option<Credentials>,
) -> Option<Credentials> {
    let settings = apn.user_name_settings()?;
    let imsi = imsi.map_or("anonymous".into(), |imsi| imsi.to_string());
    let msisdn = msisdn.map_or("unknown".into(), |msisdn| msisdn.to_string());
    let password = Proof::Password(Secret::new(settings.password.fill(&imsi, &msisdn)));
    Some(match settings.mobile_credentials.then(offered).flatten() {
        Some(Credentials { user_name, proof: Proof::Password(offered) }) if offered.is_empty() => {
            Credentials { user_name, proof: password }
        }
        Some(offered) => offered,
        None => Credentials {
            user_name: settings.user_name.fill(&imsi, &msisdn).into(),
            proof: password,
        },
    })
}
