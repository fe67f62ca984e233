//! Writes an instance of osmo-ggsn as a config file.

use ipnet::IpNet;

use super::settings::{Apn, Ggsn, Remark};
use crate::cli::{
    print::plain,
    setup::config_file::{array, one_or_array, quoted},
};

/// What osmo-ggsn's file does not say.
pub struct Interfaces {
    pub gn: Vec<String>,
    pub gi: Vec<String>,
}

pub fn convert(
    ggsn: &Ggsn,
    address: std::net::IpAddr,
    Interfaces { gn, gi }: &Interfaces,
    remarks: &mut Vec<Remark>,
) -> String {
    let apns: Vec<_> =
        ggsn.apns.iter().filter_map(|apn| Some((&apn.name, convert_apn(apn, remarks)?))).collect();
    let mut lines = Vec::new();
    if let Some((line, name)) = &ggsn.default_apn {
        match apns.iter().any(|(apn, _)| *apn == name) {
            true => lines.push(format!("default-apn = {}\n", quoted(name))),
            false => remarks.push(Remark::new(
                *line,
                format!("default-apn {name}"),
                "that APN is not carried over",
            )),
        }
    }
    lines.push(format!("[gn]\ninterface = {}\naddress = {}", one_or_array(gn), quoted(address)));
    let [control, user] = [ggsn.control, ggsn.user].map(|announced| announced.unwrap_or(address));
    if control != address {
        lines.push(format!("advertise-address = {}", quoted(control)));
    }
    // In osmo-ggsn the default is the bind-ip, and here it is advertise-address.
    if user != control {
        lines.push(format!("advertise-user-address = {}", quoted(user)));
    }
    lines.push(
        "# Until the SGSNs are listed, any host that reaches the address may create contexts."
            .into(),
    );
    lines.push(format!("# peers = {}", array([IpNet::new_assert(address, 24).trunc()])));
    lines.extend(ggsn.echo_interval.map(|seconds| format!("paths.echo-interval = {seconds}")));
    lines.push(format!("\n[gi]\ninterface = {}", one_or_array(gi)));
    lines.extend(apns.into_iter().map(|(_, text)| text));
    lines.join("\n") + "\n"
}

/// `None` if it would serve no one.
fn convert_apn(apn: &Apn, remarks: &mut Vec<Remark>) -> Option<String> {
    let mut remark =
        |reason: &str| remarks.push(Remark::new(apn.line, format!("apn {}", apn.name), reason));
    match apn.is_shut_down {
        Some(true) => {
            remark("it is shut down, and is left out");
            return None;
        }
        None => remark("it lacks \"no shutdown\", so osmo-ggsn did not start it; here it is open"),
        Some(false) => {}
    }
    let (mut pools, mut fixed, mut gateways, mut dns) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for (family, version) in apn.families.iter().zip(["v4", "v6"]) {
        if family.dynamic.or(family.fixed).is_none() {
            continue;
        }
        if !apn.types.is_empty() && !apn.types.iter().any(|kind| kind.contains(version)) {
            remark(&format!(
                "its type-support lacks {version}, so its IP{version} prefixes are left out"
            ));
            continue;
        }
        pools.extend(family.dynamic.map(|pool| format!("ip{version}-pool = {}", array([pool]))));
        // A mobile may ask for an address of a pool anyway.
        fixed.extend(
            family.fixed.filter(|fixed| family.dynamic.is_none_or(|pool| !pool.contains(fixed))),
        );
        gateways.extend(family.gateway);
        dns.extend(family.dns.values().filter(|server| !server.is_unspecified()).copied());
    }
    if pools.is_empty() && fixed.is_empty() {
        remark("it has no prefix, and is left out");
        return None;
    }
    let mut lines = vec![String::new()];
    lines.extend(apn.description.iter().map(|words| format!("# {}", plain(words))));
    lines.push(format!("[[apn]]\nname = {}", quoted(&apn.name)));
    lines.extend(pools);
    lines.extend((!fixed.is_empty()).then(|| format!("static-prefixes = {}", array(&fixed))));
    for (key, addresses) in [("gateway-address", gateways), ("dns", dns)] {
        lines.extend((!addresses.is_empty()).then(|| format!("{key} = {}", array(&addresses))));
    }
    lines.extend(apn.mtu.map(|mtu| format!("mtu = {mtu}")));
    lines.extend(apn.device.iter().map(|(_, name)| format!("tun-device = {}", quoted(name))));
    lines.push("# As before, NAT and firewall rules apply. Without this key XDP forwards past them, and faster.".into());
    lines.push("egress = \"kernel\"".into());
    Some(lines.join("\n"))
}
