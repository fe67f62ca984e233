//! Asks all DHCP servers and LNSs at once, and weighs their failures by APN.

use std::{io, net::IpAddr, time::Duration};

use futures_util::future::{join, join_all};
use ggsn_config::ApnConfig;

use super::{Findings, Level, Patient, dhcp, lns};
use crate::dataplane::RouteFilter;

/// How many times a request is sent.
pub const ATTEMPTS: usize = 3;
/// The longest wait for an answer to one, whatever the APN's `timeout` is.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(3);

/// The text follows the server's name, and has the cause and the remedy. A semicolon separates the
/// two, so semicolons are removed from what a server says.
pub enum Failure {
    NoRoute,
    /// It could not be asked, so nothing is known of it.
    Untried(String),
    Unfit(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NetworkUnreachable | io::ErrorKind::HostUnreachable => Self::NoRoute,
            _ => Self::Unfit(format!(
                "cannot be reached: {error}; check the route to it, and any firewall"
            )),
        }
    }
}

/// `Ok` says what the server has done.
pub type Probed = Result<String, Failure>;

pub async fn examine(patient: &Patient<'_>, has_secrets: bool, found: &mut Findings) {
    let apns = &patient.config.apns;
    let probed = join_all(apns.iter().map(|apn| probe_all(patient, apn, has_secrets))).await;
    for (apn, results) in apns.iter().zip(probed) {
        let has_failed =
            |result: &Probed| matches!(result, Err(Failure::NoRoute | Failure::Unfit(_)));
        let level = Level::blocks_if(results.iter().all(|(_, result)| has_failed(result)));
        for (server, result) in results {
            let server = format!("the {server} of APN \"{}\"", apn.name);
            match result {
                Ok(words) => found.ok("servers", format!("{server} {words}")),
                Err(Failure::NoRoute) => {
                    found.add("servers", level, format!("there is no route to {server}; add one"));
                }
                Err(Failure::Untried(words)) => {
                    found.add(
                        "servers",
                        Level::Note,
                        format!("{server} is not asked, since {words}"),
                    );
                }
                Err(Failure::Unfit(words)) => {
                    found.add("servers", level, format!("{server} {words}"))
                }
            }
        }
    }
}

/// Each server's name and result.
async fn probe_all(
    patient: &Patient<'_>,
    apn: &ApnConfig,
    has_secrets: bool,
) -> Vec<(String, Probed)> {
    let dhcp_servers =
        apn.dhcp.iter().flat_map(|dhcp| dhcp.servers.iter().map(move |&one| (dhcp, one)));
    let dhcp_probes = dhcp_servers.map(|(dhcp, server)| async move {
        (format!("DHCP server {server}"), dhcp::probe(patient, apn, dhcp, server).await)
    });
    let all_lns = apn.ppp.iter().flat_map(|ppp| ppp.lns.iter().map(move |one| (ppp, one)));
    let lns_probes = all_lns.map(|(ppp, server)| async move {
        let result = match has_secrets {
            true => lns::probe(patient, apn, ppp, server).await,
            false => Err(Failure::Untried(
                "a secret cannot be read; mend the finding on the config".into(),
            )),
        };
        (format!("LNS {}", server.address), result)
    });
    let (mut results, more) = join(join_all(dhcp_probes), join_all(lns_probes)).await;
    results.extend(more);
    results
}

/// Checks that the host can send from `own` as the gateway would. A start adds the
/// `gateway-address` and fills the domain's table, and only a running daemon serves a tunnel.
pub async fn check_source(
    patient: &Patient<'_>,
    apn: &ApnConfig,
    own: IpAddr,
) -> Result<(), Failure> {
    if own.is_unspecified() {
        return Ok(());
    }
    let untried = |why: &str| {
        Err(Failure::Untried(format!("{why}; start or reload the gateway, and ask again")))
    };
    let addresses = patient.host.addresses().await.unwrap_or_default();
    if !own.is_loopback() && addresses.iter().all(|&(_, address)| address != own) {
        if apn.gateway_address.contains(&own) {
            return untried(&format!("the host does not have {own} yet"));
        }
        return Err(Failure::Unfit(format!(
            "is to be asked from {own}, which the host lacks; name another address, or run `ip address add {own} dev lo`"
        )));
    }
    let Some(domain) = &apn.domain else { return Ok(()) };
    let routes = patient.host.routes_in(RouteFilter {
        table: Some(domain.table),
        of_gateways: true,
        ..RouteFilter::default()
    });
    let is_filled = routes.await.is_ok_and(|routes| !routes.is_empty());
    if !is_filled || (domain.ends().is_some() && patient.live.is_none()) {
        return untried("its routing domain is not up");
    }
    Ok(())
}
