//! Bad days: a disk that is full, slow or wrong, a log that nobody reads, and clients that stall.

use std::{
    collections::BTreeSet,
    fs::{self, OpenOptions},
    io::Write,
    os::unix::{
        fs::{FileExt, MetadataExt},
        net::UnixStream,
    },
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::Result;
use ggsn_tests::{
    disk::{Disk, Fault},
    freeradius::{ANYONE, FreeRadius},
    gateway::{Gateway, binary, volumes_in},
    gtp::{self, ie},
    lab::{INTERNET, Lab, SERVER, SGSN},
    packet::ip,
    process::Process,
    sgsn::{Context, IPV4, Sgsn, is_silent},
    wait_for, wait_until,
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::radius::accounting::settings;

fn lab() -> Result<(Lab, Sgsn)> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    Ok((lab, sgsn))
}

fn create(sgsn: &Sgsn, count: u32) -> Result<Vec<Context>> {
    (0..count).map(|n| sgsn.create(1, n, IPV4)).collect()
}

#[test]
fn thousands_of_deletes_on_a_full_disk_stay_true_through_a_kill() -> Result<()> {
    let (lab, sgsn) = lab()?;
    let state = lab.directory().join("state");
    fs::create_dir(&state)?;
    lab.gateway.run(&format!("mount -t tmpfs -o size=160m state {}", state.display()))?;
    let mut gateway = lab.start(&settings("", ""))?;
    gateway.quiet = true;
    let (contexts, counter) = (create(&sgsn, 6000)?, sgsn.restart_counter()?);
    let fill = || {
        let filler = format!("dd if=/dev/zero of={}/filler bs=64k", state.display());
        assert!(lab.gateway.run(&format!("{filler} oflag=append conv=notrunc")).is_err());
    };

    fill();
    let (deleted, kept) = contexts.split_at(4000);
    for context in deleted {
        assert_eq!(sgsn.request(&sgsn.delete_request(context))?.cause(), 128);
    }
    assert_eq!(sgsn.request(&sgsn.update_request(&kept[0], 9))?.cause(), 128);
    gateway.end(Signal::SIGKILL)?;
    fill();

    let gateway = lab.start(&settings("", ""))?;
    let rows = gateway.sessions()?;
    assert_eq!((rows.len(), sgsn.restart_counter()?), (kept.len(), counter));
    assert!(rows.iter().all(|row| row["imsi"].as_str() >= Some(&kept[0].imsi)));
    sgsn.ping(&Context { own_data: 9, ..kept[0].clone() }, SERVER, 100)
}

#[test]
fn a_wrong_bit_or_a_missing_end_of_the_log_is_named_billed_and_announced() -> Result<()> {
    const COUNT: usize = 3000;
    for is_cut in [false, true] {
        let (lab, sgsn) = lab()?;
        let settings = format!("charging.file-interval = 1{INTERNET}");
        let mut gateway = lab.start(&settings)?;
        gateway.quiet = true;
        // A reader keeps all that follows in the log.
        let reader = rusqlite::Connection::open_with_flags(
            lab.directory().join("state/store.db"),
            rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY,
        )?;
        reader.execute_batch("BEGIN; SELECT count(*) FROM counters")?;
        let (contexts, counter) = (create(&sgsn, COUNT as u32)?, sgsn.restart_counter()?);
        contexts.iter().try_for_each(|context| sgsn.ping(context, SERVER, 100))?;
        gateway.end(Signal::SIGKILL)?;
        drop(reader);
        let path = lab.directory().join("state/store.db-wal");
        let log = OpenOptions::new().read(true).write(true).open(path)?;
        let (place, mut octet) = (log.metadata()?.len() / 20, [0]);
        log.read_exact_at(&mut octet, place)?;
        if is_cut { log.set_len(place) } else { log.write_all_at(&[octet[0] ^ 4], place) }?;

        let gateway = lab.start(&settings)?;
        assert!(gateway.process.output().contains("has lost changes that were acknowledged"));
        assert_eq!(
            (gateway.sessions()?.len(), sgsn.restart_counter()?),
            (0, counter.wrapping_add(1))
        );
        let records = gateway.records(COUNT)?;
        let distinct = |field: &str| {
            records.iter().map(|own| own[field].to_string()).collect::<BTreeSet<_>>().len()
        };
        assert_eq!([records.len(), distinct("imsi"), distinct("charging_id")], [COUNT; 3]);
        assert!(records.iter().all(|own| volumes_in(own) == Some([(1, 100); 2])));
        assert!(records.iter().filter(|own| own["cause"] == "store-lost").count() > COUNT / 2);
        let new = sgsn.create(1, 0, IPV4)?.charging_id();
        assert!(contexts.iter().all(|own| own.charging_id() != new));
        assert!(records.iter().all(|own| own["charging_id"] != new));
    }
    Ok(())
}

fn on_a_disk(lab: &Lab) -> Result<(Disk, Gateway)> {
    let (state, config) = (lab.directory().join("state"), lab.write_config(&settings("", ""))?);
    fs::create_dir(&state)?;
    let disk = Disk::new(&state, 0)?;
    let gateway = Gateway::of(disk.spawn(lab.ggsn("run"))?, &lab.gateway, config)?;
    Ok((disk, gateway))
}

#[test]
fn a_stop_leaves_only_after_the_sync() -> Result<()> {
    let (lab, sgsn) = lab()?;
    let (radius, (disk, gateway)) = (FreeRadius::start(&lab, ANYONE)?, on_a_disk(&lab)?);
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.ping(&context, SERVER, 100)?;
    radius.wait_for("Start", 1)?;
    disk.fail_after(0, Fault::SyncError);
    assert_eq!(sgsn.request(&sgsn.delete_request(&context))?.cause(), 128);
    wait_until("failures", || Ok(gateway.status()?["store_sync_failures"].as_u64() > Some(10)))?;
    assert_eq!(radius.statuses(), ["Accounting-On", "Start"]);
    disk.repair();
    assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, [(1, 100); 2]);
    Ok(())
}

#[test]
fn echo_is_answered_while_the_disk_hangs() -> Result<()> {
    let (lab, sgsn) = lab()?;
    let (disk, _gateway) = on_a_disk(&lab)?;
    let (counter, request) = (sgsn.restart_counter()?, sgsn.create_request(1, 1, IPV4));
    disk.fail_after(0, Fault::Stall);
    sgsn.send(1, &request.encode())?;
    wait_until("a write that hangs", || Ok(disk.failed_call().is_some()))?;
    assert!(is_silent(&sgsn.control)?);
    for version in [0, 1] {
        let response = sgsn.request(&sgsn.message(version, gtp::ECHO))?;
        assert_eq!(response.get(ie::RECOVERY), Some(&[counter][..]));
    }
    disk.repair();
    sgsn.ping(&Context::new(&request, sgsn.response(1)?)?, SERVER, 100)
}

#[test]
fn signalling_waits_for_no_log() -> Result<()> {
    let (lab, sgsn) = lab()?;
    let (unread, mut pipe) = std::io::pipe()?;
    pipe.write_all(&[b'\n'; 1 << 16])?;
    let mut command = lab.gateway.command("sh");
    command.args(["-c", "exec \"$@\" 2>&0", "sh"]).arg(binary()).args(["run", "--config"]);
    let _gateway = Process::spawn(command.arg(lab.write_config(INTERNET)?).stdin(pipe))?;
    let status = || {
        let output = lab.ggsn("status --json").output()?;
        anyhow::Ok(serde_json::from_slice::<Value>(&output.stdout).ok())
    };
    wait_for("the start", status)?;
    create(&sgsn, 500)?;
    sgsn.restart_counter()?;
    drop(unread);
    wait_until("dropped lines", || {
        Ok(status()?.is_some_and(|own| own["log_lines_dropped"].as_u64() > Some(100)))
    })
}

#[test]
fn clients_that_stall_make_way_for_a_command() -> Result<()> {
    let lab = Lab::new()?;
    let gateway = lab.start(INTERNET)?;
    for sent in ["", "GET /v1/sta", "POST /v1/drain HTTP/1.1\r\ncontent-length: 9\r\n\r\n{"] {
        let stall = |_| {
            let mut socket = UnixStream::connect(lab.directory().join("control.sock"))?;
            socket.write_all(sent.as_bytes()).map(|()| socket)
        };
        let _stalled = (0..80).map(stall).collect::<Result<Vec<_>, _>>()?;
        assert!(gateway.cli("status")?.contains("internet"), "{sent}");
    }
    gateway.process.signal(Signal::SIGSTOP)?;
    let said = gateway.refusal("status")?;
    assert!(said.contains("its process is stopped"), "{said}");
    Ok(())
}

#[test]
fn a_kill_leaves_at_most_a_batch_of_the_slow_path_unbilled() -> Result<()> {
    const KILLS: u64 = 3;
    const BATCH: u64 = 64;
    let (lab, sgsn) = lab()?;
    let settings = format!("slow-path-queues = 1{INTERNET}");
    let mut gateway = lab.start(&settings)?;
    let context = sgsn.create(1, 1, IPV4)?;
    let received = || {
        let text = lab.net.run("cat /proc/net/snmp")?;
        let row = text.lines().filter(|line| line.starts_with("Udp:")).nth(1).unwrap_or_default();
        // NoPorts.
        anyhow::Ok(row.split(' ').nth(2).unwrap_or_default().parse::<u64>()?)
    };
    // The tunnel is fragmented, and so takes the slow path.
    let (packet, stop) = (ip(context.v4(), SERVER).udp(1500), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for n in (0..200_000).take_while(|_| !stop.load(Relaxed)) {
                let _ = sgsn.send_up(&context, &packet);
                // This paces the traffic.
                thread::sleep(Duration::from_millis((n % 20 == 0).into()));
            }
        });
        let killed = (0..KILLS).try_for_each(|_| {
            let before = received()?;
            wait_until("traffic", || Ok(received()? > before + 500))?;
            gateway.end(Signal::SIGKILL)?;
            gateway = lab.start(&settings)?;
            anyhow::Ok(())
        });
        stop.store(true, Relaxed);
        killed
    })?;
    wait_until("the last packets", || {
        let (billed, delivered) = (gateway.volumes(&context.imsi)?[0].0, received()?);
        Ok((billed..=billed + KILLS * BATCH).contains(&delivered))
    })
}

#[test]
fn an_unload_by_root_leaves_the_files_to_the_directorys_owner() -> Result<()> {
    const NOBODY: u32 = 65534;
    let (lab, sgsn) = lab()?;
    let mut gateway = lab.start(&format!("charging.file-interval = 1{INTERNET}"))?;
    sgsn.create(1, 1, IPV4)?;
    gateway.end(Signal::SIGTERM)?;
    let state = lab.directory().join("state");
    lab.gateway.run(&format!("chown -R {NOBODY}:{NOBODY} {}", state.display()))?;
    gateway.cli("unload")?;
    assert_eq!(gateway.records(1)?.len(), 1);
    for path in lab.gateway.run(&format!("find {}", state.display()))?.lines() {
        let metadata = fs::metadata(path)?;
        assert_eq!([metadata.uid(), metadata.gid()], [NOBODY; 2], "{path}");
    }
    Ok(())
}
