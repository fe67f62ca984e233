//! A context's conntrack entries end with it, behind nftables' masquerade.

use std::{
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
};

use anyhow::Result;
use ggsn_tests::{
    TIMEOUT,
    freeradius::{self, FreeRadius},
    gtp,
    lab::{INTERNET, Lab, SERVER, SERVER_V6, SGSN},
    packet::{PORT, ip},
    sgsn::{Context, IPV4, IPV4V6, Sgsn, imsi},
    wait_until,
};
use nix::sys::signal::Signal;

/// Its pools have room for one subscriber.
const ONE_ADDRESS: &str = "
[[apn]]
name = 'internet'
ipv4-pool = '10.45.0.0/30'
ipv6-pool = '2001:db8:45::/64'
gateway-address = '10.45.0.1'
";
const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 45, 0, 1);
const KERNEL_EGRESS: &str = "egress = 'kernel'\n";
/// For [`Nat::wait_for_earlier_flushes`].
const MARKER_APN: &str =
    "\n[[apn]]\nname = 'marker'\nipv4-pool = '10.46.0.0/24'\negress = 'kernel'\n";

const MASQUERADE: &str = "
nft add table inet lab
nft add chain inet lab postrouting { type nat hook postrouting priority srcnat ; }
nft add rule inet lab postrouting oifname gi masquerade";
const IN_A_ZONE: &str = "
nft add chain inet lab prerouting { type filter hook prerouting priority raw ; }
nft add rule inet lab prerouting ct zone set 7";

/// The lab with NAT on its gateway, an SGSN, and a UDP server for both IP versions.
struct Nat {
    lab: Lab,
    sgsn: Sgsn,
    server: UdpSocket,
}

impl Nat {
    fn new() -> Result<Self> {
        let lab = Lab::new()?;
        lab.gateway.script(MASQUERADE)?;
        lab.resolve_neighbours()?;
        let server = lab.net.enter(|| Ok(UdpSocket::bind((Ipv6Addr::UNSPECIFIED, PORT))?))?;
        server.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self { sgsn: Sgsn::new(&lab, SGSN)?, lab, server })
    }

    /// Sends the server a datagram, and returns the public address and port that it comes from.
    fn open(&self, context: &Context, source: impl Into<IpAddr>, port: u16) -> Result<SocketAddr> {
        let source = source.into();
        let server = if source.is_ipv4() { SERVER.into() } else { IpAddr::from(SERVER_V6) };
        self.sgsn.send_up(context, &ip(source, server).udp_between(port, PORT, b"hello"))?;
        let (_, public) = self.server.recv_from(&mut [0; 16])?;
        assert_ne!(public.ip().to_canonical(), source);
        Ok(public)
    }

    /// The server sends to each of `closed` and then to `open`, and only the last reaches `context`.
    fn assert_only_open(
        &self,
        context: &Context,
        closed: &[SocketAddr],
        open: SocketAddr,
    ) -> Result<()> {
        closed.iter().try_for_each(|public| self.server.send_to(b"stale", public).map(drop))?;
        self.server.send_to(b"fresh", open)?;
        let message = self.sgsn.receive_down(1)?;
        assert!(message.payload.ends_with(b"fresh"), "a packet for an earlier context came");
        assert_eq!(message.label, context.own_data);
        Ok(())
    }

    fn delete(&self, context: &Context) -> Result<()> {
        assert_eq!(self.sgsn.request(&self.sgsn.delete_request(context))?.cause(), 128);
        Ok(())
    }

    /// Ends sessions on [`MARKER_APN`], and waits until their entries are gone. Addresses are flushed in
    /// batches, in the order of their release, so the second shows that the batch of the first is done.
    fn wait_for_earlier_flushes(&self) -> Result<()> {
        for n in [101, 102] {
            let request =
                self.sgsn.create_request(1, n, IPV4).with(gtp::ie::APN, gtp::apn("marker"));
            let marker = self.sgsn.activate(&request)?;
            self.open(&marker, marker.v4(), 5000)?;
            assert!(self.tracks(marker.v4())?);
            self.delete(&marker)?;
            wait_until("the flush of the marker", || Ok(!self.tracks(marker.v4())?))?;
        }
        Ok(())
    }

    /// Whether an entry has `address` as the source of either direction.
    fn tracks(&self, address: Ipv4Addr) -> Result<bool> {
        let read = || Ok(fs::read_to_string("/proc/thread-self/net/nf_conntrack")?);
        Ok(self.lab.gateway.enter(read)?.contains(&format!("src={address} ")))
    }
}

#[test]
fn the_next_subscriber_gets_no_packet_of_the_last_and_keeps_its_own_entries() -> Result<()> {
    for (settings, rules) in [
        (format!("{ONE_ADDRESS}{KERNEL_EGRESS}"), ""),
        (format!("datapath = 'userspace'{ONE_ADDRESS}"), IN_A_ZONE),
    ] {
        let nat = Nat::new()?;
        nat.lab.gateway.script(rules)?;
        let gateway = nat.lab.start(&(settings + MARKER_APN))?;
        let mut closed = Vec::new();
        for n in 1..=5 {
            let (context, port) = (nat.sgsn.create(1, n, IPV4V6)?, 6000 + n as u16);
            let open =
                [nat.open(&context, context.v4(), port)?, nat.open(&context, context.v6(), port)?];
            open.iter().try_for_each(|&open| nat.assert_only_open(&context, &closed, open))?;
            closed.extend(open);
            if n == 5 {
                nat.wait_for_earlier_flushes()?;
                nat.assert_only_open(&context, &closed[..8], open[0])?;
            }
            nat.delete(&context)?;
        }
        assert!(!gateway.process.output().contains("conntrack"));
    }
    Ok(())
}

#[test]
fn entries_end_with_their_context_and_no_sooner() -> Result<()> {
    let nat = Nat::new()?;
    let fixed = format!("subscriber = [{{ imsi = '{}', ipv4-address = '10.45.9.9' }}]", imsi(3));
    let gateway = nat.lab.start(&format!("{INTERNET}{KERNEL_EGRESS}{fixed}"))?;
    let [ended, called, live] = [1, 2, 3].map(|n| nat.sgsn.create(1, n, IPV4));
    let (ended, called, live) = (ended?, called?, live?);
    nat.open(&ended, ended.v4(), 6001)?;
    // The mobile is only the source of this entry's reply direction.
    nat.server.send_to(b"call", (called.v4(), PORT))?;
    assert_eq!(nat.sgsn.receive_down(1)?.label, called.own_data);
    let open = nat.open(&live, live.v4(), 6003)?;
    assert!(nat.tracks(ended.v4())? && nat.tracks(called.v4())?);

    // A second Create replaces the context, and the subscriber keeps its address.
    let again = nat.sgsn.create(1, 3, IPV4)?;
    assert_eq!(again.v4(), live.v4());
    nat.delete(&ended).and_then(|()| nat.delete(&called))?;
    wait_until("the flush", || Ok(!nat.tracks(ended.v4())? && !nat.tracks(called.v4())?))?;
    nat.assert_only_open(&again, &[], open)?;

    gateway.cli("unload")?;
    nat.sgsn.expect(1, gtp::DELETE)?;
    assert!(!nat.tracks(live.v4())?);
    Ok(())
}

#[test]
fn a_network_behind_a_mobile_goes_to_the_next_without_its_entries() -> Result<()> {
    let nat = Nat::new()?;
    let users = "DEFAULT Auth-Type := Accept
\tFramed-Route = 10.77.0.0/24, Framed-IPv6-Route = \"2001:db8:77::/48 :: 1\"";
    let _radius = FreeRadius::start(&nat.lab, users)?;
    let _gateway =
        nat.lab.start(&format!("{INTERNET}{KERNEL_EGRESS}{}", freeradius::settings()))?;
    let hosts: [IpAddr; 2] = ["10.77.0.200".parse()?, "2001:db8:77:9::1".parse()?];
    let first = nat.sgsn.create(1, 1, IPV4V6)?;
    let closed = [nat.open(&first, hosts[0], 6001)?, nat.open(&first, hosts[1], 6001)?];
    nat.delete(&first)?;
    let second = nat.sgsn.create(1, 2, IPV4V6)?;
    hosts
        .into_iter()
        .try_for_each(|host| nat.assert_only_open(&second, &closed, nat.open(&second, host, 6002)?))
}

#[test]
fn a_start_deletes_the_entries_that_no_live_context_has() -> Result<()> {
    let (nat, settings) = (Nat::new()?, format!("{INTERNET}{KERNEL_EGRESS}"));
    let mut gateway = nat.lab.start(&settings)?;
    let (ended, live) = (nat.sgsn.create(1, 1, IPV4)?, nat.sgsn.create(1, 2, IPV4V6)?);
    nat.open(&ended, ended.v4(), 6001)?;
    let open = [nat.open(&live, live.v4(), 6002)?, nat.open(&live, live.v6(), 6002)?];
    nat.lab
        .gateway
        .enter(|| Ok(UdpSocket::bind((GATEWAY, 0))?.send_to(b"own", (SERVER, PORT))?))?;
    nat.server.recv(&mut [0; 16])?;

    nat.delete(&ended)?;
    gateway.end(Signal::SIGKILL)?;
    // These entries are there even if the flush has come before the kill, and they make the dump long.
    (1..=20_000).try_for_each(|port| nat.server.send_to(b"call", (ended.v4(), port)).map(drop))?;
    wait_until("an entry", || nat.tracks(ended.v4()))?;
    let mut gateway = nat.lab.start(&settings)?;
    assert!(!nat.tracks(ended.v4())? && nat.tracks(GATEWAY)?);
    open.iter().try_for_each(|&open| nat.assert_only_open(&live, &[], open))?;

    gateway.end(Signal::SIGKILL)?;
    fs::write(nat.lab.directory().join("state/state.toml"), "damaged")?;
    let gateway = nat.lab.start(&settings)?;
    assert!(gateway.process.output().contains("starting cold"));
    assert!(!nat.tracks(live.v4())? && nat.tracks(GATEWAY)?);
    Ok(())
}

#[test]
fn unload_deletes_the_entries_of_a_daemon_that_is_gone() -> Result<()> {
    let nat = Nat::new()?;
    let mut gateway = nat.lab.start(&format!("{INTERNET}{KERNEL_EGRESS}"))?;
    let context = nat.sgsn.create(1, 1, IPV4)?;
    nat.open(&context, context.v4(), 6001)?;
    gateway.end(Signal::SIGKILL)?;
    // Without Gn, the contexts cannot be taken over and ended one by one.
    nat.lab.gateway.run("ip link set gn down")?;
    assert!(nat.tracks(context.v4())?);
    gateway.cli("unload")?;
    assert!(!nat.tracks(context.v4())?);
    Ok(())
}

#[test]
fn a_session_in_a_private_domain_leaves_the_entries_of_its_twin_alone() -> Result<()> {
    let nat = Nat::new()?;
    nat.lab.gateway.run("ip link add corp up type veth")?;
    let corp = "[[apn]]\nname = 'corp'\nipv4-pool = '10.45.0.2/32'\ndomain = { table = 7, interface = 'corp' }";
    let _gateway = nat.lab.start(&format!("{ONE_ADDRESS}{KERNEL_EGRESS}{corp}{MARKER_APN}"))?;
    let public = nat.sgsn.create(1, 1, IPV4)?;
    let open = nat.open(&public, public.v4(), 7000)?;
    let request = nat.sgsn.create_request(1, 2, IPV4).with(gtp::ie::APN, gtp::apn("corp"));
    let private = nat.sgsn.activate(&request)?;
    assert_eq!(private.v4(), public.v4());
    nat.sgsn.request(&nat.sgsn.delete_request(&private))?;
    nat.wait_for_earlier_flushes()?;
    nat.server.send_to(b"still open", open)?;
    assert!(nat.sgsn.receive_down(1)?.payload.ends_with(b"still open"));
    Ok(())
}
