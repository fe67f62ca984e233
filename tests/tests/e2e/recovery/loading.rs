//! A run that goes on with the last run's rows answers before it has loaded its sessions.

use anyhow::Result;
use ggsn_tests::{
    gateway::{Gateway, binary, volumes_in},
    gtp::Message,
    lab::{INTERNET, Lab, OTHER_SGSN, SERVER, SGSN},
    process::Process,
    sgsn::{Context, IPV4, Sgsn},
};
use nix::sys::signal::Signal;
use rusqlite::Connection;

use crate::gn::paths::error_indication;

/// So many that the store is checked only after the start.
const CONTEXTS: u32 = 21_000;

fn config() -> String {
    format!("charging.file-interval = 1\n{INTERNET}")
}

fn full_gateway() -> Result<(Lab, Sgsn, Gateway, Vec<Context>)> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (sgsn, mut gateway) = (Sgsn::new(&lab, SGSN)?, lab.start(&config())?);
    gateway.quiet = true;
    let contexts =
        (0..CONTEXTS).map(|n| sgsn.create(u8::from(![996, 998].contains(&(n % 1000))), n, IPV4));
    let contexts = contexts.collect::<Result<_>>()?;
    Ok((lab, sgsn, gateway, contexts))
}

/// It returns once the sockets are open, so that what is sent next is the first that the core sees.
fn spawn(lab: &Lab) -> Result<Process> {
    let mut command = lab.gateway.command(binary());
    command.args(["run", "--log-level", "debug", "--config"]).arg(lab.write_config(&config())?);
    let mut process = Process::spawn(&mut command)?;
    process.wait_for_output("the store is read").map(|()| process)
}

#[test]
fn requests_for_the_last_sessions_are_served_first_and_the_bills_are_exact() -> Result<()> {
    let (lab, sgsn, mut gateway, contexts) = full_gateway()?;
    let [.., idle, replaced, indicated, moved, old, deleted] = &contexts[..] else {
        unreachable!()
    };
    let other = Sgsn::new(&lab, OTHER_SGSN)?;
    sgsn.ping(deleted, SERVER, 100)?;
    gateway.end(Signal::SIGKILL)?;
    sgsn.ping(deleted, SERVER, 200)?;

    let process = spawn(&lab)?;
    error_indication(&sgsn, indicated)?;
    let requests: [(&Sgsn, Message); 4] = [
        (&sgsn, sgsn.delete_request(deleted)),
        (&sgsn, sgsn.delete_request(old)),
        (&sgsn, sgsn.create_request(1, CONTEXTS - 5, IPV4)),
        (&other, other.update_request(moved, 9)),
    ];
    requests
        .iter()
        .try_for_each(|(peer, request)| peer.send(request.version, &request.encode()))?;
    for (peer, request) in &requests {
        assert_eq!(peer.response(request.version)?.cause(), 128);
    }
    let mut gateway = Gateway::of(process, &lab.gateway, lab.write_config(&config())?)?;
    gateway.quiet = true;
    sgsn.ping(idle, SERVER, 300)?;
    other.ping(&Context { own_data: 9, ..moved.clone() }, SERVER, 300)?;
    let new = sgsn.create(1, CONTEXTS, IPV4)?;
    assert!(contexts[..contexts.len() - 5].iter().all(|context| context.ipv4 != new.ipv4));

    let records = gateway.records(4)?;
    let of = |context: &Context| {
        records.iter().find(|record| record["charging_id"] == context.charging_id())
    };
    assert!([old, replaced, indicated].into_iter().all(|context| of(context).is_some()));
    assert_eq!(of(deleted).and_then(volumes_in), Some([(2, 300); 2]));
    assert_eq!(gateway.volumes(&idle.imsi)?, [(1, 300); 2]);
    assert_eq!(gateway.status()?["contexts"], CONTEXTS - 2);
    gateway.process.wait_for_output(&format!("to_load={}", CONTEXTS - 1))?;
    gateway.process.wait_for_output("the store is checked")
}

#[test]
fn damage_that_is_found_after_the_start_is_salvaged_by_the_next() -> Result<()> {
    let (lab, sgsn, mut gateway, contexts) = full_gateway()?;
    let counter = sgsn.restart_counter()?;
    gateway.end(Signal::SIGKILL)?;
    let sql = "UPDATE accounts SET digest = 1 WHERE charging_id = ?";
    Connection::open(lab.directory().join("state/store.db"))?
        .execute(sql, [contexts[20_000].charging_id()])?;

    let mut process = spawn(&lab)?;
    assert!(!process.wait()?.success());
    process.wait_for_output("start the gateway again")?;
    sgsn.ping(&contexts[20_001], SERVER, 100)?;
    let mut gateway = lab.start(&config())?;
    gateway.quiet = true;
    assert_ne!(sgsn.restart_counter()?, counter);
    let records = gateway.records(CONTEXTS as usize)?;
    assert_eq!(
        records.iter().filter(|record| volumes_in(record) == Some([(1, 100); 2])).count(),
        1
    );
    Ok(())
}
