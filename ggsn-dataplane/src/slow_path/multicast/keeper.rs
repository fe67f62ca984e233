//! Keeps the host in its multicast groups while the daemon is down.
//!
//! A join lasts only as long as its socket, and the kernel has no other way to hold one for a source. So the daemon
//! starts a small process, `ggsn hold-joins`, and sends each such socket to it. The sockets stay unread in that
//! process's queue, which keeps them open. The process ends when its file in the state directory is removed: by the
//! next run, once that has made its own joins, or by `ggsn unload`.

use std::{
    fs::{self, File},
    io::{self, IoSlice},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{net::UnixStream, process::CommandExt},
    },
    path::Path,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use nix::{
    libc::{S_IFMT, S_IFREG},
    sys::{
        socket::{ControlMessage, MsgFlags, sendmsg, setsockopt, sockopt},
        stat::fstat,
    },
};
use socket2::Socket;

const FILE_PREFIX: &str = "joins-";
/// Each socket in the queue takes about a kilobyte of this.
const QUEUE_OCTETS: usize = 8 << 20;

pub struct Keeper {
    queue: UnixStream,
    pub file_name: String,
}

impl Keeper {
    pub fn start(state_dir: &Path) -> io::Result<Self> {
        let file_name = format!("{FILE_PREFIX}{:08x}", rand::random::<u32>());
        let (queue, far_end) = UnixStream::pair()?;
        // In a user namespace the default has to do.
        let _ = setsockopt(&queue, sockopt::SndBufForce, &QUEUE_OCTETS);
        let mut command = Command::new("/proc/self/exe");
        command.arg0("ggsn").arg("hold-joins").current_dir("/").stderr(Stdio::null());
        command.stdin(OwnedFd::from(far_end)).stdout(File::create(state_dir.join(&file_name))?);
        // In a group of its own, a terminal's Ctrl-C does not reach it.
        let mut child = command.process_group(0).spawn()?;
        thread::Builder::new().name("holding joins".into()).spawn(move || child.wait())?;
        Ok(Self { queue, file_name })
    }

    pub fn keep(&self, socket: &Socket) -> io::Result<()> {
        let (sockets, flags) =
            ([socket.as_raw_fd()], MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL);
        sendmsg::<()>(
            self.queue.as_raw_fd(),
            &[IoSlice::new(&[0])],
            &[ControlMessage::ScmRights(&sockets)],
            flags,
            None,
        )?;
        Ok(())
    }
}

/// Ends the processes whose file has a name that `is_it` accepts.
pub fn dismiss(state_dir: &Path, is_it: impl Fn(&str) -> bool) {
    for entry in fs::read_dir(state_dir).into_iter().flatten().flatten() {
        if entry
            .file_name()
            .to_str()
            .is_some_and(|name| name.starts_with(FILE_PREFIX) && is_it(name))
        {
            // The next run tries again.
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// The process itself. Its standard input is the queue, and its standard output is the file.
pub fn hold_joins() -> io::Result<()> {
    while fstat(io::stdout()).map(|file| file.st_mode & S_IFMT == S_IFREG && file.st_nlink > 0)? {
        thread::sleep(Duration::from_millis(250));
    }
    Ok(())
}
