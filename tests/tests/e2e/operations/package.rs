//! The .deb: unpacked anywhere with only the unit's capabilities, and installed under systemd.

use std::{
    fs,
    os::unix::{fs::chown, net::UnixDatagram},
    path::PathBuf,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use ggsn_tests::{
    TIMEOUT,
    gateway::{Gateway, workspace},
    gtp,
    lab::{GI, INTERNET, Lab, SERVER, SERVER_V6, SGSN},
    package,
    process::Process,
    sgsn::{IPV4, IPV4V6, Sgsn},
    sgsnemu::Sgsnemu,
    transfer::{Connection, file},
    vm, wait_for, wait_until,
};
use nix::sys::signal::Signal;

const NOBODY: u32 = 65_534;

fn unpack(lab: &Lab) -> Result<PathBuf> {
    let root = lab.directory().join("root");
    lab.gateway.run(&format!(
        "dpkg-deb --extract {} {}",
        package::path()?.display(),
        root.display()
    ))?;
    Ok(root)
}

#[test]
fn the_unpacked_binary_does_all_with_the_units_capabilities() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (root, home) = (unpack(&lab)?, lab.directory().display());
    for file in [
        "man/man1/ggsn.1.gz",
        "man/man1/ggsn-trace.1.gz",
        "man/man5/ggsn.toml.5.gz",
        "zsh/vendor-completions/_ggsn",
        "ggsn/alerts.yml",
    ] {
        assert!(root.join("usr/share").join(file).metadata().with_context(|| file)?.len() > 200);
    }
    let complete = "source usr/share/bash-completion/completions/ggsn; COMP_WORDS=(ggsn ref); COMP_CWORD=1; _ggsn ggsn ref ggsn; echo $COMPREPLY";
    assert_eq!(
        Command::new("bash").args(["-c", complete]).current_dir(&root).output()?.stdout,
        b"refusals\n"
    );
    lab.gateway.run(&format!(
        "{0}/usr/bin/ggsn check --config {0}/usr/share/doc/ggsn/examples/ggsn.toml",
        root.display()
    ))?;

    let unit = fs::read_to_string(root.join("lib/systemd/system/ggsn.service"))?;
    let granted = unit
        .lines()
        .find_map(|line| line.strip_prefix("AmbientCapabilities="))
        .context("no capabilities")?;
    let granted: Vec<_> =
        granted.split(' ').map(|name| name.to_lowercase().replace("cap_", "+")).collect();
    // What systemd and udev see to.
    chown(lab.directory(), Some(NOBODY), Some(NOBODY))?;
    lab.gateway.script(&format!(
        "mount -t bpf bpf /sys/fs/bpf \n mount -t tmpfs net /dev/net \n mknod -m 666 /dev/net/tun c 10 200 \n chmod -R a+rX {home}"
    ))?;
    let notices = lab.directory().join("notify");
    let manager = UnixDatagram::bind(&notices)?;
    chown(&notices, Some(NOBODY), None)?;
    manager.set_read_timeout(Some(TIMEOUT))?;
    let expect = |wanted: &str| {
        let mut buffer = [0; 256];
        while !manager
            .recv(&mut buffer)
            .map(|len| buffer[..len].starts_with(wanted.as_bytes()))
            .context(wanted.to_owned())?
        {}
        anyhow::Ok(())
    };

    let settings = format!(
"datapath = 'native'{INTERNET}charging = {{}}
        [[apn]]\nname = 'leased'\nexternal-prefixes = '10.67.0.0/24'\ndhcp = {{ mode = 'client', servers = '{SERVER}' }}
        [[apn]]\nname = 'apart'\nipv4-pool = '10.68.0.0/24'
        domain = {{ table = 7, tunnel = 'gre', local = '{GI}', remote = '{SERVER}' }}");
    let config = lab.write_config(&settings)?;
    lab.gateway.run(&format!("chmod a+r {}", config.display()))?;
    let with = |capabilities: &[String], arguments: &str| {
        let (mut command, list) =
            (lab.gateway.command("setpriv"), format!("-all,{}", capabilities.join(",")));
        command.args(
            format!("--reuid {NOBODY} --regid {NOBODY} --clear-groups --no-new-privs").split(' '),
        );
        command.args(
            ["--bounding-set", "--inh-caps", "--ambient-caps"]
                .into_iter()
                .flat_map(|set| [set, &list]),
        );
        // The manager would name the process, which is the shell's.
        command
            .args(["sh", "-c", "WATCHDOG_PID=$$ exec \"$0\" \"$@\""])
            .arg(root.join("usr/bin/ggsn"))
            .arg(arguments)
            .arg("--config")
            .arg(&config);
        command.env("NOTIFY_SOCKET", &notices).env("WATCHDOG_USEC", "2000000");
        command
    };
    for lacking in &granted {
        let rest: Vec<_> = granted.iter().filter(|&name| name != lacking).cloned().collect();
        assert_eq!(
            Process::spawn(&mut with(&rest, "run"))?.wait()?.code(),
            Some(1),
            "{lacking} is not needed"
        );
    }

    let start = || Gateway::start_with(&lab.gateway, config.clone(), &mut with(&granted, "run"));
    let (mut gateway, sgsn) = (start()?, Sgsn::new(&lab, SGSN)?);
    expect("READY=1").and_then(|()| expect("WATCHDOG=1"))?;
    let context = sgsn.create(1, 1, IPV4V6)?;
    sgsn.ping(&context, SERVER, 100)?;
    sgsn.ping(&context, SERVER_V6, 1500)?;
    lab.write_config(&format!("{settings}\n[[apn]]\nname = 'b'\nipv4-pool = '10.46.0.0/24'"))?;
    gateway.cli("reload")?;
    expect("RELOADING=1").and_then(|()| expect("READY=1"))?;
    gateway.process.signal(Signal::SIGTERM)?;
    expect("STOPPING=1")?;
    assert!(gateway.process.wait()?.success());

    sgsn.ping(&context, SERVER, 100)?;
    let gateway = start()?;
    assert_eq!(gateway.volumes(&context.imsi)?, [(3, 1700); 2]);
    assert!(with(&granted, "unload").status()?.success());
    assert_eq!(
        (gateway.records(1)?.len(), lab.gateway.run("ip link")?.contains("xdp")),
        (1, false)
    );
    Ok(())
}

/// Boots this machine's own systemd on a copy-on-write root, with no unit but the basic ones.
const BOOT: &str = r#"
cd "$0"; mkdir upper work new
mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work root new
cd new
mount -t proc proc proc; mount -t sysfs sysfs sys; mount -t devtmpfs dev dev
mount -t tmpfs run run; mount -t cgroup2 cgroup sys/fs/cgroup; mount -t bpf -o mode=700 bpf sys/fs/bpf
rm -rf etc/systemd/system/* lib/systemd/system/sysinit.target.wants/* usr/sbin/policy-rc.d etc/ggsn var/lib/ggsn etc/fstab
printf '[Unit]\nRequires=basic.target systemd-journald.service\n' > etc/systemd/system/lab.target
chmod 666 dev/net/tun
pivot_root . mnt
exec env container=lab /lib/systemd/systemd --unit=lab.target
"#;

fn carry_a_file_for_sgsnemu(lab: &Lab) -> Result<()> {
    let (mut sgsnemu, mobile) = Sgsnemu::attach(lab, 1)?;
    mobile.run(&format!("ping -c1 -W20 {SERVER}"))?;
    Connection::open(&mobile, &lab.net, SERVER)?.send_both_ways(&file(100_000))?;
    sgsnemu.detach()
}

#[test]
fn systemd_runs_reloads_upgrades_and_removes_it() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    let lab = Lab::new()?;
    lab.gateway.run(&format!("ip route add default via {SERVER}"))?;
    let mut boot = lab.gateway.command("unshare");
    let boot = Process::spawn(
        boot.args(["--pid", "--mount", "--kill-child", "sh", "-ec", BOOT]).arg(lab.directory()),
    )?;
    let children = format!("/proc/{0}/task/{0}/children", boot.id());
    let init =
        wait_for("systemd", || Ok(fs::read_to_string(&children)?.trim().parse::<u32>().ok()))?;
    let shell = |line: &str| {
        let output = Command::new("nsenter")
            .args(["--all", "--target", &init.to_string(), "sh", "-ec", line])
            .output()?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        ensure!(output.status.success(), "`{line}`: {text}{}", boot.output());
        Ok(text)
    };
    wait_until("the boot", || Ok(shell("systemctl is-active lab.target").is_ok()))
        .with_context(|| boot.output())?;

    // The checkout is hidden, so the installed files have to be enough.
    let (package, checkout) = (package::path()?, workspace());
    shell(&format!("cp {package:?} /run/ggsn.deb; mount -t tmpfs hidden {checkout:?}"))?;
    let install = "dpkg --no-triggers --install /run/ggsn.deb";
    assert!(shell(install)?.contains("To begin: ggsn init"));
    shell("ggsn init; systemctl enable --now ggsn || { journalctl -u ggsn; exit 1; }")?;
    assert_eq!(shell("readlink /proc/$(systemctl show -P MainPID ggsn)/exe")?, "/usr/bin/ggsn\n");
    carry_a_file_for_sgsnemu(&lab)?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.ping(&context, SERVER, 1500)?;
    let state = shell(
        "ggsn status; grep -E '^(Uid|CapEff|Seccomp):' /proc/$(systemctl show -P MainPID ggsn)/status; journalctl -u ggsn",
    )?;
    assert!(
        state.contains("datapath native")
            && state.contains("CapEff:\t000000c000003400")
            && state.contains("Seccomp:\t2"),
        "{state}"
    );
    assert!(!state.contains("Uid:\t0") && state.contains("INFO context created"), "{state}");

    shell(
        "printf '[[apn]]\\nname = \"b\"\\nipv6-pool = \"2001:db8:46::/48\"' >> /etc/ggsn/ggsn.toml; systemctl reload ggsn",
    )?;
    assert!(shell("ip -6 route")?.contains("2001:db8:46::/48"));
    let upgraded = shell(&format!("{install}; journalctl -u ggsn; ggsn sessions"))?;
    assert!(
        upgraded.contains("resumed where the last run stopped") && upgraded.contains("1/1500"),
        "{upgraded}"
    );

    shell("dpkg --no-triggers --remove ggsn")?;
    sgsn.expect(1, gtp::DELETE)?;
    assert!(!lab.gateway.run("ip link")?.contains("xdp"));
    Ok(())
}
