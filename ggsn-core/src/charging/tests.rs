use proptest::{collection::vec, prelude::*};

use super::*;
use crate::aaa::{Termination, Volume};

const END: End =
    End { name: Cow::Borrowed("deleted"), cause: Termination::UserRequest, is_last: true };

impl Meters for Volumes {
    fn volumes(&self, _: Slot) -> Volumes {
        *self
    }

    fn tallies(&self, _: Slot) -> Tallies {
        Tallies::new()
    }
}

/// An accountant in virtual time, and what it has put out.
struct Bench {
    accountant: Accountant,
    start: Instant,
    now: Instant,
    volumes: Volumes,
    /// As the store has it.
    saved: Option<Vec<u8>>,
    reports: Vec<Report>,
    records: Vec<Record>,
}

impl Bench {
    fn new(more: &str) -> Self {
        let radius = "radius.accounting = [{ address = '198.51.100.2:1813', secret = 's' }]";
        let accountant = Accountant::new(Config::example(&format!("{radius}\n{more}")).into());
        let (now, (volumes, saved, reports, records)) = (Instant::now(), Default::default());
        Self { accountant, start: now, now, volumes, saved, reports, records }
    }

    fn with(&mut self, event: impl FnOnce(&mut Accountant, &Environment)) {
        let time = Timestamp::UNIX_EPOCH + (self.now - self.start);
        event(&mut self.accountant, &Environment { now: self.now, time, meters: &self.volumes });
        while let Some(output) = self.accountant.poll_output() {
            match output {
                Output::Save(_, row) => self.saved = Some(row),
                Output::Forget(_) => self.saved = None,
                Output::Report(report) => self.reports.push(report),
                Output::Record(record) => self.records.push(*record),
            }
        }
    }

    fn state(&mut self, slot: u32, attrs: SessionAttributes) {
        let accounting_update = AccountingUpdate {
            slot: Slot(slot),
            apn: ApnId(0),
            teid: Teid(slot),
            attrs: attrs.into(),
            interim_interval: Duration::ZERO,
            started: self.start,
            reason: UpdateReason::Other,
            is_late: false,
        };
        self.with(|accountant, environment| {
            accountant.handle_update(environment, accounting_update)
        });
    }

    fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(due) = self.accountant.poll_timeout().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.with(Accountant::handle_timeout);
        }
        self.now = end;
    }

    fn close(&mut self, slot: u32) {
        self.with(|accountant, environment| accountant.handle_ended(environment, Slot(slot), END));
        self.with(|accountant, environment| accountant.handle_closed(environment, Slot(slot)));
    }

    fn carry(&mut self, octets: u64) {
        self.volumes = self.volumes.plus(Volumes {
            uplink: Volume { packets: 1, octets },
            downlink: Volume { packets: 2, octets },
        });
    }
}

#[test]
fn interims_and_partial_records_keep_their_times() {
    let mut bench = Bench::new("radius.interim-interval = 600\ncharging.partial-interval = 1000");
    bench.state(0, SessionAttributes::example(1));
    bench.pass(Duration::from_secs(2100));
    bench.close(0);
    let seconds: Vec<_> = bench.reports.iter().map(|report| report.duration.as_secs()).collect();
    assert_eq!(seconds, [0, 600, 1200, 1800, 2100]);
    let records: Vec<_> =
        bench.records.iter().map(|record| (&*record.cause, record.duration_ms / 1000)).collect();
    assert_eq!(records, [("time-limit", 1000), ("time-limit", 1000), ("deleted", 100)]);
}

#[test]
fn a_start_waits_for_the_stop_of_the_context_that_it_replaces() {
    let mut bench = Bench::new("");
    bench.state(0, SessionAttributes::example(1));
    bench.with(|accountant, environment| accountant.handle_ended(environment, Slot(0), END));
    bench.state(
        1,
        SessionAttributes { charging_id: ChargingId(2), ..SessionAttributes::example(1) },
    );
    bench.pass(Duration::from_millis(100));
    bench.with(|accountant, environment| accountant.handle_closed(environment, Slot(0)));
    bench.pass(BATCH_INTERVAL);
    let order: Vec<_> = bench
        .reports
        .iter()
        .map(|report| (report.attrs.charging_id.0, report.status == Status::Start))
        .collect();
    assert_eq!(order, [(1, true), (1, false), (2, true)]);
    assert_eq!(bench.reports[1].time, Timestamp::UNIX_EPOCH);
}

#[test]
fn an_account_of_format_1_is_closed_into_a_record_of_version_1() {
    let container = r#""sgsn_address":"192.0.2.2","sgsn_mcc_mnc":null,"rat_type":1,"location":null,"qos":"98-0b921f""#;
    let stored = hex::decode(include_str!("account-1.hex").replace('\n', "")).unwrap();
    let mut bench = Bench::new("");
    bench.with(|accountant, _| {
        assert!(accountant.handle_orphan(Account::decode(&stored).unwrap(), END).is_none())
    });
    let used = r#""uplink":{"packets":0,"octets":40},"downlink":{"packets":0,"octets":40}"#;
    let expected = [
        r#"{"version":1,"sequence":9,"ggsn_address":"192.0.2.1","charging_id":7,"session_id":"C000020100000007","#,
        r#""imsi":"001010000000701","msisdn":"1555","imei":null,"user_name":"a","nsapi":5,"apn":"internet","#,
        r#""selection_mode":"verified","charging_characteristics":"0800","pdp_type":"ipv4","ipv4":"10.45.0.2","#,
        r#""ipv6_prefix":null,"ipv6_address":null,"delegated_prefix":null,"static_address":false,"#,
        r#""record_number":2,"opened":"2026-01-01T00:00:01Z","#,
        r#""closed":"2026-01-01T00:00:03Z","duration_ms":2000,"cause":"deleted","final":true,"#,
        &format!(r#"{used},"sgsn_addresses":["192.0.2.2"],"#),
        &format!(
            r#""containers":[{{"until":"2026-01-01T00:00:03Z",{container},{used}}}],"breakdown":null}}"#
        ),
    ];
    assert_eq!(bench.records[0].line(9).unwrap(), expected.concat());
}

#[test]
fn an_orphan_keeps_its_own_end_and_waits_for_a_server() {
    let mut bench = Bench::new("");
    bench.state(0, SessionAttributes::example(1));
    bench.pass(Duration::from_secs(5));
    bench.with(|accountant, environment| accountant.handle_ended(environment, Slot(0), END));
    bench.now += Duration::from_secs(100);
    bench.carry(7);
    let configs = [Config::example("").into(), bench.accountant.config.clone()];
    for (config, is_closed) in configs.into_iter().zip([false, true]) {
        let mut account: Account =
            crate::charging::Account::decode(bench.saved.as_ref().unwrap()).unwrap();
        bench.accountant = Accountant::new(config);
        bench.with(|accountant, environment| {
            account.catch_up(environment.time, environment.meters.volumes(Slot(0)));
            assert_eq!(
                accountant
                    .handle_orphan(account, End { cause: Termination::NasReboot, ..END })
                    .is_none(),
                is_closed
            );
        });
    }
    let stop = &bench.reports[1];
    assert_eq!(stop.status, Status::Stop { cause: Termination::UserRequest, is_last: true });
    assert_eq!((stop.duration.as_secs(), stop.volumes, bench.saved), (5, bench.volumes, None));
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn the_records_add_up_to_the_meters(
        steps in vec((0..5000u64, 0..3u8, 0..400u64, any::<bool>()), 0..60),
        crashes: bool,
    ) {
        let mut bench = Bench::new("radius.interim-interval = 700\ncharging = { partial-interval = 2000, partial-octets = 90000 }");
        bench.state(0, SessionAttributes::example(1));
        for (octets, sgsn, seconds, is_paused) in steps {
            bench.carry(octets);
            bench.accountant.is_paused = is_paused && sgsn == 0;
            bench.state(0, SessionAttributes { sgsn: [192, 0, 2, sgsn].into(), ..SessionAttributes::example(1) });
            bench.pass(Duration::from_secs(seconds));
        }
        bench.carry(1);
        if crashes {
            let mut account: Account = crate::charging::Account::decode(bench.saved.as_ref().unwrap()).unwrap();
            bench.with(|accountant, environment| {
                account.catch_up(environment.time, environment.meters.volumes(Slot(0)));
                accountant.handle_orphan(account, END);
            });
        } else {
            bench.close(0);
        }

        let sum = |all: &mut dyn Iterator<Item = Volumes>| all.fold(Volumes::default(), Volumes::plus);
        prop_assert_eq!(sum(&mut bench.records.iter().map(|record| record.volumes)), bench.volumes);
        prop_assert_eq!(bench.records.iter().map(|record| record.duration_ms).sum::<u64>(), (bench.now - bench.start).as_millis() as u64);
        for (record, number) in bench.records.iter().zip(1..) {
            prop_assert_eq!((record.record_number, record.is_final), (number, number as usize == bench.records.len()));
            prop_assert_eq!(sum(&mut record.containers.iter().map(Container::volumes)), record.volumes);
            prop_assert!(record.containers.len() <= MAX_CONTAINERS);
        }
        prop_assert!(bench.reports.is_sorted_by_key(|report| report.volumes.octets()));
        prop_assert_eq!((bench.reports.last().unwrap().volumes, bench.saved), (bench.volumes, None));
    }
}
