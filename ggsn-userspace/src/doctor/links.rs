//! Gn and Gi: their state, addresses and MTU.

use ggsn_common::link::Sides;

use super::{Findings, Level, Patient, live::Live};
use crate::dataplane::{Interface, Stacking, topology::list};

pub async fn examine(patient: &Patient<'_>, found: &mut Findings) {
    let Patient { config, host, interfaces, .. } = *patient;
    interfaces
        .problems(config)
        .into_iter()
        .for_each(|words| found.add("interfaces", Level::Warning, words));
    carriers(patient, found);
    if let Some(words) = interfaces.deafness(config) {
        found.add("interfaces", Level::blocks_if(!has_only_local_peers(patient).await), words);
    }
    let owner = config.state_dir.canonicalize().unwrap_or_else(|_| config.state_dir.clone());
    if let Err(why) =
        host.addresses().await.and_then(|all| interfaces.check_addresses(config, &owner, &all))
    {
        found.add("interfaces", Level::Blocks, why);
    }
    match interfaces.check_pools(config, &owner, host, None).await {
        Ok(overlaps) => overlaps.into_iter().for_each(|overlap| {
            found.add(
                "pools",
                if overlap.may_be_meant { Level::Note } else { Level::Warning },
                overlap.words,
            )
        }),
        Err(why) => found.add("interfaces", Level::Blocks, why),
    }
    let [gn, gi] = [Sides::GN, Sides::GI].map(|side| list(interfaces.of(side)));
    found.else_ok("interfaces", format!("Gn is {} on {gn}, Gi is {gi}", config.gn.address()));
    mtu(patient, found);
}

fn carriers(Patient { interfaces, .. }: &Patient, found: &mut Findings) {
    let words = |name| format!("{name} has no carrier; check its cable, or bring its far end up");
    for side in [Sides::GN, Sides::GI] {
        let level = Level::blocks_if(interfaces.of(side).all(|own| !own.has_carrier));
        for own in interfaces.of(side).filter(|own| own.is_up && !own.has_carrier) {
            found.add("interfaces", level, words(&own.name));
        }
    }
    let ports = interfaces.ports();
    let bonds =
        ports.iter().filter(|(_, port)| matches!(port.device.stacking, Stacking::Bond { .. }));
    for member in bonds.flat_map(|(_, port)| &port.members).filter(|member| !member.has_carrier) {
        found.add("interfaces", Level::Warning, words(&member.name));
    }
}

async fn has_only_local_peers(Patient { config, host, live, .. }: &Patient<'_>) -> bool {
    let mut peers: Vec<_> = config.gn.all_peers().map(|peers| peers.addr()).collect();
    if let Some(Live::Answers(answers)) = live {
        peers.extend(answers.busy_peers());
    }
    let own = host.addresses().await.unwrap_or_default();
    !peers.is_empty() && peers.iter().all(|peer| own.iter().any(|(_, address)| address == peer))
}

fn mtu(&Patient { config, interfaces, .. }: &Patient, found: &mut Findings) {
    interfaces.misfits(config).for_each(|words| found.add("mtu", Level::Warning, words));
    let all = config.apns.iter().map(|apn| apn.effective_mtu(&config.gn, interfaces.gn_mtu()).0);
    let largest = u32::from(all.max().unwrap_or(0));
    if let Some(Interface { name, mtu, .. }) =
        interfaces.narrowest(Sides::GI).filter(|gi| gi.mtu < largest)
    {
        let words = format!(
            "subscribers are told an MTU of {largest}, and {name} has only {mtu}; set mtu = {mtu} in the APNs, or raise that of the link"
        );
        found.add("mtu", Level::Warning, words);
    }
    found.else_ok("mtu", format!("packets of {largest} octets fit a tunnel on Gn, and Gi"));
}
