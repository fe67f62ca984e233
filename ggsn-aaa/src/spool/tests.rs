use super::*;

/// Runs 6,000 subscribers' records against a server that `takes` some and ignores the rest, in
/// rounds of one timeout each. Returns how many were acknowledged, and which were given up.
fn run(takes: impl Fn(u32, RecordId) -> bool) -> (u64, Vec<RecordId>) {
    const COUNT: u64 = 6000;
    let (now, time) = (Instant::now(), Timestamp::UNIX_EPOCH);
    let record = |id: u64| {
        let subscriber = format!("00101{id:010}").parse().ok();
        (RecordId(id), Record { subscriber, starts: None, time, body: Vec::new() })
    };
    let (mut spool, mut given_up) = (Spool { waiting: COUNT, ..Spool::default() }, Vec::new());
    for round in 0..2000 {
        let mut ignored = Vec::new();
        loop {
            while let Some(load_request) = spool.next_load() {
                let ids = (load_request.after.0 + 1..=COUNT).take(load_request.limit);
                spool.load((now, time), load_request, ids.map(record).collect());
            }
            match spool.next_to_send() {
                Some((id, _)) if takes(round, id) => drop(spool.acknowledge(id)),
                Some((id, _)) => ignored.push(id),
                None => break,
            }
        }
        for id in ignored {
            if spool.fail(now, id, SendFailure::Timeout) {
                given_up.extend(spool.remove(id).map(|_| id));
            }
        }
    }
    (spool.acknowledged, given_up)
}

#[test]
fn records_that_are_ignored_keep_no_others_from_the_server() {
    for one_in in [2, 10, 50] {
        let (acknowledged, given_up) = run(|_, id| id.0 % one_in == 0);
        assert_eq!(acknowledged, 6000 / one_in, "one in {one_in}");
        assert!(given_up.iter().all(|id| id.0 % one_in != 0));
    }
    assert_eq!(run(|_, id| id.0 > 900).0, 5100);
}

#[test]
fn an_outage_gives_up_no_record() {
    let is_up = |round, id: RecordId| round >= 1000 || (round == 0 && id.0 <= 2000);
    assert_eq!(run(is_up), (6000, vec![]));
}
