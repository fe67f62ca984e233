//! Installs the gateway as someone without a checkout would: by `cargo install --git`.

use std::{fs, path::PathBuf, process::Command};

use anyhow::{Result, ensure};

use crate::{shell, toolchain::RUSTC_VARIABLE};

/// Returns the path of the binary. A repository is made of the working tree, so that what is not
/// committed counts too. It is a debug build, which shares its dependencies with the tests.
pub fn run() -> Result<PathBuf> {
    let directory = shell::target_dir().join("installed");
    let (repository, root) = (directory.join("repository"), directory.join("root"));
    let _ = fs::remove_dir_all(&directory);
    fs::create_dir_all(&repository)?;
    let commit = "git init --quiet && git --work-tree=\"$0\" add --all && \
                  git -c user.name=xtask -c user.email=xtask@localhost commit --quiet --no-gpg-sign --message=tree";
    shell::run(
        Command::new("sh").args(["-c", commit]).arg(shell::workspace()).current_dir(&repository),
    )?;
    let install = || {
        let mut install = shell::cargo("install --quiet --debug --locked ggsn-userspace --git");
        install.arg(format!("file://{}", repository.display()));
        install
            .arg("--root")
            .arg(&root)
            .arg("--target-dir")
            .arg(shell::target_dir())
            .current_dir("/");
        install
    };

    let refused = install().env(RUSTC_VARIABLE, "/nonexistent").output()?;
    let words = String::from_utf8_lossy(&refused.stderr);
    let says_what =
        words.contains("libstd-rust-web-dev-bpf") && words.contains("cargo install bpf-linker");
    ensure!(
        !refused.status.success() && says_what,
        "without a BPF compiler, the build does not say what to install:\n{words}"
    );
    shell::run(&mut install())?;
    Ok(root.join("bin/ggsn"))
}
