//! What real links and many CPUs need: source ports, jumbo frames, spreading, and batches.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, UdpSocket},
};

use anyhow::Result;
use ggsn_tests::{
    TIMEOUT,
    fixtures::{Side, from_gi, tunnelled},
    gateway::Gateway,
    gtp::{self, ERROR_INDICATION, Message, ie},
    lab::{GN_MAC, GN_V6, INTERNET, Lab, SERVER, SERVER_V6, SGSN, SGSN_MAC, SGSN_V6},
    packet::{PORT, frame, ip},
    sgsn::{self, IPV4, IPV4V6, Sgsn},
    wait_until,
};
use nix::sys::{
    signal::Signal,
    socket::{setsockopt, sockopt},
};

use crate::dataplane::fixtures::{Global, PROGRAM, Runner, XDP_PASS, egress_links, set_global};

const PEERS: [IpAddr; 2] = [IpAddr::V4(SGSN), IpAddr::V6(SGSN_V6)];

/// `gn` has more keys of that table.
fn start(lab: &Lab, peer: IpAddr, top: &str, gn: &str) -> Result<(Gateway, Sgsn)> {
    let address = if peer.is_ipv6() { format!("address = '{GN_V6}'") } else { String::new() };
    lab.resolve_neighbours()?;
    lab.gateway.run(&format!("ping -c1 -W5 {peer}"))?;
    Ok((lab.start(&format!("{top}{INTERNET}[gn]\n{address}\n{gn}"))?, Sgsn::new(lab, peer)?))
}

fn server(lab: &Lab, port: u16) -> Result<UdpSocket> {
    let socket = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, port))?))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
    Ok(socket)
}

#[test]
fn each_flow_has_a_source_port_and_an_error_indication_may_come_back_to_it() -> Result<()> {
    for (peer, version) in [(PEERS[0], 0), (PEERS[0], 1), (PEERS[1], 1)] {
        let lab = Lab::new()?;
        let (gateway, sgsn) = start(&lab, peer, "", "")?;
        let (context, server, (socket, _)) =
            (sgsn.create(version, 1, IPV4)?, server(&lab, PORT)?, sgsn.user_plane(version));
        let mut sources = BTreeMap::<u16, BTreeSet<_>>::new();
        for (port, len) in
            [10, 20].into_iter().flat_map(|len| (7000..7064).map(move |port| (port, len)))
        {
            server.send_to(&vec![0; len], (context.v4(), port))?;
            sources.entry(port).or_default().insert(sgsn::receive(socket)?.1);
        }
        let all: BTreeSet<_> = sources.values().flatten().collect();
        assert!(sources.values().all(|one| one.len() == 1) && all.len() > 56, "{sources:?}");
        assert!(all.iter().all(|from| from.port() >= 49_152));

        let indication = Message { tid: context.tid, ..Message::new(version, ERROR_INDICATION) };
        let indication = match version {
            0 => indication,
            _ => indication
                .and(ie::DATA, context.own_data.to_be_bytes())
                .and(ie::GSN_ADDRESS, gtp::address(peer)),
        };
        socket.send_to(&indication.encode(), all.first().unwrap())?;
        gateway.wait_for_counter("ended unknown-to-peer", 1)?;
        assert_eq!(gateway.counter("xdp pass stray-error")?, 1);
    }
    Ok(())
}

#[test]
fn the_mtu_of_an_ipv6_path_is_learnt_whatever_the_source_port() -> Result<()> {
    let lab = Lab::new()?;
    let ((gateway, sgsn), tap) = (start(&lab, PEERS[1], "", "")?, lab.tap_gn()?);
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.ping(&context, SERVER, 1400)?;
    let sent = tap.drain()?.into_iter().find(|frame| frame.len() > 1400).expect("no G-PDU");
    let too_big =
        ip(SGSN_V6, GN_V6).icmp(2, &[&1300u32.to_be_bytes()[..], &sent[14..1000]].concat());
    tap.send(&frame(SGSN_MAC, GN_MAC, &too_big))?;
    wait_until("the MTU", || {
        Ok(lab.gateway.run(&format!("ip route get {SGSN_V6}"))?.contains("mtu 1300"))
    })?;
    wait_until("the slow path", || {
        sgsn.ping(&context, SERVER, 1400)?;
        Ok(gateway.counter("xdp pass too-big")? > 0)
    })
}

#[test]
fn jumbo_frames_stay_in_xdp() -> Result<()> {
    for (peer, datapath) in [(PEERS[0], "native"), (PEERS[1], "native"), (PEERS[1], "generic")] {
        let lab = Lab::new()?;
        let (gateway, sgsn) =
            start(&lab, peer, &format!("datapath = '{datapath}'\ncharging = {{}}"), "")?;
        // The program lets the MTU be raised under it.
        lab.gateway.script("ip link set gn mtu 9000 \n ip link set gi mtu 9000")?;
        [&lab.sgsn, &lab.net]
            .iter()
            .try_for_each(|host| host.run("ip link set eth0 mtu 9000").map(drop))?;
        for device in ["gn", "gi"] {
            let index = lab.gateway.ifindex(device)?;
            let mtu = || lab.gateway.enter(|| Ok(egress_links()?.get(&index, 0)?[2]));
            wait_until("XDP to have the new MTU", || Ok(mtu()? == 9000))?;
        }
        let (context, lengths) =
            (sgsn.create(1, 1, IPV4V6)?, [3000, 3400, 3500, 4097, 6001, 8190, 8900]);
        for len in lengths {
            sgsn.ping(&context, SERVER, len)?;
            sgsn.ping(&context, SERVER_V6, len)?;
        }
        let volume = (2 * lengths.len() as u64, 2 * lengths.iter().sum::<usize>() as u64);
        assert_eq!(gateway.volumes(&context.imsi)?, [volume; 2]);
        // A kernel before 6.3 redirects no such frame, and the slow path takes them.
        let counters = gateway.counters()?;
        let passed = counters["xdp pass multi-buffer"];
        assert_eq!(
            counters["xdp forward uplink"] + counters["xdp forward downlink"] + passed,
            2 * volume.0
        );
        let release = nix::sys::utsname::uname()?.release().to_string_lossy().into_owned();
        assert!(
            passed == 0 || ["6.1.", "6.2."].iter().any(|old| release.starts_with(old)),
            "{counters:?}"
        );
    }
    Ok(())
}

/// A test run gives its verdict, and sends nothing.
#[test]
fn what_no_driver_could_send_is_passed_up_and_what_no_cpu_takes_is_counted() -> Result<()> {
    let lab = Lab::new()?;
    lab.gateway.script("ip link set gn mtu 9000 \n ip link set gi mtu 9000")?;
    let (gateway, sgsn) = start(&lab, PEERS[0], "datapath = 'native'", "uplink-cpus = [0]")?;
    let context = sgsn.create(1, 1, IPV4)?;
    lab.gateway.enter(|| {
        let (runner, jumbo) = (Runner::new(PROGRAM)?, from_gi(&ip(SERVER, context.v4()).udp(6000)));
        set_global(Global::SendsChains, 0)?;
        assert_eq!(runner.run(Side::Gi, &jumbo)?, (XDP_PASS, jumbo));
        runner.run(Side::Gn, &tunnelled(&context, &ip(context.v4(), SERVER).udp(60)))
    })?;
    let counts =
        ["xdp pass multi-buffer", "xdp drop cpu-queue-full"].map(|name| gateway.counter(name).ok());
    assert_eq!((counts, gateway.volumes(&context.imsi)?), ([Some(1); 2], [(0, 0); 2]));
    Ok(())
}

/// Sends numbered packets up for each of some contexts, and back down. Each has to come once, in order.
fn burst(lab: &Lab, gateway: &Gateway, sgsn: &Sgsn) -> Result<()> {
    const EACH: u8 = 30;
    let contexts =
        (0..8).map(|n| sgsn.create((n % 2) as u8, n, IPV4)).collect::<Result<Vec<_>>>()?;
    let (server, mut buffer, mut next) = (server(lab, PORT)?, [0; 2000], BTreeMap::new());
    gateway.process.signal(Signal::SIGSTOP)?;
    // Runs of one length, and some that need fragments.
    let payload = |n: u8| vec![n; [100, 100, 101, 1472][usize::from(n / 4 % 4)]];
    for (n, context) in (0..EACH).flat_map(|n| contexts.iter().map(move |context| (n, context))) {
        sgsn.send_up(
            context,
            &ip(context.v4(), SERVER).udp_between(PORT, PORT, &payload(n)[..100]),
        )?;
    }
    gateway.process.signal(Signal::SIGCONT)?;
    for _ in 0..usize::from(EACH) * contexts.len() {
        let (_, from) = server.recv_from(&mut buffer)?;
        let expected: &mut u8 = next.entry(from).or_default();
        assert_eq!(buffer[0], std::mem::replace(expected, *expected + 1));
    }
    gateway.process.signal(Signal::SIGSTOP)?;
    for (context, n) in contexts.iter().flat_map(|context| (0..EACH).map(move |n| (context, n))) {
        server.send_to(&payload(n), (context.v4(), PORT))?;
    }
    gateway.process.signal(Signal::SIGCONT)?;
    let mut received = BTreeMap::<_, Vec<_>>::new();
    for context in contexts.iter().flat_map(|context| [context; EACH as usize]) {
        let g_pdu = sgsn.receive_down(context.version)?;
        received.entry(g_pdu.label).or_default().push(g_pdu.payload[28..].to_vec());
    }
    let sent: Vec<_> = (0..EACH).map(payload).collect();
    let volumes = [128 * u64::from(EACH), sent.iter().map(|one| one.len() as u64 + 28).sum()]
        .map(|octets| (EACH.into(), octets));
    for context in &contexts {
        let mut own = received[&context.own_data].clone();
        // XDP leaves those that need fragments to the daemon, and they come later.
        if gateway.status()?["datapath"] != "userspace" {
            own.sort();
        }
        assert_eq!(own, sent);
        wait_until("the counts", || Ok(gateway.volumes(&context.imsi)? == volumes))?;
    }
    Ok(())
}

#[test]
fn the_slow_path_keeps_order_and_counts_over_its_queues_and_batches() -> Result<()> {
    for peer in PEERS {
        let lab = Lab::new()?;
        lab.gateway.run("ethtool -K gn gro on")?;
        let (gateway, sgsn) =
            start(&lab, peer, "datapath = 'userspace'\nslow-path-queues = 3", "")?;
        burst(&lab, &gateway, &sgsn)?;
    }
    Ok(())
}

#[test]
fn the_uplink_is_spread_over_cpus_by_tunnel_and_outlasts_the_daemon() -> Result<()> {
    let cpus = aya::util::online_cpus().map_err(|(_, error)| error)?;
    let cpus = format!("uplink-cpus = {:?}", &cpus[..cpus.len().min(2)]);
    for (lab, datapath) in
        [(Lab::new()?, "native"), (Lab::on_one_interface()?, "native"), (Lab::new()?, "generic")]
    {
        let (mut gateway, sgsn) =
            start(&lab, PEERS[0], &format!("datapath = '{datapath}'"), &cpus)?;
        burst(&lab, &gateway, &sgsn)?;
        let counters = ["xdp queue to-cpu", "xdp forward uplink", "xdp drop cpu-queue-full"]
            .map(|name| gateway.counter(name).ok());
        assert_eq!(
            counters,
            [Some(if datapath == "native" { 240 } else { 0 }), Some(240), Some(0)]
        );
        assert_eq!(
            gateway.process.output().contains("gn.uplink-cpus needs native XDP"),
            datapath != "native"
        );

        // What that CPU passes up comes to the daemon.
        let context = sgsn.create(1, 99, IPV4)?;
        sgsn.ping(&context, [10, 45, 0, 1], 100)?;
        gateway.end(Signal::SIGKILL)?;
        sgsn.ping(&context, SERVER, 100)?;
        let refusal = start(&lab, PEERS[0], "", "uplink-cpus = [8000]")
            .err()
            .map(|error| format!("{error:#}"));
        assert!(
            refusal.as_ref().is_some_and(|text| text.contains("CPU 8000, which is not online")),
            "{refusal:?}"
        );
    }
    Ok(())
}

#[test]
fn signalling_has_a_higher_priority_than_the_g_pdus_of_the_slow_path() -> Result<()> {
    for peer in PEERS {
        let lab = Lab::new()?;
        let (_gateway, sgsn) = start(&lab, peer, "datapath = 'userspace'", "")?;
        // Either, with another priority, would not arrive.
        lab.gateway.run(
            "nft add table inet t { chain c { type filter hook output priority 0 ; \
             udp sport 2123 meta priority != 0:6 drop ; udp sport 2152 meta priority != 0:0 drop ; } ; }",
        )?;
        sgsn.ping(&sgsn.create(1, 0, IPV4)?, SERVER, 100)?;
    }
    Ok(())
}
