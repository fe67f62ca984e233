//! The pin directory, which keeps the program, its links and its maps when the daemon ends.
//!
//! All pins lie in `v<layout version>` inside it. Links are named `link-*`.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use ggsn_common::layout::LAYOUT_VERSION;
use nix::{
    mount::{MsFlags, mount},
    sys::statfs::{BPF_FS_MAGIC, statfs},
};
use tracing::{info, warn};

use super::sys;

const USUAL_MOUNT: &str = "/sys/fs/bpf";

pub struct Pins {
    versioned: PathBuf,
    /// Keeps a second gateway out of the directory.
    _lock: File,
}

impl Pins {
    /// Checks that `pin_dir` can hold pins. At the usual place, mounts the file system if need be.
    pub fn prepare(pin_dir: &Path) -> Result<(), String> {
        let existing = pin_dir.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
        if is_bpf_fs(existing) {
            return Ok(());
        }
        let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
        if existing == Path::new(USUAL_MOUNT)
            && mount(Some("bpf"), USUAL_MOUNT, Some("bpf"), flags, Some("mode=0700")).is_ok()
        {
            info!("mounted the BPF file system at {USUAL_MOUNT}");
            let namespace = |process| fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
            if namespace("1").is_some_and(|first| Some(first) != namespace("self")) {
                warn!(
                    "that mount is in a private mount namespace, and XDP stops when the namespace \
                     ends; mount it outside, and use `nsenter --net` instead of `ip netns exec`"
                );
            }
            return Ok(());
        }
        Err(format!(
            "pin-dir {} is not on a BPF file system; run `mount -t bpf bpf {USUAL_MOUNT}`, \
             and set pin-dir to a directory in it",
            pin_dir.display()
        ))
    }

    pub fn create(pin_dir: &Path) -> Result<Self> {
        let versioned = versioned(pin_dir);
        fs::create_dir_all(&versioned)
            .with_context(|| format!("cannot create {}; run as root", versioned.display()))?;
        Ok(Self { _lock: lock(pin_dir)?, versioned })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.versioned.join(name)
    }

    /// Undoes a start that failed half way.
    pub fn clear(&self) {
        let _ = clear(&self.versioned);
    }

    /// Detaches and removes what a gateway that has ended left. Returns whether there was anything.
    pub fn remove(pin_dir: &Path) -> Result<bool> {
        let versioned = versioned(pin_dir);
        if !is_bpf_fs(&versioned) {
            return Ok(false);
        }
        let _lock = lock(pin_dir)?;
        clear(&versioned).with_context(|| {
            format!("cannot remove the pins in {}; run as root", versioned.display())
        })?;
        // It stays if it is a mount point or holds something else.
        let _ = fs::remove_dir(pin_dir);
        Ok(true)
    }
}

pub fn versioned(pin_dir: &Path) -> PathBuf {
    pin_dir.join(format!("v{LAYOUT_VERSION}"))
}

fn is_bpf_fs(path: &Path) -> bool {
    statfs(path).is_ok_and(|status| status.filesystem_type() == BPF_FS_MAGIC)
}

fn lock(pin_dir: &Path) -> Result<File> {
    let name = pin_dir.display();
    let directory =
        File::open(pin_dir).with_context(|| format!("cannot open {name}; run as root"))?;
    match directory.try_lock() {
        Ok(()) => Ok(directory),
        Err(TryLockError::WouldBlock) => {
            bail!("another gateway is using pin-dir {name}; give each gateway its own")
        }
        Err(TryLockError::Error(error)) => bail!("cannot lock {name}: {error}"),
    }
}

fn clear(versioned: &Path) -> io::Result<()> {
    for pin in fs::read_dir(versioned)? {
        let pin = pin?;
        if pin.file_name().as_encoded_bytes().starts_with(b"link-") {
            sys::detach_pinned_link(&pin.path())?;
        }
        fs::remove_file(pin.path())?;
    }
    fs::remove_dir(versioned)
}
