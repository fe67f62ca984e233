//! Root may run a command on the state directory of the service's own user. That user has to be able to
//! open what is left there, and must not be able to lead root to another file.

use std::{
    fs::{File, OpenOptions},
    io,
    os::{
        fd::AsFd,
        unix::fs::{MetadataExt, OpenOptionsExt, fchown},
    },
    path::Path,
};

use nix::{
    dir::Dir,
    fcntl::{OFlag, openat},
    sys::stat::Mode,
    unistd::Uid,
};

/// How many levels of subdirectories the state directory has.
const DEPTH: u8 = 1;

/// Opens a file for writing. It is created if need be, and gets the owner of its directory.
pub fn open(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    let file = options
        .write(true)
        .create(true)
        .mode(0o600)
        .custom_flags(OFlag::O_NOFOLLOW.bits())
        .open(path)?;
    if let Some(Ok(directory)) = path.parent().map(Path::metadata) {
        chown(&file, (directory.uid(), directory.gid()))?;
    }
    Ok(file)
}

/// Changes the owner of root's files in `directory` to the owner of the directory.
pub fn restore_owner(directory: &File) -> io::Result<()> {
    let owner = directory.metadata()?;
    if Uid::effective().is_root() && owner.uid() != 0 {
        chown_all(directory, (owner.uid(), owner.gid()), DEPTH)
    } else {
        Ok(())
    }
}

fn chown(file: &File, (user, group): (u32, u32)) -> io::Result<()> {
    let metadata = file.metadata()?;
    // A file with a second hard link may be any file of the system.
    let is_ours = metadata.is_dir() || (metadata.is_file() && metadata.nlink() == 1);
    if metadata.uid() == 0 && user != 0 && is_ours {
        fchown(file, Some(user), Some(group))
    } else {
        Ok(())
    }
}

fn chown_all(directory: &File, owner: (u32, u32), depth: u8) -> io::Result<()> {
    let flags = OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    for entry in Dir::openat(directory.as_fd(), ".", flags, Mode::empty())? {
        let entry = entry?;
        let name = entry.file_name();
        let opened =
            (name != c"." && name != c"..").then(|| openat(directory, name, flags, Mode::empty()));
        let Some(Ok(file)) = opened.map(|opened| opened.map(File::from)) else { continue };
        chown(&file, owner)?;
        if depth > 0 && file.metadata()?.is_dir() {
            chown_all(&file, owner, depth - 1)?;
        }
    }
    Ok(())
}
