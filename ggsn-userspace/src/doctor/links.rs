//! Gn and Gi: their state, addresses and MTU.

use ggsn_common::link::Sides;
use ggsn_dataplane::{Interface, Stacking, topology::list};

use super::{Environment, Findings, Level, live::Live};

pub async fn check(env: &Environment<'_>, findings: &mut Findings) {
    let Environment { config, host, interfaces, .. } = *env;
    interfaces
        .problems(config)
        .into_iter()
        .for_each(|message| findings.add("interfaces", Level::Warning, message));
    carriers(env, findings);
    if let Some(message) = interfaces.gn_unreachable_warning(config) {
        findings.add("interfaces", Level::blocks_if(!has_only_local_peers(env).await), message);
    }
    let owner = config.state_dir.canonicalize().unwrap_or_else(|_| config.state_dir.clone());
    if let Err(why) =
        host.addresses().await.and_then(|all| interfaces.check_addresses(config, &owner, &all))
    {
        findings.add("interfaces", Level::Blocks, why);
    }
    match interfaces.check_pools(config, &owner, host, None).await {
        Ok(overlaps) => overlaps.into_iter().for_each(|overlap| {
            findings.add(
                "pools",
                if overlap.may_be_intended { Level::Note } else { Level::Warning },
                overlap.message,
            )
        }),
        Err(why) => findings.add("interfaces", Level::Blocks, why),
    }
    let [gn, gi] = [Sides::GN, Sides::GI].map(|side| list(interfaces.of(side)));
    findings.ok_unless_found(
        "interfaces",
        format!("Gn is {} on {gn}, Gi is {gi}", config.gn.address()),
    );
    mtu(env, findings);
}

fn carriers(Environment { interfaces, .. }: &Environment, findings: &mut Findings) {
    let message = |name| format!("{name} has no carrier; check its cable, or bring its far end up");
    for side in [Sides::GN, Sides::GI] {
        let level = Level::blocks_if(interfaces.of(side).all(|device| !device.has_carrier));
        for device in interfaces.of(side).filter(|device| device.is_up && !device.has_carrier) {
            findings.add("interfaces", level, message(&device.name));
        }
    }
    let ports = interfaces.ports();
    let bonds =
        ports.iter().filter(|(_, port)| matches!(port.device.stacking, Stacking::Bond { .. }));
    for member in bonds.flat_map(|(_, port)| &port.members).filter(|member| !member.has_carrier) {
        findings.add("interfaces", Level::Warning, message(&member.name));
    }
}

async fn has_only_local_peers(Environment { config, host, live, .. }: &Environment<'_>) -> bool {
    let mut peers: Vec<_> = config.gn.all_peers().map(|peers| peers.addr()).collect();
    if let Some(Live::Running(gateway)) = live {
        peers.extend(gateway.busy_peers());
    }
    let locals = host.addresses().await.unwrap_or_default();
    !peers.is_empty() && peers.iter().all(|peer| locals.iter().any(|(_, address)| address == peer))
}

fn mtu(&Environment { config, interfaces, .. }: &Environment, findings: &mut Findings) {
    interfaces
        .mtu_warnings(config)
        .for_each(|message| findings.add("mtu", Level::Warning, message));
    let all = config.apns.iter().map(|apn| apn.effective_mtu(&config.gn, interfaces.gn_mtu()).0);
    let largest = u32::from(all.max().unwrap_or(0));
    if let Some(Interface { name, mtu, .. }) =
        interfaces.narrowest(Sides::GI).filter(|gi| gi.mtu < largest)
    {
        let message = format!(
            "subscribers are told an MTU of {largest}, and {name} has only {mtu}; set mtu = {mtu} in the APNs, or raise that of the link"
        );
        findings.add("mtu", Level::Warning, message);
    }
    findings
        .ok_unless_found("mtu", format!("packets of {largest} octets fit a tunnel on Gn, and Gi"));
}
