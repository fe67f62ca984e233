//! Holds a process at each write and sync, until the test has decided what becomes of it.

#![expect(unsafe_code, reason = "seccomp's notifications have no wrapper without a C library")]

use std::{
    fmt,
    fs::{self, File},
    mem,
    os::{
        fd::{AsFd, AsRawFd, FromRawFd, OwnedFd},
        unix::fs::FileExt,
    },
    path::PathBuf,
    process::Command,
    sync::{Arc, mpsc},
    thread,
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    libc::{self, c_long, seccomp_notif, seccomp_notif_resp, sock_filter},
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use crate::process::Process;

const WATCHED: [c_long; 4] =
    [libc::SYS_write, libc::SYS_pwrite64, libc::SYS_fsync, libc::SYS_fdatasync];

/// A thread with the filter, which its children inherit.
pub struct Spawner(mpsc::Sender<(Command, mpsc::Sender<Result<Process>>)>);

impl Spawner {
    pub fn new() -> Result<(Self, Listener)> {
        let ((commands, received), (installed, listener)) = (mpsc::channel(), mpsc::channel());
        let this = Self(commands);
        thread::spawn(move || {
            let _ = installed.send(install());
            for (mut command, result) in received {
                let _ = result.send(Process::spawn(&mut command));
            }
        });
        Ok((this, Listener(listener.recv()?.context("seccomp")?.into())))
    }

    pub fn spawn(&self, command: Command) -> Result<Process> {
        let (result, process) = mpsc::channel();
        self.0.send((command, result)).ok().context("the thread has ended")?;
        process.recv()?
    }
}

fn new_fd(result: c_long) -> nix::Result<OwnedFd> {
    // SAFETY: each caller passes the result of a system call that opens a descriptor.
    Errno::result(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

/// For the calling thread alone.
fn install() -> nix::Result<OwnedFd> {
    let step = |code: u32, k, jt| sock_filter { code: code as u16, jt, jf: 0, k };
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    steps.extend(WATCHED.iter().zip((1..=WATCHED.len() as u8).rev()).map(|(&number, skip)| {
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, number as u32, skip)
    }));
    steps.extend(
        [libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_USER_NOTIF].map(|k| step(libc::BPF_RET, k, 0)),
    );
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let (mode, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER);
    // SAFETY: the program and its steps outlive the call, which copies them.
    new_fd(unsafe { libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program) })
}

pub struct Listener(Arc<OwnedFd>);

impl Listener {
    /// `None` once the spawner and all its children have ended.
    pub fn next(&self) -> Option<Call> {
        loop {
            let mut fds = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
            if poll(&mut fds, PollTimeout::NONE).is_err() {
                continue;
            }
            fds[0].revents().filter(|events| events.contains(PollFlags::POLLIN))?;
            // SAFETY: it has only numbers, and the kernel wants it zeroed.
            let mut notice: seccomp_notif = unsafe { mem::zeroed() };
            let (fd, request) = (self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV);
            // SAFETY: the request writes one `seccomp_notif`. It fails if the caller has been killed since.
            if unsafe { libc::ioctl(fd, request, &raw mut notice) } == 0 {
                return Some(Call { listener: self.0.clone(), notice });
            }
        }
    }
}

/// A write or a sync that waits. What is asked of it is `None` if its process has ended.
pub struct Call {
    listener: Arc<OwnedFd>,
    notice: seccomp_notif,
}

impl Call {
    fn is(&self, number: c_long) -> bool {
        c_long::from(self.notice.data.nr) == number
    }

    pub fn is_sync(&self) -> bool {
        self.is(libc::SYS_fsync) || self.is(libc::SYS_fdatasync)
    }

    /// A name by which its file can be opened.
    pub fn link(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", self.notice.pid, self.notice.data.args[0]).into()
    }

    pub fn path(&self) -> Option<PathBuf> {
        fs::read_link(self.link()).ok()
    }

    /// `None` if it goes by the file's own position.
    pub fn offset(&self) -> Option<u64> {
        self.is(libc::SYS_pwrite64).then_some(self.notice.data.args[3])
    }

    /// The gateway writes by a file's position only at its end.
    pub fn grows_file(&self) -> bool {
        let len = fs::metadata(self.link()).map_or(0, |own| own.len());
        !self.is_sync() && self.offset().is_none_or(|at| at + self.notice.data.args[2] > len)
    }

    pub fn octets(&self) -> Option<Vec<u8>> {
        let [_, address, len, ..] = self.notice.data.args;
        let memory = File::open(format!("/proc/{}/mem", self.notice.pid)).ok()?;
        let mut octets = vec![0; if self.is_sync() { 0 } else { len as usize }];
        memory.read_exact_at(&mut octets, address).ok().map(|()| octets)
    }

    fn process(&self) -> Option<Pid> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.notice.pid)).ok()?;
        let id = status.lines().find_map(|line| line.strip_prefix("Tgid:"))?;
        id.trim().parse().ok().map(Pid::from_raw)
    }

    /// The process's own open file, with its position.
    pub fn file(&self) -> Option<File> {
        let (id, fd) = (self.process()?.as_raw(), self.notice.data.args[0]);
        // SAFETY: it takes only numbers.
        let process = new_fd(unsafe { libc::syscall(libc::SYS_pidfd_open, id, 0) }).ok()?;
        // SAFETY: likewise.
        let copy = unsafe { libc::syscall(libc::SYS_pidfd_getfd, process.as_raw_fd(), fd, 0) };
        new_fd(copy).ok().map(File::from)
    }

    /// The kernel carries it out.
    pub fn proceed(self) {
        self.respond(0, 0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32);
    }

    /// It returns `result`, and does nothing.
    pub fn finish(self, result: Result<usize, Errno>) {
        self.respond(result.unwrap_or(0) as i64, result.err().map_or(0, |own| -(own as i32)), 0);
    }

    pub fn kill(self) {
        self.process().into_iter().for_each(|process| _ = kill(process, Signal::SIGKILL));
    }

    fn respond(self, val: i64, error: i32, flags: u32) {
        let mut response = seccomp_notif_resp { id: self.notice.id, val, error, flags };
        let (fd, request) = (self.listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND);
        // SAFETY: the request reads one `seccomp_notif_resp`.
        unsafe { libc::ioctl(fd, request, &raw mut response) };
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.is_sync(), self.notice.data.args[2], self.offset()) {
            (true, ..) => write!(f, "a sync"),
            (false, len, None) => write!(f, "a write of {len} octets"),
            (false, len, Some(offset)) => write!(f, "a write of {len} octets at {offset}"),
        }
    }
}
