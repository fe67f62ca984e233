//! A host of the lab: a network namespace, with a mount namespace for its own `/sys`.
//!
//! It has no name. Descriptors hold it, so the kernel removes it with its links, mounts and pins
//! when the last process is gone, however that comes about.

use std::{
    ffi::OsStr,
    fs::{self, File},
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::{Command, Stdio},
    sync::Arc,
    thread,
};

use anyhow::{Context, Result, ensure};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, setns, unshare},
    sys::{prctl, signal::Signal},
};

#[derive(Clone)]
pub struct Namespace(Arc<(File, File)>);

impl Namespace {
    pub fn new() -> Result<Self> {
        let host = in_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)
                .context("the lab needs root: run it with `cargo xtask`, which uses sudo")?;
            let none = None::<&str>;
            mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
            // It hides the machine's BPF file system, as `ip netns exec` does.
            mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), none)?;
            let open = |kind| File::open(format!("/proc/thread-self/ns/{kind}"));
            Ok(Self(Arc::new((open("net")?, open("mnt")?))))
        })?;
        // A new namespace copies the machine's IPv4 settings.
        for (name, value) in [
            ("ipv4/ip_forward", "0"),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
            ("ipv6/conf/default/accept_dad", "0"),
        ] {
            host.set(name, value)?;
        }
        host.run("ip link set lo up")?;
        Ok(host)
    }

    /// What `ip link ... netns` takes for this host.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.0.as_raw_fd())
    }

    fn join(&self) -> nix::Result<()> {
        setns(&self.0.0, CloneFlags::CLONE_NEWNET)?;
        unshare(CloneFlags::CLONE_FS)?;
        setns(&self.0.1, CloneFlags::CLONE_NEWNS)
    }

    /// Runs `work` on this host. The sockets and devices that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        in_thread(|| {
            self.join()?;
            work()
        })
    }

    /// Writes a setting under `/proc/sys/net`.
    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value).context(name.to_owned()))
    }

    /// A command that runs on this host, in `/`, and is killed if the calling thread ends first.
    /// It has a process group of its own, so that Ctrl-C leaves the order of stopping to the lab.
    #[expect(unsafe_code, reason = "a child changes namespaces between fork and exec")]
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, host) = (Command::new(program), self.clone());
        let path = std::env::var("PATH").unwrap_or_default();
        command
            .env("PATH", format!("{path}:/usr/sbin:/sbin"))
            .stdin(Stdio::null())
            .process_group(0);
        // SAFETY: the closure makes system calls only, and allocates nothing.
        unsafe {
            command.pre_exec(move || {
                Ok(host.join().and_then(|()| prctl::set_pdeathsig(Signal::SIGKILL))?)
            });
        }
        command
    }

    /// Runs a command line whose words are set apart by spaces, and returns what it prints.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let output = self.command(words.next().context("no command")?).args(words).output();
        let output = output.with_context(|| format!("`{line}` (see `cargo xtask setup`)"))?;
        let [out, error] =
            [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        ensure!(output.status.success(), "`{line}`: {}: {out}{error}", output.status);
        Ok(out.into_owned())
    }

    /// Runs each line of `script`.
    pub fn script(&self, script: &str) -> Result<()> {
        script
            .lines()
            .filter(|line| !line.trim().is_empty())
            .try_for_each(|line| self.run(line).map(drop))
    }

    pub fn ifindex(&self, device: &str) -> Result<u32> {
        self.enter(|| Ok(nix::net::if_::if_nametoindex(device)?))
    }
}

fn in_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
