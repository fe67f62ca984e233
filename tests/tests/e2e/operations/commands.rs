//! The commands and metrics of a running gateway.

use std::{
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::PermissionsExt,
};

use anyhow::Result;
use aya::programs::ProgramInfo;
use ggsn_tests::{
    gateway::Gateway,
    lab::{INTERNET, Lab, SERVER, SGSN},
    packet::ip,
    sgsn::{IPV4, IPV4V6, Sgsn},
};
use nix::sys::signal::Signal;

#[test]
fn status_sessions_and_metrics_tell_the_same() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let gateway = lab.start(&format!("metrics.listen = '127.0.0.1:9123'{INTERNET}"))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    sgsn.ping(&sgsn.create(1, 1, IPV4V6)?, SERVER, 100)?;

    let words = |text: String| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let status = words(gateway.cli("status")?);
    assert!(status.contains("internet 1 1 of 65533 1 of 65536 1452"), "{status}");
    assert!(status.contains("xdp forward uplink 1"), "{status}");
    let row = "001010000000001 5 internet 10.45.0.2 2001:db8:45::/64 v1 192.0.2.2 1/100 1/100";
    assert!(words(gateway.cli("sessions")?).ends_with(row));
    let json =
        |command| anyhow::Ok(serde_json::from_str::<serde_json::Value>(&gateway.cli(command)?)?);
    assert_eq!(json("sessions --json")?["msisdn"], "15550000001");
    assert_eq!(json("status --json")?["apns"], gateway.status()?["apns"]);

    let mut metrics = String::new();
    let mut stream = lab.gateway.enter(|| Ok(TcpStream::connect("127.0.0.1:9123")?))?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut metrics)?;
    for line in [
        r#"ggsn_contexts{apn="internet"} 1"#,
        r#"ggsn_pool_size{apn="internet",family="ipv4"} 65533"#,
        r#"ggsn_packets_total{path="xdp",action="forward",reason="uplink"} 1"#,
        r#"ggsn_packets_total{path="xdp",action="drop",reason="spoofed-source"} 0"#,
        r#"ggsn_messages_total{gtp_version="1",message="create-pdp-context-request",result="accepted"} 1"#,
    ] {
        assert!(metrics.lines().any(|have| have == line), "{line} in {metrics}");
    }
    let mode = lab.directory().join("control.sock").metadata()?.permissions().mode();
    assert_eq!(mode & 0o777, 0o660);
    Ok(())
}

fn kernel_state(lab: &Lab) -> Result<String> {
    lab.gateway.run("ip -oneline link").and_then(|links| Ok(links + &lab.gateway.run("ip route")?))
}

#[test]
fn unload_leaves_nothing_behind() -> Result<()> {
    let lab = Lab::new()?;
    let before = kernel_state(&lab)?;
    for daemon_is_running in [true, true, true, false] {
        let mut gateway = lab.start(INTERNET)?;
        if !daemon_is_running {
            gateway.process.signal(Signal::SIGKILL)?;
            gateway.process.wait()?;
        }
        let loaded = kernel_state(&lab)?;
        assert!(loaded.contains("xdp") && loaded.contains("10.45.0.0/16 dev ggsn"), "{loaded}");
        assert_eq!(gateway.cli("unload")?, "unloaded\n");
        assert_eq!(gateway.process.wait()?.success(), daemon_is_running);
        assert_eq!(kernel_state(&lab)?, before);
        assert!(!lab.gateway.run("ls /sys/fs/bpf")?.contains("ggsn"));
        assert_eq!(gateway.cli("unload")?, "nothing to unload\n");
        assert!(
            gateway.cli("status").unwrap_err().to_string().contains("start one with `ggsn run`")
        );
    }
    Ok(())
}

#[test]
fn debug_events_come_from_xdp_and_are_not_in_the_program_when_off() -> Result<()> {
    let lab = Lab::new()?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let size = || {
        lab.gateway.enter(|| {
            Ok(ProgramInfo::from_pin("/sys/fs/bpf/ggsn/v5/general_program")?.size_translated())
        })
    };
    let quiet = lab.start(INTERNET)?;
    let size_when_off = size()?.unwrap();
    drop(quiet);

    let mut gateway =
        Gateway::start(&lab.gateway, lab.write_config(INTERNET)?, &["--log-level", "debug"])?;
    sgsn.send_up(&sgsn.create(1, 1, IPV4)?, &ip([10, 45, 0, 2], [127, 0, 0, 1]).udp(100))?;
    gateway.process.wait_for_output("XDP: frame of 150 octets")?;
    assert!(gateway.process.output().contains(r#"action="drop" reason="martian-address""#));
    // A log call is well over a hundred instructions of eight octets.
    assert!(size()?.unwrap() > size_when_off + 800);
    Ok(())
}
