//! RADIUS servers that are slow, dead, old or forged.

use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;
use ggsn_tests::{
    freeradius::{ANYONE, FreeRadius, servers},
    gtp::{self, ie},
    lab::{INTERNET, Lab, SERVER, SERVER_V6, SGSN},
    sgsn::{IPV4, Sgsn},
    wait_until,
};

use crate::radius::authentication::{named, start};

#[test]
fn servers_on_dead_hosts_take_no_room_from_another_apn() -> Result<()> {
    let lab = Lab::new()?;
    let _radius = FreeRadius::start(&lab, ANYONE)?;
    let dead = |n: u8| {
        let auth = servers(&[SocketAddr::from(([198, 51, 100, n], 1812))]);
        format!(
            "[[apn]]\nname = 'dead{n}'\nipv4-pool = '10.{n}.0.0/16'\nradius = {{ auth = {auth}, timeout = 60 }}\n"
        )
    };
    let (gateway, sgsn) = start(&lab, &[50, 51, 52].map(dead).concat())?;
    for n in 0..360 {
        let request =
            sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn(&format!("dead{}", 50 + n % 3)));
        sgsn.send(1, &request.encode())?;
    }
    sgsn.create(1, 999, IPV4)?;
    assert!(!gateway.process.output().contains("cannot send RADIUS"));
    Ok(())
}

#[test]
fn an_answer_without_message_authenticator_needs_the_switch() -> Result<()> {
    let lab = Lab::new()?;
    let _radius = FreeRadius::start(&lab, ANYONE)?;
    let (gateway, sgsn) = start(&lab, "timeout = 0.5")?;
    assert_eq!(sgsn.request(&named(&sgsn, 1, IPV4, "unsigned"))?.cause(), 209);
    assert!(gateway.process.output().contains("set require-message-authenticator = false"));
    drop((gateway, sgsn));
    let (_gateway, sgsn) = start(&lab, "require-message-authenticator = false")?;
    sgsn.activate(&named(&sgsn, 1, IPV4, "unsigned")).map(drop)
}

#[test]
fn the_next_server_takes_over_and_the_first_comes_back() -> Result<()> {
    let lab = Lab::new()?;
    let second = FreeRadius::start_at(&lab, SERVER_V6.into(), 1812, ANYONE)?;
    let both = servers(&[(SERVER, 1812).into(), (SERVER_V6, 1812).into()]);
    let gateway =
        lab.start(&format!("{INTERNET}[apn.radius]\nauth = {both}\ntimeout = 0.5\ndead-time = 1"))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    sgsn.create(1, 1, IPV4)?;
    assert_eq!(
        (second.asked().len(), &gateway.status()?["radius"]["servers"][0]["up"]),
        (1, &false.into())
    );

    let first = FreeRadius::start(&lab, ANYONE)?;
    wait_until("a probe", || sgsn.create(1, 2, IPV4).map(|_| !first.asked().is_empty()))?;
    let before = second.asked().len();
    sgsn.create(1, 3, IPV4)?;
    assert_eq!((second.asked().len(), first.asked().len()), (before, 2));
    assert!(gateway.process.output().contains("the RADIUS server answers again"));
    Ok(())
}

#[test]
fn thousands_wait_for_one_server_while_another_apn_works() -> Result<()> {
    const COUNT: u32 = 3000;
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (stalled, _working) = (
        FreeRadius::start(&lab, ANYONE)?,
        FreeRadius::start_at(&lab, SERVER.into(), 2812, ANYONE)?,
    );
    let [slow, quick] = [1812, 2812].map(|port| servers(&[SocketAddr::from((SERVER, port))]));
    let gateway = lab.start(&format!(
        "{INTERNET}radius = {{ auth = {slow}, timeout = 2, attempts = 16 }}\n\
         [[apn]]\nname = 'other'\nipv4-pool = '10.46.0.0/24'\nradius.auth = {quick}"
    ))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    stalled.process.signal(nix::sys::signal::Signal::SIGSTOP)?;
    let requests: Vec<_> = (0..COUNT).map(|n| sgsn.create_request(1, n, IPV4).encode()).collect();
    let twice = requests.iter().chain(&requests).collect::<Vec<_>>();
    for (chunk, n) in twice.chunks(100).zip(COUNT..) {
        chunk.iter().try_for_each(|request| sgsn.send(1, request))?;
        // It is the only one to be answered.
        sgsn.activate(&sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn("other")))?;
    }
    assert_eq!(gateway.counter("v1 create-pdp-context-request retransmission")?, u64::from(COUNT));

    stalled.process.signal(nix::sys::signal::Signal::SIGCONT)?;
    for _ in 0..COUNT {
        assert_eq!(sgsn.response(1)?.cause(), 128);
    }
    let sent = &gateway.status()?["radius"]["servers"][0]["events"][0];
    assert_eq!((&sent["name"], &sent["count"]), (&"sent".into(), &COUNT.into()));
    Ok(())
}

#[test]
fn silence_and_a_forged_accept_are_a_refusal() -> Result<()> {
    let lab = Lab::new()?;
    let forger = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 1812))?))?;
    forger.set_read_timeout(Some(ggsn_tests::TIMEOUT))?;
    let (gateway, sgsn) = start(&lab, "timeout = 0.5")?;
    sgsn.send(1, &sgsn.create_request(1, 1, IPV4).encode())?;
    let mut request = [0; 4096];
    let (_, from) = forger.recv_from(&mut request)?;
    forger.send_to(&[&[2, request[1], 0, 20], &request[4..20]].concat(), from)?;
    assert_eq!(sgsn.response(1)?.cause(), 209);
    assert_eq!(gateway.counter("v1 create-pdp-context-request aaa-silent")?, 1);
    assert!(gateway.cli("status")?.contains("1 wrong-authenticator"));
    Ok(())
}
