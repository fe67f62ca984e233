//! `ggsn top`, in a real terminal.

use std::{
    fs,
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use ggsn_tests::{
    TIMEOUT,
    gateway::binary,
    lab::{INTERNET, Lab, SERVER, SGSN},
    packet::ip,
    process::Process,
    sgsn::{IPV4, Sgsn},
    wait_until,
};
use nix::sys::signal::Signal;

fn tmux(lab: &Lab) -> Command {
    let mut command = lab.gateway.command("tmux");
    command
        .args(["-u", "-f", "/dev/null", "-S"])
        .arg(lab.directory().join("tmux"))
        .env("LANG", "C.UTF-8")
        .env_remove("TMUX");
    command
}

fn run_tmux(lab: &Lab, arguments: &[&str]) -> Result<String> {
    let output = tmux(lab).args(arguments).output()?;
    ensure!(output.status.success(), "tmux: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

fn wait_for_screen(lab: &Lab, parts: &[&str]) -> Result<String> {
    let mut screen = String::new();
    let waited = wait_until(&format!("{parts:?}"), || {
        screen = run_tmux(lab, &["capture-pane", "-p"])?;
        Ok(parts.iter().all(|part| screen.contains(part)))
    });
    waited.context(screen.clone()).map(|()| screen)
}

#[test]
fn it_shows_rates_drops_pools_and_talkers_and_outlasts_a_restart() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (mut gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let [light, heavy, idle] = [1, 2, 3].map(|n| sgsn.create(1, n, IPV4).expect("a context"));
    assert!(gateway.refusal("top")?.contains("needs a terminal"));

    // In the foreground, so that it ends with the test.
    let _server = Process::spawn(tmux(&lab).arg("-D"))?;
    let top = format!(
        "{} top --config {}/ggsn.toml; echo ended with $?; sleep 60",
        binary().display(),
        lab.directory().display()
    );
    wait_until("tmux", || Ok(lab.directory().join("tmux").exists()))?;
    run_tmux(&lab, &["new-session", "-d", "-x", "80", "-y", "24", &top])?;

    let (is_done, start) = (AtomicBool::new(false), Instant::now());
    let (screen, rates) = thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) && start.elapsed() < 2 * TIMEOUT {
                for (context, to, len) in [
                    (&light, SERVER, 100),
                    (&heavy, SERVER, 1000),
                    (&idle, [127, 0, 0, 1].into(), 100),
                ] {
                    let _ = sgsn.send_up(context, &ip(context.v4(), to).udp(len));
                }
                // This paces the traffic.
                thread::sleep(Duration::from_millis(10));
            }
        });
        let seen = (
            wait_for_screen(
                &lab,
                &["3 of 65536", "martian-address", "kbit/s", "internet", &light.imsi],
            ),
            gateway.json("top -n 1"),
        );
        is_done.store(true, Relaxed);
        seen
    });
    let (screen, rates) = (screen?, rates?);
    assert!(
        screen.find(&heavy.imsi) < screen.find(&light.imsi) && !screen.contains(&idle.imsi),
        "{screen}"
    );
    let talker = &rates["talkers"][0]["uplink"];
    let octets_each = talker["bits"]
        .as_f64()
        .zip(talker["packets"].as_f64())
        .map(|(bits, packets)| (bits / packets / 800.).round());
    assert_eq!((octets_each, &rates["drops"][0]["reason"]), (Some(10.), &"martian-address".into()));

    gateway.end(Signal::SIGTERM)?;
    wait_for_screen(&lab, &["no gateway is listening"])?;
    let gateway = lab.start(INTERNET)?;
    gateway.cli("drain internet")?;
    // `top` clears the screen each time that it draws in a new size.
    let output = lab.directory().join("output");
    fs::write(&output, "")?;
    run_tmux(&lab, &["pipe-pane", &format!("cat >> {}", output.display())])?;
    let clears =
        || anyhow::Ok(String::from_utf8_lossy(&fs::read(&output)?).matches("\x1b[2J").count());
    for (width, height) in [("3", "2"), ("200", "60")] {
        let before = clears()?;
        run_tmux(&lab, &["resize-window", "-x", width, "-y", height])?;
        wait_until("a screen of the new size", || Ok(clears()? > before))?;
    }
    wait_for_screen(&lab, &["internet is drained"])?;
    run_tmux(&lab, &["send-keys", "q"])?;
    assert!(!wait_for_screen(&lab, &["ended with 0"])?.contains("talkers"));
    Ok(())
}
