//! Whatever the SGSNs and the BM-SC do, in whatever order, the tables agree with each other, with the packet paths
//! and with the store, and nothing is left in the end.

use std::{net::Ipv4Addr, time::Duration};

use ggsn_common::ids::Version;
use ggsn_wire::{
    diameter::ResultCode,
    gtp::{
        Port,
        mbms::{ServiceArea, ServiceType, Tmgi},
    },
    qos::QosProfile,
};
use proptest::{collection::vec, prelude::*};

use super::{gmb::*, *};
use crate::{
    fuzz::{Bench, about_service},
    output::Action,
    transport::Datagram,
};

const TMGI: Tmgi = Tmgi([0, 0, 9, 0, 0xf1, 0x10]);

#[derive(Default)]
struct World {
    bench: Bench,
    sequence: u16,
    restart_counters: [u8; 2],
    /// What the gateway has sent and is not answered yet.
    to_bmsc: Vec<Request>,
    to_sgsns: Vec<Datagram>,
    /// The sequence numbers of the SGSNs' requests that have had no response.
    unanswered: BTreeSet<u16>,
    /// The tunnels of each group, as the packet paths have them.
    forwarded: BTreeMap<IpAddr, BTreeSet<(IpAddr, Teid)>>,
}

fn sgsn(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, 2 + number % 2)
}

impl World {
    fn settle(&mut self) {
        for action in self.bench.settle() {
            match action {
                Action::Gmb(request) => self.to_bmsc.push(*request),
                Action::Send(datagram) if datagram.payload[1] < 96 => {}
                Action::Send(datagram) if datagram.payload[1] % 2 == 0 => {
                    self.to_sgsns.push(datagram)
                }
                Action::Send(Datagram { payload, .. }) => {
                    assert!(self.unanswered.remove(&u16::from_be_bytes([payload[8], payload[9]])))
                }
                Action::Stream(key, Some(stream)) => {
                    _ = self.forwarded.insert(key.1, stream.tunnels.clone())
                }
                Action::Stream(key, None) => _ = self.forwarded.remove(&key.1),
                _ => {}
            }
        }
    }

    fn receive(&mut self, from: Ipv4Addr, payload: Vec<u8>) {
        let datagram = Datagram { port: Port::Control, peer: (from, 2123).into(), payload };
        self.bench.gateway.handle_datagram(self.bench.now, &datagram);
    }

    fn request(&mut self, from: Ipv4Addr, (kind, teid): (u8, u32), group: u8, more: &str) {
        self.sequence += 1;
        self.unanswered.insert(self.sequence);
        self.receive(from, about_service(kind, (teid, self.sequence), group, more));
    }

    fn answer_bmsc(&mut self, which: u8, how: u8) -> Option<()> {
        let request = self.to_bmsc.remove(usize::from(which).checked_rem(self.to_bmsc.len())?);
        let answer = match how % 8 {
            6 => Err(Failure::Refused(ResultCode::UNKNOWN_SESSION, String::new())),
            7 => Err(Failure::Unreachable(String::new())),
            _ => Ok(Success { tmgi: Some(TMGI), ..Success::default() }),
        };
        self.bench.gateway.handle_gmb_answer(self.bench.now, request.id, answer);
        Some(())
    }

    fn answer_sgsn(&mut self, which: u8, how: u8) -> Option<()> {
        let Datagram { peer, payload, .. } =
            self.to_sgsns.remove(usize::from(which).checked_rem(self.to_sgsns.len())?);
        let IpAddr::V4(from) = peer.ip() else { return None };
        let (cause, address) =
            ([128, 128, 128, 192, 199, 225][usize::from(how % 6)], from.to_bits());
        let body = format!(
            "01{cause:02x} 10000000{how:02x} 1100000002 850004{address:08x} 850004{address:08x}"
        );
        self.receive(
            from,
            about_service(
                payload[1] + 1,
                (0, u16::from_be_bytes([payload[8], payload[9]])),
                0,
                &body,
            ),
        );
        Some(())
    }

    /// The BM-SC's request in one of the Diameter sessions that the gateway has, or in a new one.
    fn order(&mut self, which: u8, how: u8) {
        let known = BTreeSet::from_iter(self.bench.gateway.mbms().gmb.owners.keys().cloned());
        let id = known.iter().nth(usize::from(which) % (known.len() + 1)).cloned();
        let request = Box::new(SessionRequest {
            apn: "dia".parse().ok(),
            group: id.is_none().then_some([232, 1, 1, how % 3].into()),
            kind: id.is_none().then_some(ServiceType::Broadcast),
            tmgi: Some(TMGI),
            qos: QosProfile::decode(&[2, 0x0b, 0x92, 0x1f], Version::V1),
            service_area: Some(ServiceArea(vec![how.into()])),
            sgsns: vec![sgsn(how >> 3).into(), sgsn(how >> 4).into()],
            ..SessionRequest::default()
        });
        let kind = match how % 8 {
            0 => ServerRequestKind::Abort,
            1 => ServerRequestKind::Stop,
            2 | 3 => ServerRequestKind::Update(request),
            _ => ServerRequestKind::Start(request),
        };
        let session = GmbSession {
            id: id.unwrap_or(format!("own;{which};{how}").into()),
            realm: "b".into(),
            host: None,
        };
        let _ = self
            .bench
            .gateway
            .handle_gmb_request(self.bench.now, ServerRequest { session, local: None, kind });
    }

    fn step(&mut self, (what, which, how): (u8, u8, u8)) {
        let (from, group, mbms) = (sgsn(which), how % 3, self.bench.gateway.mbms());
        let (teid, nsapi) = mbms
            .contexts
            .iter()
            .nth(usize::from(how % 4))
            .map_or((1, 128), |(teid, own)| (teid.0, own.nsapi.0));
        let counter = &mut self.restart_counters[usize::from(which % 2)];
        let end =
            format!("0300f110123456 0e{counter:02x} 1100000002 | 850004{:08x}", from.to_bits());
        match what {
            0..3 => self.request(
                from,
                (100, 0),
                group,
                &format!("0200010100000000f{} {end} a70001{:02x}", which % 3, 128 + how % 2),
            ),
            3 => self.request(from, (102, teid), group, &format!("{end} a70001{nsapi:02x}")),
            4 => self.request(from, (104, teid), group, &format!("a70001{nsapi:02x}")),
            5 | 6 => self.request(from, (112, 0), group, &end),
            7 => self.request(from, (114 + 4 * (which / 2 % 2), 0), group, "|"),
            8..14 => _ = self.answer_bmsc(which, how),
            14..18 => _ = self.answer_sgsn(which, how),
            18..22 => self.order(which, how),
            22 => self.bench.now += Duration::from_secs((how % 40).into()),
            23 if how % 2 == 0 => *counter += 1,
            _ => {
                self.bench.restart();
                self.to_bmsc.clear();
                self.to_sgsns.clear();
                self.unanswered.clear();
            }
        }
        self.settle();
    }

    fn check(&self) {
        let mbms = self.bench.gateway.mbms();
        assert_eq!(
            (mbms.contexts_of.len(), mbms.bearer_of.len()),
            (mbms.contexts.len(), mbms.bearers.len())
        );
        let mut forwarded = BTreeMap::new();
        for (teid, bearer) in &mbms.bearers {
            assert_eq!(
                bearer.users,
                mbms.contexts.values().filter(|own| own.bearer == *teid).count()
            );
            assert_eq!(mbms.gmb.owners.get(&bearer.gmb.id), Some(&Key::Bearer(*teid)));
            assert!(
                bearer
                    .nodes
                    .values()
                    .all(|node| (node.state == NodeState::Standby) == bearer.session.is_none())
            );
            let tunnels = bearer.nodes.values().filter_map(Node::tunnel).collect();
            forwarded.extend(bearer.session.as_ref().map(|_| (bearer.service.group, tunnels)));
        }
        assert_eq!(forwarded, self.forwarded);
        let unregistered = mbms.bearers().filter(|bearer| bearer.tmgi.is_none()).count();
        assert_eq!(self.bench.mbms.values().flatten().count(), mbms.keys().count() - unregistered);
    }
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]
    #[test]
    fn the_tables_agree_and_end_empty(steps in vec((0..24u8, any::<u8>(), any::<u8>()), 1..120)) {
        let mut world = World::default();
        for step in steps {
            world.step(step);
            world.check();
        }
        world.bench.gateway.wind_down(world.bench.now);
        for _ in 0..5 {
            while world.answer_bmsc(0, 0).is_some() {}
            world.step((22, 0, 2));
        }
        let mbms = world.bench.gateway.mbms();
        assert!(mbms.is_empty() && mbms.gmb.owners.is_empty() && mbms.creations.is_empty() && mbms.poll_timeout().is_none());
        assert_eq!(world.unanswered, BTreeSet::new());
        world.check();
    }
}

#[test]
fn a_delete_takes_precedence_over_a_create_that_waits() {
    let mut world = World::default();
    for step in [(0, 0, 0), (8, 0, 0), (8, 0, 0), (0, 0, 1)] {
        world.step(step);
    }
    let teid = world.bench.gateway.mbms().contexts.keys().next().unwrap().0;
    world.request(sgsn(0), (104, teid), 0, "a7000181");
    (0..4).for_each(|_| world.step((8, 0, 0)));
    assert_eq!((world.bench.gateway.mbms().ue_context_count(), world.unanswered.len()), (1, 0));
}

#[test]
fn an_update_is_sent_until_the_sgsn_answers_it() {
    let mut world = World::default();
    for step in [(18, 0, 4), (14, 0, 0), (18, 0, 2)] {
        world.step(step);
    }
    let updates = |world: &mut World| {
        world.to_sgsns.clear();
        (0..14).for_each(|_| world.step((22, 0, 10)));
        world.to_sgsns.iter().filter(|sent| sent.payload[1] == 120).count()
    };
    updates(&mut world);
    assert_ne!(updates(&mut world), 0);
}
