//! A restart that defers its sessions.

use ggsn_tests::{
    gtp::ie,
    sgsn::{IPV4, IPV4V6},
};
use proptest::{collection::vec, prelude::*};

use super::*;
use crate::{
    aaa::{CoaRequest, Command, RequestError, Target},
    session::{Assigned, Stub},
};

impl Bench {
    /// As [`Self::crash`], but the maps stay as they are, and all sessions are deferred.
    fn crash_and_defer(&mut self, config: Arc<Config>) {
        let stub = |(&key, row): (_, &Vec<u8>)| {
            let teid =
                ggsn_common::ids::Teid(record::Session::from_row(row).unwrap().bearers[0].teid);
            let Forwarding { tid, apn, ipv4, prefix, .. } =
                self.installed[&self.gateway.geometry().slot_of(teid)];
            let ipv6 = prefix.map(|prefix| (u128::from(prefix) << 64).into());
            Stub { key, teid, tid, apn, assigned: Assigned { ipv4, ipv6 } }
        };
        let (stubs, mut first) =
            (Vec::from_iter(self.stored.iter().map(stub)), StoredSessions::default());
        first.add(self.stored.values().next().unwrap()).unwrap();
        self.gateway = Self::with(config, &first, self.gateway.last_charging_id()).gateway;
        let paths = self.paths.iter().map(|(&id, &address)| (address, id)).collect();
        assert_eq!(self.gateway.defer(self.now, stubs, &paths), []);
        self.gateway.restore(
            self.now,
            Clock::Own(self.epoch),
            first,
            [].into_iter(),
            Vec::new(),
            |_| (),
        );
        assert!(
            self.gateway.take_actions().iter().all(|action| matches!(action, Action::SetPath(..)))
        );
    }

    pub(super) fn load(&mut self, keys: Vec<SessionKey>) {
        keys.iter()
            .for_each(|key| self.gateway.load(self.now, self.epoch, &self.stored[key]).unwrap());
    }

    fn load_next(&mut self, count: usize) -> Vec<Datagram> {
        self.load(self.gateway.deferred().keys().take(count).collect());
        self.settle()
    }
}

fn config(top: &str) -> Arc<Config> {
    Config::example_with(top, "").into()
}

#[test]
fn deferred_sessions_keep_their_addresses_and_count_against_the_limit() {
    let top = format!("max-contexts = 3\n{QUIET}");
    let mut bench = Bench::new(&top, "");
    let old = [1, 2].map(|n| bench.create(1, n, IPV4).v4());
    bench.crash_and_defer(config(&top));
    assert!(!old.contains(&bench.create(1, 3, IPV4).v4()));
    assert_eq!(bench.request(&bench.sgsn.create_request(1, 4, IPV4)).cause(), 199);
    assert_eq!(
        (bench.gateway.deferred().count(), bench.gateway.apn_use(ApnId(0)).contexts),
        (2, 3)
    );
}

#[test]
fn a_deferred_session_ends_when_it_is_loaded_if_its_sgsn_is_no_longer_allowed() {
    let mut bench = Bench::new(QUIET, "");
    bench.create(1, 1, IPV4);
    bench.crash_and_defer(config(&format!("{QUIET}\npeers = '192.0.2.99'")));
    assert_eq!(bench.load_next(1), []);
    assert_eq!(
        (bench.installed.len(), bench.stored.len(), bench.endings()),
        (0, 0, vec!["restarted"])
    );
}

#[test]
fn a_disconnect_request_names_a_deferred_session_or_is_refused() {
    let settings = || Config::example_with(&format!("charging = {{}}\n{QUIET}"), "").into();
    let mut bench = Bench::with(settings(), &StoredSessions::default(), ChargingId(0));
    let contexts = [1, 2].map(|n| bench.create(1, n, IPV4));
    bench.crash_and_defer(settings());
    let mut disconnect = |target| {
        let command = Command::Disconnect { teardown: true };
        let request = CoaRequest { apns: vec![ApnId(0)], target, command, filter: None };
        bench.load(bench.gateway.deferred_for_coa(&request));
        bench.gateway.handle_coa(bench.now, &request)
    };
    let by_address = Target { ipv4: contexts[1].ipv4, ..Target::default() };
    assert_eq!(disconnect(by_address), Err(RequestError::StillLoading));
    let charging_id = Some(ChargingId(contexts[0].charging_id()));
    assert_eq!(disconnect(Target { charging_id, ..Target::default() }), Ok(()));
    assert_eq!(
        disconnect(Target { imsi: sgsn::imsi(2).parse().ok(), ..Target::default() }),
        Ok(())
    );
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn a_peer_cannot_tell_whether_its_sessions_were_deferred(steps in vec((0..12u8, 0..10u32), 0..30)) {
        let [restored, deferred] = [false, true].map(|defers| {
            let top = format!("max-contexts = 30\n{QUIET}");
            let mut bench = Bench::new(&top, "");
            let contexts = Vec::from_iter((0..8).map(|n| bench.create(n as u8 % 2, n, [IPV4, IPV4V6][usize::from(n % 4 == 1)])));
            match defers {
                true => bench.crash_and_defer(config(&top)),
                false => drop(bench.crash(config(&top))),
            }
            let (mut causes, mut counter) = (Vec::new(), 1);
            for &(step, n) in &steps {
                let context = &contexts[n as usize % 8];
                counter += u8::from(step == 0);
                let request = match step {
                    0..=3 => bench.sgsn.create_request(step % 2, n, IPV4).with(ie::RECOVERY, [counter]),
                    4..=6 => bench.sgsn.update_request(context, 100 + n).without(ie::RECOVERY),
                    7..=9 => bench.sgsn.delete_request(context),
                    _ => {
                        bench.load_next(n as usize / 3);
                        continue;
                    }
                };
                causes.push(bench.request(&request).cause());
            }
            bench.load_next(usize::MAX);
            assert_eq!(bench.gateway.context_count(), bench.stored.len());
            let tunnels = bench.installed.values().map(|row| (row.tid.0, row.far_end.label.value()));
            (causes, BTreeMap::from_iter(tunnels), bench.gateway.apn_use(ApnId(0)).ipv4)
        });
        prop_assert_eq!(restored, deferred);
    }
}
