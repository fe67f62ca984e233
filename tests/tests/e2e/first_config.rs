//! `ggsn init`, `ggsn import-osmo` and `ggsn check`: from no config to one that carries traffic.

use std::fs;

use anyhow::Result;
use ggsn_tests::{
    gateway::Gateway,
    gtp::{self, ie},
    lab::{Lab, SERVER, SERVER_V6, SGSN},
    sgsn::{IPV4, IPV4V6, Sgsn},
};
use serde_json::Value;

const OSMO: &[u8] = b"!\r
! Caf\xe9 network\r
log stderr
 logging level ggsn notice
line vty
 no login
password hunter2
ggsn first
 gtp state-dir /var/lib/osmocom
 gtp bind-ip 192.0.2.1
 echo-interval 120
 apn Internet
  description for all
  gtpu-mode tun
  tun-device apn0
  type-support v4v6
  ipup-script /etc/up.sh
  ip prefix dynamic 10.45.0.1/24
  ip dns 1 198.51.100.54
  ip dns 0 198.51.100.53
  ip ifconfig 10.45.0.1/24
  ipv6 prefix dynamic 2001:db8:45:0:0:0:0:0/56
  mtu 1400
  sparkle on
  no shutdown
 apn old
  type-support v4
  ip prefix dynamic 10.46.0.0/24
  shutdown
 default-apn Internet
 no shutdown ggsn
ggsn second
 gtp bind-ip 192.0.2.9
";

/// The exit code, and all that it prints.
fn run(lab: &Lab, arguments: &str) -> Result<(Option<i32>, String)> {
    let output = lab.ggsn(arguments).output()?;
    Ok((output.status.code(), String::from_utf8([output.stdout, output.stderr].concat())?))
}

/// With the lab's own paths before what the command has written.
fn start(lab: &Lab) -> Result<Gateway> {
    let (path, directory) = (lab.directory().join("ggsn.toml"), lab.directory().display());
    let text = fs::read_to_string(&path)?;
    fs::write(
        &path,
        format!(
            "state-dir = '{directory}/state'\ncontrol-socket = '{directory}/control.sock'\n{text}"
        ),
    )?;
    Gateway::start(&lab.gateway, path, &[])
}

#[test]
fn init_fits_the_host_and_its_examples_are_sound() -> Result<()> {
    let lab = Lab::new()?;
    lab.gateway.script(&format!(
        "ip route add default via {SERVER} \n ip route add 10.44.0.0/15 via {SGSN}"
    ))?;
    let (code, said) = run(&lab, "init")?;
    assert!(
        code == Some(0)
            && said.contains("192.0.2.1 on gn")
            && said.contains("Gi   gi")
            && said.contains("10.46.0.0/16"),
        "{said}"
    );
    let (gateway, sgsn) = (start(&lab)?, Sgsn::new(&lab, SGSN)?);
    sgsn.ping(
        &sgsn.activate(&sgsn.create_request(1, 1, IPV4).with(ie::APN, gtp::apn("any")))?,
        SERVER,
        100,
    )?;

    let path = lab.directory().join("ggsn.toml");
    let before = fs::read_to_string(&path)?;
    for (arguments, words) in [
        ("init", "exists; --force"),
        ("init --force --gn eth9", "name one of lo, gn"),
        ("init --force --pool 192.0.2.0/24", "contains gn.address"),
    ] {
        let (code, said) = run(&lab, arguments)?;
        assert!(code == Some(1) && said.contains(words), "{said}");
    }
    assert_eq!(fs::read_to_string(&path)?, before);

    let is_setting = |line: &&str| line.starts_with('[') || line.split(' ').nth(1) == Some("=");
    let all: Vec<_> = before
        .lines()
        .map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line))
        .collect();
    fs::write(&path, all.join("\n"))?;
    assert_eq!(gateway.json("check")?["apns"][0]["prefixes"][1], "2001:db8:45::/48");
    fs::write(&path, before.replace("ipv4-pool", "ipv4_pool"))?;
    let (code, said) = run(&lab, "check --json")?;
    let error: Value = serde_json::from_str(&said)?;
    assert_eq!((code, &error["key"]), (Some(1), &"apn[0].ipv4_pool".into()));
    Ok(())
}

#[test]
fn a_config_of_osmo_ggsn_is_converted_and_the_rest_is_listed() -> Result<()> {
    let lab = Lab::new()?;
    lab.gateway.run(&format!("ip route add default via {SERVER}"))?;
    let osmo = lab.directory().join("osmo-ggsn.cfg");
    fs::write(&osmo, OSMO)?;
    let import = |options: &str| run(&lab, &format!("import-osmo {} {options}", osmo.display()));
    let converted: Value = serde_json::from_str(&import("--json")?.1)?;
    let remarks = converted["not_carried_over"].as_array().into_iter().flatten();
    let remarks: Vec<_> = remarks
        .map(|remark| {
            format!("{} {}", remark["line"], remark["command"].as_str().unwrap_or_default())
        })
        .collect();
    let expected = "3 log|5 line|7 password|9 gtp state-dir /var/lib/osmocom|17 ipup-script /etc/up.sh|24 sparkle on|26 apn old|0 ggsn second";
    assert_eq!(remarks.join("|"), expected);
    assert!(!converted.to_string().contains("hunter2"));

    assert_eq!(import("--write")?.0, Some(0));
    let (gateway, sgsn) = (start(&lab)?, Sgsn::new(&lab, SGSN)?);
    let context =
        sgsn.activate(&sgsn.create_request(1, 1, IPV4V6).with(ie::APN, gtp::apn("old")))?;
    sgsn.ping(&context, SERVER, 100)?;
    sgsn.ping(&context, SERVER_V6, 100)?;
    sgsn.ping(&context, [10, 45, 0, 1], 100)?;
    let detail = &gateway.json(&format!("context --imsi {}", context.imsi))?["contexts"][0];
    assert_eq!(
        (&detail["mtu"], detail["dns"].to_string()),
        (&1400.into(), r#"["198.51.100.53","198.51.100.54"]"#.into())
    );
    assert!(lab.gateway.run("ip route")?.contains("10.45.0.0/24 dev apn0"));

    // One that does not come out right replaces nothing.
    let (code, said) = import("--write --force --instance second")?;
    assert!(code == Some(1) && said.contains("has to be mended by hand"), "{said}");
    gateway.cli("check").map(drop)
}

#[test]
fn the_example_that_comes_with_osmo_ggsn_converts() -> Result<()> {
    let lab = Lab::new()?;
    let listed = lab.gateway.run("dpkg-query --listfiles osmo-ggsn")?;
    let example = listed
        .lines()
        .find(|path| path.ends_with("osmo-ggsn.cfg") && fs::exists(path).unwrap_or(false));
    let (code, said) = run(
        &lab,
        &format!("import-osmo --write {}", example.unwrap_or("/etc/osmocom/osmo-ggsn.cfg")),
    )?;
    assert!(code == Some(0) && !said.contains("not known"), "{said}");
    assert_eq!(start(&lab)?.status()?["apns"].as_array().map(Vec::len), Some(3));
    Ok(())
}
