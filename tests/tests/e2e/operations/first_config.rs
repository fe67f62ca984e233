//! `ggsn init`, `ggsn import-osmo` and `ggsn check`: from no config to one that carries traffic.

use std::{fs, net::IpAddr};

use anyhow::{Context, Result};
use ggsn_tests::{
    gateway::Gateway,
    gtp::{self, ie},
    lab::{GN, Lab, SERVER, SERVER_V6, SGSN},
    namespace::Namespace,
    packet::{icmp_type, ip},
    sgsn::{IPV4, IPV4V6, Sgsn},
};
use serde_json::{Value, json};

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

/// Imports `text`, with `options`.
fn import(lab: &Lab, text: &str, options: &str) -> Result<(Option<i32>, String)> {
    let file = lab.directory().join("foreign.cfg");
    fs::write(&file, text)?;
    run(lab, format!("import-osmo {} {options}", file.display()).trim_end())
}

/// A config of osmo-ggsn with one APN, whose device is `apn0`.
fn osmo_config(gtp: &str) -> String {
    format!(
        "ggsn ggsn0\n {gtp}\n apn internet\n  tun-device apn0\n  ip prefix dynamic 10.45.0.0/24\n  no shutdown\n"
    )
}

/// The interfaces that `init` and the import both choose for `address`, as `Gn / Gi`.
fn chosen(lab: &Lab, address: &str, options: &str) -> Result<String> {
    let interfaces = |(code, said): (Option<i32>, String)| {
        let values = said.lines().filter_map(|line| line.strip_prefix("interface = "));
        match code {
            Some(0) => values.collect::<Vec<_>>().join(" / ").replace('"', ""),
            _ => said,
        }
    };
    let init = run(lab, format!("init --stdout --address {address} {options}").trim_end())?;
    let imported = import(lab, &osmo_config(&format!("gtp bind-ip {address}")), options)?;
    let [init, imported] = [init, imported].map(interfaces);
    assert_eq!(init, imported);
    Ok(init)
}

#[test]
fn an_address_on_lo_is_served_by_the_uplink() -> Result<()> {
    let (lab, address) = (Lab::new()?, IpAddr::from([203, 0, 113, 1]));
    lab.gateway.run(&format!("ip address add {address} dev lo"))?;
    let said = chosen(&lab, "203.0.113.1", "")?;
    assert!(said.contains("is on lo") && said.contains("with --gn, out of gn, gi"), "{said}");

    lab.gateway.run(&format!("ip route add default via {SERVER}"))?;
    lab.sgsn.run(&format!("ip route add {address} via {GN}"))?;
    assert_eq!(chosen(&lab, "203.0.113.1", "")?, "gn / gi");
    assert_eq!(chosen(&lab, "127.0.0.2", "")?, "lo / gi");
    assert_eq!(chosen(&lab, "::1", "")?, "lo / gi");
    assert_eq!(run(&lab, &format!("init --address {address}"))?.0, Some(0));
    let (_gateway, mut sgsn) = (start(&lab)?, Sgsn::new(&lab, SGSN)?);
    sgsn.ggsn = address;
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.send_up(&context, &ip(context.v4(), SERVER).ping(100))?;
    assert_eq!(icmp_type(&sgsn.receive_down(1)?.payload), Some(0));
    Ok(())
}

#[test]
fn macvlans_bridges_and_multipath_routes_lead_to_the_right_interfaces() -> Result<()> {
    let (lab, far) = (Lab::new()?, Namespace::new()?);
    lab.connect("third", [2, 0, 0, 0, 3, 1], &far, [2, 0, 0, 0, 3, 2])?;
    lab.gateway.script(&format!(
        "ip address add 203.0.113.1 dev lo
         ip address add 172.16.0.1/24 dev third
         ip link add vrrp link gn up type macvlan
         ip address add 192.0.2.100 dev vrrp
         ip route add default via {SERVER}"
    ))?;
    assert_eq!(chosen(&lab, "192.0.2.100", "")?, "gn / gi");
    assert!(chosen(&lab, "203.0.113.1", "")?.contains("with --gn"));
    assert_eq!(chosen(&lab, "203.0.113.1", "--gn gn --gn third")?, "[gn, third] / gi");
    assert_eq!(chosen(&lab, "203.0.113.1", "--gi gi --gi third")?, "gn / [gi, third]");

    let by_third = "nexthop via 172.16.0.2";
    lab.gateway.run(&format!("ip route add 172.17.0.0/16 nexthop via {SGSN} {by_third}"))?;
    assert_eq!(chosen(&lab, "203.0.113.1", "")?, "[gn, third] / gi");
    lab.gateway.run(&format!("ip route replace default nexthop via {SERVER} {by_third}"))?;
    assert_eq!(chosen(&lab, "192.0.2.1", "")?, "gn / [gi, third]");

    // The port keeps its address and its routes.
    lab.gateway.script("ip link add br0 up type bridge \n ip link set third master br0")?;
    assert_eq!(chosen(&lab, "172.16.0.1", "")?, "br0 / [gi, br0]");
    Ok(())
}

#[test]
fn the_addresses_that_osmo_ggsn_announces_are_advertised() -> Result<()> {
    let (public, other) = (IpAddr::from([203, 0, 113, 1]), IpAddr::from([203, 0, 113, 2]));
    for (lines, expected) in [
        (format!("gtp control-ip {public}\n gtp user-ip {other}"), [public, other]),
        (format!("gtp control-ip {public}\n gtp user-ip {public}"), [public, public]),
        (format!("gtp control-ip {public}"), [public, GN.into()]),
        (format!("gtp user-ip {public}"), [GN.into(), public]),
    ] {
        let (lab, text) = (Lab::new()?, osmo_config(&format!("gtp bind-ip {GN}\n {lines}")));
        let (code, said) = import(&lab, &text, "--write --gi gi")?;
        assert!(code == Some(0) && said.contains("All is carried over"), "{said}");
        let (_gateway, sgsn) = (start(&lab)?, Sgsn::new(&lab, SGSN)?);
        let context = sgsn.create(1, 1, IPV4)?;
        let control = context.response.get(ie::GSN_ADDRESS).context("no GSN Address")?;
        assert_eq!((control, context.ggsn_address), (&gtp::address(expected[0])[..], expected[1]));
    }
    Ok(())
}

#[test]
fn a_tun_device_that_is_made_beforehand_gets_a_cure_that_works() -> Result<()> {
    let (lab, text) = (Lab::new()?, osmo_config(&format!("gtp bind-ip {GN}")));
    lab.gateway.script(
        "mount -t tmpfs networkd /etc/systemd/network
         ip tuntap add dev apn0 mode tun
         ip address add 10.45.0.1/24 dev apn0
         ip link set apn0 up",
    )?;
    let (_, said) = import(&lab, &text, "--gi gi")?;
    assert!(said.contains("run `ip link delete apn0`, and remove what makes it"), "{said}");

    lab.gateway.enter(|| {
        let write = |name, text| fs::write(format!("/etc/systemd/network/{name}"), text);
        write("apn0.netdev", "[NetDev]\nName=apn0\nKind=tun\n")?;
        write("apn0.network", "[Match]\nName=apn0\n[Network]\nIPMasquerade=ipv4\n")?;
        Ok(write("gn.network", "[Match]\nName=gn\n")?)
    })?;
    let (code, said) = import(&lab, &text, "--write --gi gi")?;
    assert!(code == Some(0) && said.contains("IPMasquerade"), "{said}");
    let cure = said.lines().find(|line| line.contains("tun-device apn0")).context("no cure")?;
    // The lab runs no systemd-networkd.
    for command in cure.split('`').skip(1).step_by(2).filter(|&line| line != "networkctl reload") {
        lab.gateway.run(command)?;
    }
    let files = lab.gateway.run("ls /etc/systemd/network")?;
    assert_eq!(files, "apn0.netdev.off\napn0.network.off\ngn.network\n");

    let (_gateway, sgsn) = (start(&lab)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.ping(&context, SERVER, 100)?;
    sgsn.ping(&context, [10, 45, 0, 1], 100)?;
    // The gateway's own device is in nobody's way.
    assert!(import(&lab, &text, "--gi gi")?.1.contains("All is carried over"));
    Ok(())
}

#[test]
fn a_config_of_openggsn_is_converted() -> Result<()> {
    let lab = Lab::new()?;
    let text = "# The old gateway\r
listen 192.0.2.1   # Gn\r
net = 10.45.0.0/255.255.0.0
  dynip\t\"10.45.1.0/24\"
statip=10.45.2.0/24
pcodns1 198.51.100.53
pcodns2 0.0.0.0
#apn old
apn 'web'
ipup /etc/ggsn/up.sh
fg
";
    let (code, said) = import(&lab, text, "--write --gi gi")?;
    assert!(
        code == Some(0)
            && said.contains("line 10: ipup: no script")
            && said.contains("line 11: fg"),
        "{said}"
    );
    let (gateway, sgsn) = (start(&lab)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    assert_eq!(context.v4().octets()[..3], [10, 45, 1]);
    sgsn.ping(&context, SERVER, 100)?;
    sgsn.ping(&context, [10, 45, 0, 1], 100)?;
    let detail = &gateway.json(&format!("context --imsi {}", context.imsi))?["contexts"][0];
    assert_eq!((&detail["apn"], &detail["dns"]), (&json!("web"), &json!(["198.51.100.53"])));
    assert_eq!(
        gateway.json("check")?["apns"][0]["prefixes"],
        json!(["10.45.1.0/24", "10.45.2.0/24"])
    );

    for (text, status, words) in [
        ("listen 192.0.2.1", 0, "ipv4-pool = [\"192.168.0.0/24\"]"),
        ("net 10.45.0.0/24", 1, "add the line `listen ADDRESS`"),
        ("listen ggsn.example", 1, "line 1: the value of `listen`"),
        ("listen 192.0.2.1\ndynip 10.45.0.0", 1, "line 2: the value of `dynip`"),
        ("listen 192.0.2.1\nlisten 192.0.2.9", 1, "is on line 1 too"),
        ("hello", 1, "has neither a line"),
    ] {
        let (code, said) = import(&lab, text, "--gi gi")?;
        assert!(code == Some(status) && said.contains(words), "{said}");
    }
    Ok(())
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
    assert!(code == Some(1) && said.contains("has to be corrected by hand"), "{said}");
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
