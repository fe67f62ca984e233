//! The TUN devices that were made for osmo-ggsn beforehand, so that it could run without root.
//!
//! The gateway makes its own, and does not start while another device has the name.

use std::{fs, path::PathBuf};

use ggsn_dataplane::Interface;
use nix::libc;

use super::settings::{Apn, Remark};
use crate::cli::setup::host_network::HostNetwork;

const NETWORKD_DIRECTORY: &str = "/etc/systemd/network";

/// Takes the addresses of the APN's device over, and says how to remove that if it is in the way.
pub fn take_over(host: &HostNetwork, apn: &mut Apn) -> Option<Remark> {
    let (line, name) = apn.device.clone()?;
    let device = host.named(&name).ok();
    for address in device.into_iter().flat_map(|device| host.addresses_of(device)) {
        apn.addressing(address).gateway.get_or_insert(address);
    }

    let files = networkd_files(&name);
    let mut commands: Vec<_> =
        files.iter().map(|file| format!("`mv {0} {0}.off`", file.path.display())).collect();
    commands.extend((!files.is_empty()).then(|| "`networkctl reload`".into()));
    if device.is_some_and(is_made_beforehand) {
        commands.push(format!("`ip link delete {name}`"));
    }
    if commands.is_empty() {
        return None;
    }
    let afterwards = if files.is_empty() {
        ", and remove what makes it at boot"
    } else if files.iter().any(NetworkdFile::masquerades) {
        ", and put a masquerade rule into nftables in the place of IPMasquerade"
    } else {
        ""
    };
    let reason = format!(
        "this host sets {name} up itself, and the gateway starts only if it can make the device; \
         stop osmo-ggsn, run {}{afterwards}",
        commands.join(", then ")
    );
    Some(Remark::new(line, format!("tun-device {name}"), reason))
}

/// One that osmo-ggsn has made is not persistent, and one that a gateway has made says so in its alias.
fn is_made_beforehand(device: &Interface) -> bool {
    let flags = fs::read_to_string(format!("/sys/class/net/{}/tun_flags", device.name));
    let flags =
        flags.ok().and_then(|hex| i32::from_str_radix(hex.trim().strip_prefix("0x")?, 16).ok());
    flags.is_some_and(|flags| flags & libc::IFF_PERSIST != 0) && !device.alias.starts_with("ggsn ")
}

/// A `.netdev` or `.network` file of systemd-networkd.
struct NetworkdFile {
    path: PathBuf,
    text: String,
}

impl NetworkdFile {
    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        let settings = self.text.lines().filter_map(|line| line.split_once('='));
        settings.filter(move |(name, _)| name.trim() == key).map(|(_, value)| value.trim())
    }

    fn masquerades(&self) -> bool {
        self.values("IPMasquerade").any(|value| !matches!(value, "no" | "false" | "off" | "0"))
    }
}

/// Those that make or configure just this device.
fn networkd_files(device: &str) -> Vec<NetworkdFile> {
    let entries = fs::read_dir(NETWORKD_DIRECTORY).into_iter().flatten().flatten();
    let mut files: Vec<_> = entries
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|kind| kind == "netdev" || kind == "network"))
        .filter_map(|path| Some(NetworkdFile { text: fs::read_to_string(&path).ok()?, path }))
        .filter(|file| file.values("Name").eq([device]))
        .collect();
    files.sort_by(|one, other| one.path.cmp(&other.path));
    files
}
