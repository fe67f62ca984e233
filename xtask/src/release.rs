//! Builds the last release, for the tests of an upgrade.

use std::{fs, path::PathBuf, process::Command};

use anyhow::Result;

use crate::{shell, toolchain::output};

pub const COMMIT: &str = "27228f6";

/// The path of its binary. `None` if the checkout has no such commit.
pub fn binary() -> Result<Option<PathBuf>> {
    let directory = shell::target_dir().join("releases").join(COMMIT);
    let (binary, source) = (directory.join("ggsn"), directory.join("source"));
    if binary.exists() {
        return Ok(Some(binary));
    }
    let git = || {
        let mut git = Command::new("git");
        git.args(["-c", "safe.directory=*"]).current_dir(shell::workspace());
        git
    };
    if output(git().args(["cat-file", "-t", COMMIT])).is_none() {
        return Ok(None);
    }
    println!("Building the release {COMMIT}, for the tests of an upgrade.");
    let archive = directory.join("source.tar");
    fs::create_dir_all(&source)?;
    shell::run(git().args(["archive", COMMIT, "--output"]).arg(&archive))?;
    shell::run(Command::new("tar").arg("-xf").arg(&archive).current_dir(&source))?;

    // The libraries are shared with our own build. Its crates are not optimised, which saves minutes, and
    // a profile of their own keeps cargo from taking them for ours.
    let mut build = shell::cargo("build --release --locked --package ggsn-userspace");
    for name in ["ggsn-common", "ggsn-userspace"] {
        for setting in ["opt-level=0", "codegen-units=64"] {
            build.arg("--config").arg(format!("profile.release.package.{name}.{setting}"));
        }
    }
    build.env("CARGO_TARGET_DIR", shell::target_dir());
    shell::run(build.env("GGSN_BPF_TARGET_DIR", directory.join("kernel")).current_dir(&source))?;
    let draft = binary.with_extension("new");
    fs::copy(shell::target_dir().join("release/ggsn"), &draft)?;
    fs::rename(draft, &binary)?;
    Ok(Some(binary))
}
