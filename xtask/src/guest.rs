//! Makes the guest that tests run in when the machine's kernel lacks a driver.

use std::{fs, process::Command};

use anyhow::{Context, Result};
use ggsn_tests::vm;

use crate::{setup::Apt, shell, toolchain::output};

pub fn prepare() -> Result<()> {
    let mut apt = Apt::default();
    apt.install(&[("qemu-system-x86", "runs the tests that need a VLAN driver")])?;
    if vm::directory().join("initramfs").exists() {
        return Ok(());
    }
    apt.install(&[("busybox-static", "starts the guest")])?;
    apt.update()?;
    let depends = output(Command::new("apt-cache").args(["depends", "linux-image-amd64"]))
        .unwrap_or_default();
    let kernel = depends
        .split_whitespace()
        .find(|word| word.starts_with("linux-image-") && *word != "linux-image-amd64");
    let kernel = kernel.context("apt knows no linux-image-amd64")?;

    println!("Unpacking {kernel} into {}. It is not installed.", vm::directory().display());
    let package = vm::directory().join("package");
    let _ = fs::remove_dir_all(&package);
    fs::create_dir_all(&package)?;
    shell::run(
        Command::new("apt-get").args(["--quiet", "download", kernel]).current_dir(&package),
    )?;
    let archive = fs::read_dir(&package)?.next().context("nothing was downloaded")??.path();
    shell::run(Command::new("dpkg-deb").arg("--extract").arg(archive).arg(&package))?;
    vm::make_guest(&package)?;
    Ok(fs::remove_dir_all(package)?)
}
