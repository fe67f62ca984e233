//! Makes the guest that tests run in for the oldest supported kernel, or for a driver.
//!
//! Its packages are unpacked, not installed: a kernel would join the boot menu, and QEMU may
//! conflict with the version of it that the machine has.

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result};
use ggsn_tests::vm;

use crate::{apt, shell, toolchain::output};

pub fn prepare() -> Result<()> {
    if vm::is_made() {
        return Ok(());
    }
    println!(
        "Unpacking QEMU, busybox and Debian's kernel into {}, for the tests that boot it.",
        vm::directory().display()
    );
    apt::update()?;
    let depends = output(Command::new("apt-cache").args(["depends", "linux-image-amd64"]))
        .unwrap_or_default();
    let kernel = depends
        .split_whitespace()
        .find(|word| word.starts_with("linux-image-") && *word != "linux-image-amd64");
    let kernel = kernel.context("apt knows no linux-image-amd64")?;
    // QEMU, and those of its libraries that the machine lacks.
    let plan = ["install", "--simulate", "--no-install-recommends", "qemu-system-x86"];
    let plan =
        output(Command::new("apt-get").args(plan)).context("apt cannot resolve qemu-system-x86")?;
    let qemu: Vec<_> =
        plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next()).collect();

    let guest = vm::directory().join("guest");
    unpack(&qemu, &vm::directory().join("qemu"))?;
    unpack(&[kernel, "busybox-static"], &guest)?;
    vm::make_guest(&guest)?;
    Ok(fs::remove_dir_all(guest)?)
}

fn unpack(packages: &[&str], root: &Path) -> Result<()> {
    let archives = root.join("archives");
    let _ = fs::remove_dir_all(root);
    fs::create_dir_all(&archives)?;
    if !packages.is_empty() {
        shell::run(
            Command::new("apt-get")
                .args(["--quiet=2", "download"])
                .args(packages)
                .current_dir(&archives),
        )?;
    }
    for archive in fs::read_dir(&archives)? {
        shell::run(Command::new("dpkg-deb").arg("--extract").arg(archive?.path()).arg(root))?;
    }
    Ok(fs::remove_dir_all(archives)?)
}
