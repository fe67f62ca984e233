//! A start that cannot work says why, and what to do, in one line.

use std::{fs, net::UdpSocket, process::Command};

use anyhow::Result;
use ggsn_tests::{
    gateway::binary,
    lab::{GN, INTERNET, Lab, SERVER, SGSN},
    process::Process,
    sgsn::{IPV4, Sgsn},
    wait_until,
};

/// Runs the gateway under `setpriv` with `privileges`, and with `changes` made to its config.
fn refusal(
    lab: &Lab,
    privileges: &str,
    settings: &str,
    changes: &[(&str, &str)],
) -> Result<String> {
    let text = fs::read_to_string(lab.write_config(&format!("{settings}{INTERNET}"))?)?;
    let path = lab.directory().join("changed.toml");
    fs::write(&path, changes.iter().fold(text, |text, (from, to)| text.replace(from, to)))?;
    let links = lab.gateway.run("ip link")?;

    let mut command = lab.gateway.command("setpriv");
    command.args(["--bounding-set", privileges]).arg(binary()).args([
        "run",
        "--log-level",
        "error",
        "--config",
    ]);
    let mut process = Process::spawn(command.arg(path))?;
    assert_eq!(process.wait()?.code(), Some(1), "{}", process.output());
    assert_eq!(process.output().lines().count(), 1, "{}", process.output());
    assert_eq!(lab.gateway.run("ip link")?, links);
    Ok(process.output())
}

#[track_caller]
fn assert_says(line: String, cause: &str, cure: &str) {
    assert!(line.contains(cause) && line.contains(cure), "{line}");
}

#[test]
fn a_missing_privilege() -> Result<()> {
    let lab = Lab::new()?;
    assert_says(refusal(&lab, "-net_admin", "", &[])?, "CAP_NET_ADMIN", "run as root");
    assert_says(
        refusal(&lab, "-bpf,-sys_admin", "datapath = 'native'", &[])?,
        "load BPF",
        "grant CAP_BPF",
    );
    Ok(())
}

#[test]
fn a_missing_interface_or_address() -> Result<()> {
    let lab = Lab::new()?;
    let changed = |from, to| refusal(&lab, "+all", "", &[(from, to)]);
    assert_says(
        changed("\"gi\"", "\"eth7\"")?,
        "gi.interface \"eth7\" does not exist",
        "one of lo, gn, gi",
    );
    assert_says(
        changed("192.0.2.1", "192.0.2.9")?,
        "not an address of this host",
        "ip address add",
    );
    assert_says(
        changed("10.45.0.0/16", "198.51.100.0/24")?,
        "198.51.100.1 of interface gi",
        "other prefixes",
    );
    lab.gateway.run("ip route add 10.45.0.0/16 dev gi")?;
    assert_says(changed("", "")?, "routed elsewhere", "ip route delete 10.45.0.0/16");
    lab.gateway.run("ip link set gi down")?;
    assert_says(changed("", "")?, "is down", "ip link set gi up");
    Ok(())
}

#[test]
fn a_missing_kernel_feature() -> Result<()> {
    let lab = Lab::new()?;
    let pins = format!("datapath = 'native'\npin-dir = '{}/pins'", lab.directory().display());
    assert_says(refusal(&lab, "+all", &pins, &[])?, "not on a BPF file system", "mount -t bpf");
    lab.gateway.run("ip link add bridge0 up type bridge")?;
    let native = refusal(&lab, "+all", "datapath = 'native'", &[("\"gi\"", "\"bridge0\"")])?;
    assert_says(native, "where bridge0 sends a frame", "a bridge with one port");
    lab.gateway.run("mount --bind /dev/null /dev/net/tun")?;
    assert_says(refusal(&lab, "+all", "", &[])?, "cannot create TUN device", "modprobe tun");
    Ok(())
}

#[test]
fn a_port_in_use() -> Result<()> {
    let lab = Lab::new()?;
    for port in [2123, 2152, 3386] {
        let _taken = lab.gateway.enter(|| Ok(UdpSocket::bind((GN, port))?))?;
        assert_says(refusal(&lab, "+all", "", &[])?, &format!("{port} is in use"), "ss -ulpn");
    }
    Ok(())
}

#[test]
fn forwarding_switched_off() -> Result<()> {
    let lab = Lab::new()?;
    for setting in ["ipv6/conf/all/forwarding", "ipv4/conf/gi/forwarding", "ipv4/ip_forward"] {
        lab.gateway.set(setting, "0")?;
        let cure = format!("sysctl -w net.{}=1", setting.replace('/', "."));
        assert_says(refusal(&lab, "+all", "", &[])?, "IP forwarding is switched off", &cure);
    }
    Ok(())
}

#[test]
fn a_second_gateway_leaves_the_first_alone() -> Result<()> {
    let lab = Lab::new()?;
    let first = lab.start(INTERNET)?;
    lab.gateway.run("ip address add 192.0.2.9/24 dev gn")?;
    let apart = [
        ("/state", "/state2"),
        ("192.0.2.1", "192.0.2.9"),
        ("control.sock", "control2.sock"),
        ("10.45.", "10.46."),
        ("db8:45:", "db8:46:"),
        ("state-dir", "pin-dir = '/sys/fs/bpf/second'\nstate-dir"),
    ];
    for (changes, cause) in [
        (0, "state-dir"),
        (1, "is in use"),
        (2, "control-socket"),
        (3, "routed elsewhere"),
        (5, "pin-dir"),
    ] {
        assert_says(refusal(&lab, "+all", "", &apart[..changes])?, cause, "; ");
    }
    assert_says(refusal(&lab, "+all", "", &apart)?, "gn has another XDP program", "unload");
    assert_eq!(first.status()?["datapath"], "native");
    Ok(())
}

#[test]
fn a_start_that_fails_leaves_the_old_program_forwarding() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    drop(gateway);
    // The kernel reports this a moment after the daemon's end, which `refusal` would take for a change.
    wait_until("the TUN device to lose its carrier", || {
        Ok(lab.gateway.run("ip link")?.contains("NO-CARRIER"))
    })?;
    lab.gateway.run("ip route add 10.46.0.0/16 dev gi")?;
    refusal(&lab, "+all", "", &[("10.45.", "10.46.")])?;
    refusal(&lab, "+all", "", &[("dns =", "tun-device = 'gi'\ndns =")])?;
    refusal(&lab, "-bpf,-sys_admin", "datapath = 'native'", &[])?;
    sgsn.ping(&context, SERVER, 100)
}

#[test]
fn check_names_file_line_and_key() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let check = |text: &str| {
        fs::write(directory.path().join("ggsn.toml"), text)?;
        let mut command = Command::new(binary());
        let output =
            command.args(["check", "--config", "ggsn.toml"]).current_dir(&directory).output()?;
        anyhow::Ok((
            output.status.code(),
            String::from_utf8([output.stdout, output.stderr].concat())?,
        ))
    };
    let example = include_str!("../../../../docs/ggsn.toml");
    let (code, said) = check(example)?;
    assert!(code == Some(0) && said.starts_with("ok: "), "{said}");
    let line = 1 + example.lines().position(|line| line.starts_with("ipv4-pool")).unwrap();
    let (code, said) = check(&example.replace("10.45.0.0/16", "10.45.0.0/33"))?;
    assert!(
        code == Some(1)
            && said.starts_with(&format!("error: ggsn.toml:{line}: apn[0].ipv4-pool[0]: ")),
        "{said}"
    );
    Ok(())
}
