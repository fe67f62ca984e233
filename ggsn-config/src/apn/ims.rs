//! An APN's policy on IMS signalling (TS 29.061 13a.2).

use ipnet::IpNet;
use serde::Deserialize;

use crate::{
    ApnConfig,
    parse::{error::Invalid, values::hosts_or_prefixes},
    validate::require,
};

/// More would crowd the other answers out of the PCO.
const MAX_P_CSCFS: usize = 8;
const MAX_SERVERS: usize = 16;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct ImsConfig {
    pub signalling_contexts: bool,
    /// What signalling contexts may reach besides the P-CSCFs and the name servers.
    #[serde(deserialize_with = "hosts_or_prefixes")]
    pub signalling_servers: Vec<IpNet>,
    pub signalling_indication: Indication,
}

static DEFAULT: ImsConfig = ImsConfig {
    signalling_contexts: true,
    signalling_servers: Vec::new(),
    signalling_indication: Indication::Any,
};

impl Default for ImsConfig {
    fn default() -> Self {
        DEFAULT.clone()
    }
}

/// Which contexts keep the Signalling Indication of their QoS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Indication {
    Any,
    Dedicated,
    None,
}

impl ApnConfig {
    /// `None` unless it is an IMS APN.
    pub fn ims(&self) -> Option<&ImsConfig> {
        (!self.p_cscf.is_empty()).then(|| self.ims.as_ref().unwrap_or(&DEFAULT))
    }

    pub(crate) fn check_ims(&self, key: &str) -> Result<(), Invalid> {
        require!(
            self.p_cscf.len() <= MAX_P_CSCFS,
            format!("{key}.p-cscf"),
            "at most {MAX_P_CSCFS}"
        );
        let Some(ims) = &self.ims else { return Ok(()) };
        require!(!self.p_cscf.is_empty(), format!("{key}.ims"), "the APN has no p-cscf");
        require!(
            ims.signalling_servers.len() <= MAX_SERVERS,
            format!("{key}.ims.signalling-servers"),
            "at most {MAX_SERVERS}"
        );
        Ok(())
    }
}
