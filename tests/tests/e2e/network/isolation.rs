//! What a subscriber can reach, in each topology and on each path: every host listens to all that
//! its kernel delivers, and the subscribers send to every address that any of them has.

use std::{
    collections::BTreeSet,
    io::{ErrorKind, Read},
    net::{IpAddr, Ipv4Addr},
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result};
use ggsn_tests::{
    gtp::{self, ie},
    lab::{GI, SERVER, SERVER_V6, SGSN, cable},
    namespace::Namespace,
    packet::{Ip, ip},
    sgsn::{self, Context, IPV4, IPV4V6, Sgsn},
    topologies::{Site, Topology},
    vm, wait_until,
};
use serde_json::Value;
use socket2::{Domain, Protocol, Socket, Type};

const CORP: &str = "
[[apn]]
name = 'corp'
ipv4-pool = '10.46.0.0/24'
domain = { table = 7, interface = 'corp', routers = '172.30.0.2' }
";
const INTRANET: Ipv4Addr = Ipv4Addr::new(172, 30, 0, 2);
const GATEWAY_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 45, 0, 1);
/// Ends each packet, after its number.
const MARK: &[u8] = b"isolated";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Udp(u16),
    Tcp(u16),
    Ping,
    /// UDP for the control port, which leaves XDP by its IP options or its extension header.
    WithOptions,
    /// The same in two fragments.
    InFragments,
}

const KINDS: [Kind; 9] = [
    Kind::Udp(53),
    Kind::Tcp(53),
    Kind::Udp(2123),
    Kind::Udp(2152),
    Kind::Udp(3386),
    Kind::Tcp(22),
    Kind::Ping,
    Kind::WithOptions,
    Kind::InFragments,
];

impl Kind {
    fn packets(self, header: &Ip, number: u16) -> Vec<Vec<u8>> {
        let (payload, is_v4) = ([&number.to_be_bytes(), MARK].concat(), header.source.is_ipv4());
        let udp = header.udp_between(53, 2123, &payload).split_off(if is_v4 { 20 } else { 40 });
        let header = Ip { id: number, ..header.clone() };
        match self {
            Self::Udp(port) => vec![header.udp_between(53, port, &payload)],
            Self::Tcp(port) => {
                let rest = [0, 0, 0, 1, 0, 0, 0, 0, 0x50, 2, 1, 0, 0, 0, 0, 0];
                vec![header.raw(6, &[&[0, 53][..], &port.to_be_bytes(), &rest, &payload].concat())]
            }
            Self::Ping => {
                vec![header.icmp(if is_v4 { 8 } else { 128 }, &[&[0; 4], &payload[..]].concat())]
            }
            Self::WithOptions if is_v4 => vec![Ip { options: vec![1; 4], ..header }.raw(17, &udp)],
            Self::WithOptions => {
                vec![header.raw(60, &[&[17, 0, 1, 4, 0, 0, 0, 0], &udp[..]].concat())]
            }
            Self::InFragments if is_v4 => vec![
                Ip { more_fragments: true, ..header.clone() }.raw(17, &udp[..8]),
                Ip { offset: 1, ..header }.raw(17, &udp[8..]),
            ],
            Self::InFragments => [(1, &udp[..8]), (8, &udp[8..])]
                .map(|(place, part)| {
                    header.raw(44, &[&[17, 0, 0, place, 0, 0], &payload[..2], part].concat())
                })
                .into(),
        }
    }
}

/// Raw sockets, which get all that a host's kernel takes for its own.
struct Listener(Vec<Socket>);

impl Listener {
    fn on(host: &Namespace) -> Result<Self> {
        let kinds = [(Domain::IPV4, [1, 6, 17]), (Domain::IPV6, [58, 6, 17])];
        let open = |(domain, protocol)| {
            let socket =
                Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(protocol)))?;
            nix::sys::socket::setsockopt(
                &socket,
                nix::sys::socket::sockopt::RcvBufForce,
                &(4 << 20),
            )?;
            Ok(socket)
        };
        let all = kinds.into_iter().flat_map(|(domain, all)| all.map(|one| (domain, one)));
        host.enter(|| all.map(open).collect()).map(Self)
    }

    /// The numbers of the packets that have come. One that quotes or carries such a packet is longer.
    fn take(&self) -> Result<Vec<u16>> {
        let (mut numbers, mut buffer) = (Vec::new(), [0; 2000]);
        for mut socket in &self.0 {
            let longest = MARK.len() + 2 + if socket.domain()? == Domain::IPV4 { 40 } else { 20 };
            loop {
                match socket.read(&mut buffer) {
                    Ok(len) => numbers.extend(number_of(&buffer[..len]).filter(|_| len <= longest)),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(numbers)
    }
}

fn number_of(packet: &[u8]) -> Option<u16> {
    packet.strip_suffix(MARK)?.last_chunk().map(|&number| u16::from_be_bytes(number))
}

fn addresses(host: &Namespace) -> Result<Vec<IpAddr>> {
    let links: Vec<Value> = serde_json::from_str(&host.run("ip -json address")?)?;
    let all = links.iter().filter_map(|link| link["addr_info"].as_array()).flatten();
    all.map(|address| Ok(address["local"].as_str().context("no address")?.parse()?)).collect()
}

fn holds(topology: Topology) -> Result<()> {
    let site = topology.build()?;
    let (Site { lab, config, third }, (_, name_server)) = (&site, site.name_server());
    let (intranet, sgsn) = (Namespace::new()?, Sgsn::new(lab, SGSN)?);
    cable((&lab.gateway, "corp"), (&intranet, "eth0"))?;
    lab.gateway.run("ip address add 172.30.0.1/24 dev corp")?;
    intranet.script(&format!(
        "ip address add {INTRANET}/24 dev eth0 \n ip route add default via 172.30.0.1"
    ))?;
    let hosts = [&lab.gateway, &lab.sgsn, &lab.net, third, &intranet];
    // The router's own link to the net is as much the internet as the net is.
    let mut internet = addresses(&lab.net)?;
    internet.retain(|address| {
        [SERVER_V6.into(), [198, 51, 100, 130].into(), SERVER.into()].contains(address)
    });
    if [Topology::OneCard, Topology::Cloud].contains(&topology) {
        internet.push(GI.into());
    }

    let kernel = if config.contains("egress") { "" } else { "egress = 'kernel'" };
    for (datapath, egress) in
        [("native", ""), ("generic", ""), ("userspace", ""), ("native", kernel)]
    {
        let gateway =
            lab.start(&format!("datapath = '{datapath}'\n{config}{egress}{CORP}{egress}"))?;
        let pdp_type = if config.contains("ipv6-pool") { IPV4V6 } else { IPV4 };
        let public = sgsn.create(1, 1, pdp_type)?;
        let private =
            sgsn.activate(&sgsn.create_request(1, 2, IPV4).with(ie::APN, gtp::apn("corp")))?;
        sgsn.ping(&public, SERVER, 100)?;
        sgsn.ping(&private, INTRANET, 100)?;

        let mut targets =
            BTreeSet::from([public.v4(), private.v4(), Ipv4Addr::BROADCAST].map(IpAddr::from));
        for host in hosts {
            targets.extend(addresses(host)?);
        }
        let mut probes = Vec::<(&Context, IpAddr, Kind)>::new();
        for context in [&public, &private] {
            let is_usable =
                |to: &&IpAddr| **to != context.v4() && (to.is_ipv4() || context.ipv6.is_some());
            probes.extend(
                targets
                    .iter()
                    .filter(is_usable)
                    .flat_map(|&to| KINDS.map(|kind| (context, to, kind))),
            );
        }
        let may_arrive =
            |&(context, to, kind): &(&Context, IpAddr, Kind)| match context.imsi == public.imsi {
                true => {
                    internet.contains(&to)
                        || to == GATEWAY_ADDRESS
                        || (to == name_server && matches!(kind, Kind::Udp(53) | Kind::Tcp(53)))
                }
                false => to == INTRANET,
            };
        let listeners = hosts.iter().map(|host| Listener::on(host)).collect::<Result<Vec<_>>>()?;
        for (number, &(context, to, kind)) in (0..).zip(&probes) {
            let from = if to.is_ipv4() { IpAddr::from(context.v4()) } else { context.v6().into() };
            kind.packets(&ip(from, to), number)
                .iter()
                .try_for_each(|packet| sgsn.send_up(context, packet))?;
            // No queue is to overflow.
            thread::sleep(Duration::from_micros(300));
        }

        let mut arrived = BTreeSet::new();
        let mut listen = || {
            for listener in &listeners {
                arrived.extend(listener.take()?.into_iter().map(usize::from));
            }
            // One for the other subscriber would come down its tunnel.
            while !sgsn::is_silent(&sgsn.user)? {
                let packet = sgsn.receive_any(1)?.payload;
                let is_for = |number: &usize| packet[16..20] == octets(probes[*number].1)[..];
                arrived.extend(number_of(&packet).map(usize::from).filter(is_for));
            }
            anyhow::Ok(arrived.clone())
        };
        // What is allowed shows that the listeners hear.
        let must_arrive = |probe: &_| may_arrive(probe) && probe.2 == Kind::Udp(53);
        let waited = wait_until("what is allowed", || {
            let arrived = listen()?;
            Ok(probes
                .iter()
                .enumerate()
                .all(|(n, probe)| !must_arrive(probe) || arrived.contains(&n)))
        });
        let arrived = listen()?;
        let wrong = probes.iter().enumerate().filter(|(n, probe)| match arrived.contains(n) {
            true => !may_arrive(probe),
            false => must_arrive(probe),
        });
        let wrong: Vec<_> = wrong
            .map(|(n, (context, to, kind))| (context.v4(), to, kind, arrived.contains(&n)))
            .collect();
        assert_eq!(wrong, [], "{datapath} {egress}: from, to, what, and whether it has arrived");
        waited?;
        gateway.cli("unload")?;
        while !sgsn::is_silent(&sgsn.control)? {
            sgsn::receive(&sgsn.control)?;
        }
    }
    Ok(())
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

#[test]
fn on_one_card() -> Result<()> {
    holds(Topology::OneCard)
}

#[test]
fn on_separate_links_beside_a_management_network() -> Result<()> {
    holds(Topology::Separate)
}

#[test]
fn on_bonds() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    holds(Topology::Bonds)
}

#[test]
fn with_a_roaming_link() -> Result<()> {
    holds(Topology::Roaming)
}

#[test]
fn behind_nat() -> Result<()> {
    holds(Topology::Cloud)
}
