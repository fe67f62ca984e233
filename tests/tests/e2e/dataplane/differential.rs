//! The same frames go to a gateway with XDP and to one without. What comes out has to be the same.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
    thread,
    time::Duration,
};

use anyhow::Result;
use etherparse::{NetSlice, SlicedPacket, TransportSlice, defrag::IpDefragPool};
use ggsn_tests::{
    fixtures::{HOST, HOST_V6, Side, Testbed, from_gi, from_sgsn},
    gateway::Volume,
    gtp::{self, G_PDU, Message},
    lab::{GN, Lab, SGSN, SGSN_V6},
    packet::{Ip, icmp_type, ip},
    tap::Tap,
    wait_until,
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

/// What a gateway made of its input, less what may differ by chance.
#[derive(Debug, Default)]
struct Observed {
    packets: BTreeMap<String, usize>,
    /// The sum over both paths of each final outcome.
    outcomes: BTreeMap<String, u64>,
    volumes: BTreeMap<String, [Volume; 2]>,
    forwarded_in_xdp: u64,
}

type Frames = Vec<(Side, Vec<u8>)>;

fn observe(datapath: &str, sgsn: IpAddr, input: impl Fn(&Testbed) -> Frames) -> Result<Observed> {
    let testbed = Testbed::on(Lab::new()?, &format!("datapath = '{datapath}'"), sgsn)?;
    // Whether an ICMP error is sent must not depend on timing.
    testbed.lab.gateway.set("ipv4/icmp_ratemask", "0")?;
    testbed.lab.gateway.set("ipv6/icmp/ratemask", "\n")?;
    for device in ["gn", "gi"] {
        testbed.lab.gateway.set(&format!("ipv4/neigh/{device}/retrans_time_ms"), "600000")?;
    }
    let taps = [testbed.lab.tap_gn()?, testbed.lab.tap_gi()?];
    for (number, (side, frame)) in input(&testbed).into_iter().enumerate() {
        taps[side as usize].send(&frame)?;
        if number % 64 == 63 {
            // A veth's ring holds 256 frames.
            thread::sleep(Duration::from_millis(2));
        }
    }
    // No later packet can mark the end: the slow path has several queues, and the kernel's own ICMP
    // errors come back through them. So the counters have to stand still for a while.
    let mut last = None;
    wait_until("the gateway to be idle", || {
        thread::sleep(Duration::from_millis(300));
        let mut counters = testbed.gateway.counters()?;
        counters.retain(|name, _| !name.ends_with("other-traffic"));
        Ok(last.replace(counters.clone()) == Some(counters))
    })?;

    let mut observed = Observed { volumes: testbed.gateway.all_volumes()?, ..Observed::default() };
    for (name, count) in last.unwrap_or_default() {
        match name.split_once(' ') {
            Some(("xdp" | "tc", rest)) if rest.starts_with("pass") => {}
            Some((path @ ("xdp" | "tc" | "slow"), rest)) if count > 0 => {
                *observed.outcomes.entry(rest.into()).or_default() += count;
                observed.forwarded_in_xdp +=
                    if path == "xdp" && rest.starts_with("forward") { count } else { 0 };
            }
            _ => {}
        }
    }
    for packet in [describe_gn(&taps[0])?, describe_gi(&taps[1])?].concat() {
        *observed.packets.entry(packet).or_default() += 1;
    }
    Ok(observed)
}

/// A user's packet in hexadecimal. Of the kernel's ICMP errors only the type is the same each time.
fn describe(packet: &[u8]) -> String {
    let mut packet = packet.to_vec();
    if let Some(kind @ (1 | 3 | 11)) = icmp_type(&packet) {
        return format!("ICMP {kind} of {} octets", packet.len());
    }
    if packet[0] >> 4 == 6 {
        // Interface identifiers are random, and so are the checksums over them.
        for identifier in [16..24, 32..40] {
            packet[identifier].fill(0);
        }
        if let Some(offset) =
            [(6, 56), (17, 46), (58, 42)].iter().find(|(protocol, _)| *protocol == packet[6])
        {
            packet.iter_mut().skip(offset.1).take(2).for_each(|octet| *octet = 0);
        }
    }
    hex::encode(packet)
}

fn describe_gi(tap: &Tap) -> Result<Vec<String>> {
    let frames =
        tap.drain()?.into_iter().filter(|frame| frame[0] & 1 == 0 && frame[12..14] != [8, 6]);
    Ok(frames
        .map(|frame| format!("Gi {} {}", hex::encode(&frame[..14]), describe(&frame[14..])))
        .collect())
}

/// Reassembles the G-PDUs, and checks that each GTPv0 tunnel is numbered without gap or repeat.
fn describe_gn(tap: &Tap) -> Result<Vec<String>> {
    let (mut pool, mut packets) = (IpDefragPool::<(), ()>::new(), Vec::new());
    let mut sequences = BTreeMap::<_, Vec<_>>::new();
    for frame in tap.drain()? {
        let sliced = SlicedPacket::from_ethernet(&frame)?;
        // The TOS, DF or flow label, the TTL, and the addresses.
        let outer = match &sliced.net {
            Some(NetSlice::Ipv4(_)) => {
                [&[frame[15], frame[20] & 0x40, frame[22]], &frame[26..34]].concat()
            }
            Some(NetSlice::Ipv6(_)) => [&frame[14..18], &frame[21..54]].concat(),
            _ => continue,
        };
        let udp = match (&sliced.transport, pool.process_sliced_packet(&sliced, (), ())?) {
            (Some(TransportSlice::Udp(udp)), _) => udp.slice().to_vec(),
            (_, Some(whole)) => whole.payload,
            _ => continue,
        };
        let message = Message::decode(&udp[8..]);
        if message.kind == G_PDU {
            sequences
                .entry(message.tid)
                .or_default()
                .extend((message.version == 0).then_some(message.sequence));
            let outer = [&frame[..14], &outer, &udp[..4]].concat();
            let tunnel = (message.version, message.label, hex::encode(message.tid));
            packets.push(format!(
                "Gn {} {tunnel:?} {}",
                hex::encode(outer),
                describe(&message.payload)
            ));
        }
    }
    for numbers in sequences.values_mut() {
        numbers.sort_unstable();
        assert!(numbers.array_windows().all(|[a, b]| a + 1 == *b), "{numbers:?}");
    }
    Ok(packets)
}

fn compare(sgsn: IpAddr, input: impl Fn(&Testbed) -> Frames, least_forwarded: u64) -> Result<()> {
    let reference = observe("userspace", sgsn, &input)?;
    assert_eq!(reference.forwarded_in_xdp, 0);
    for datapath in ["native", "generic"] {
        let observed = observe(datapath, sgsn, &input)?;
        let only = |a: &Observed, b: &Observed| -> Vec<_> {
            a.packets
                .iter()
                .filter(|(packet, n)| b.packets.get(*packet) != Some(n))
                .map(|(p, n)| format!("{n} x {p}"))
                .take(5)
                .collect()
        };
        assert_eq!(only(&observed, &reference), only(&reference, &observed), "{datapath}");
        assert_eq!(observed.outcomes, reference.outcomes, "{datapath}");
        assert_eq!(observed.volumes, reference.volumes, "{datapath}");
        assert!(
            observed.forwarded_in_xdp >= least_forwarded,
            "{datapath}: {}",
            observed.forwarded_in_xdp
        );
        assert!(observed.packets.values().sum::<usize>() as u64 > observed.forwarded_in_xdp);
    }
    Ok(())
}

#[test]
fn both_paths_agree_on_the_fixtures() -> Result<()> {
    let fixtures = |testbed: &Testbed| {
        let fixtures = testbed.fixtures().into_iter().filter(|fixture| !fixture.invalid_for_linux);
        fixtures.map(|fixture| (fixture.side, fixture.input)).collect()
    };
    compare(SGSN.into(), fixtures, 90)?;
    compare(SGSN_V6.into(), fixtures, 200)
}

#[test]
fn both_paths_agree_on_random_packets() -> Result<()> {
    let random = |testbed: &Testbed| {
        let mut rng = StdRng::seed_from_u64(3386);
        (0..3000).map(|_| random_frame(testbed, &mut rng)).collect()
    };
    compare(SGSN.into(), random, 1000)
}

pub fn random_frame(testbed: &Testbed, rng: &mut StdRng) -> (Side, Vec<u8>) {
    let contexts = &testbed.contexts;
    let all = [
        &contexts.v0,
        &contexts.v0_ipv6,
        &contexts.v1,
        &contexts.dual,
        &contexts.open[0],
        &contexts.primary,
        &contexts.picky,
        &contexts.marked,
    ];
    let (context, other) = (*all.choose(rng).unwrap(), *all.choose(rng).unwrap());
    // An interface identifier of our own, which is the same in every lab.
    let address = |address: std::net::Ipv6Addr| {
        std::net::Ipv6Addr::from_bits(address.to_bits() >> 64 << 64 | 7)
    };
    let mut header = match (context.ipv4, context.ipv6) {
        (Some(own), ipv6) if ipv6.is_none() || rng.random() => ip(
            own,
            if rng.random_ratio(1, 6) { other.ipv4.unwrap_or(Ipv4Addr::BROADCAST) } else { HOST },
        ),
        _ => ip(
            address(context.v6()),
            other.ipv6.filter(|_| rng.random_ratio(1, 3)).map_or(HOST_V6, address),
        ),
    };
    (header.tos, header.id, header.flow_label) =
        (rng.random(), rng.random(), rng.random_range(0xabcd0..0xabce0));
    header.ttl = if rng.random_ratio(1, 30) { 1 } else { rng.random_range(2..=255) };
    let is_downlink = rng.random_ratio(1, 3);
    if is_downlink {
        let source = if header.source.is_ipv4() { HOST.into() } else { HOST_V6.into() };
        header = Ip { source, destination: header.source, ..header };
    }
    let packet = if rng.random() {
        header.udp(rng.random_range(48..if is_downlink { 1501 } else { 1400 }))
    } else {
        let pieces: [&[u8]; 6] = [
            &[1],
            &[2, 4, 0x23, 0x28],
            &[2, 4, 2, 0],
            &[3, 3, 7],
            &[0],
            &[rng.random(), rng.random()],
        ];
        let options: Vec<_> = (0..rng.random_range(0..10))
            .flat_map(|_| pieces.choose(rng).unwrap().to_vec())
            .collect();
        header.tcp(rng.random_ratio(3, 4), &options)
    };
    if is_downlink {
        return (Side::Gi, from_gi(&packet));
    }

    let mut g_pdu = context.g_pdu(&packet);
    if context.version == 1 && rng.random() {
        let mut body = vec![rng.random(), rng.random(), rng.random()];
        for _ in 0..rng.random_range(0..11) {
            body.extend([
                *[0xc0, 0x40, 0x85, 0x01].choose(rng).unwrap(),
                1,
                rng.random(),
                rng.random(),
            ]);
        }
        let flags =
            0x30 | if body.len() > 3 { rng.random_range(4..8) } else { rng.random_range(1..8) };
        g_pdu = gtp::v1(flags, G_PDU, context.ggsn_data, &[&body, &[0][..], &packet].concat());
    }
    let headers = g_pdu.len() - packet.len();
    match rng.random_range(0..12) {
        0 => g_pdu.truncate(rng.random_range(0..g_pdu.len())),
        // Damage to the GTP header, but for the TEID, whose neighbours differ from lab to lab.
        1 => {
            g_pdu[*[0, 2, 3, headers - 1]
                .map(|at| if at == 7 { 3 } else { at })
                .choose(rng)
                .unwrap()] ^= 1 << rng.random_range(0..8)
        }
        2 => g_pdu[headers + rng.random_range(0..6)] ^= 1 << rng.random_range(0..8),
        _ => {}
    }
    let outer = ip(SGSN, GN).tos(if rng.random_ratio(1, 4) { rng.random() } else { 0 });
    (Side::Gn, from_sgsn(&outer, context, &g_pdu))
}
