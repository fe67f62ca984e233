//! `cargo xtask setup`: installs what is missing, and says so first. It removes nothing.

use std::{env, path::Path, process::Command};

use anyhow::{Context, Result, bail, ensure};
use ggsn_tests::python;

use crate::{
    shell,
    toolchain::{self, Toolchain, output},
};

const LINKER_VERSION: &str = "0.13.0";

/// Debian's current Rust, which has a prebuilt `core` for BPF.
const COMPILER: [&str; 4] =
    ["rustc-web", "cargo-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"];

/// Packages, and what each is for.
const LAB: [(&str, &str); 26] = [
    ("iproute2", "makes the lab's links"),
    ("ethtool", "sets their offloads"),
    ("iputils-ping", "pings through the gateway"),
    ("osmo-ggsn", "has sgsnemu, the SGSN of the demo and the tests"),
    ("freeradius", "is the AAA server of the demo and the tests"),
    ("freeradius-utils", "has radclient, which sends Disconnect and CoA in the tests"),
    ("tshark", "judges what the gateway sends, in the tests"),
    ("libfaketime", "sets the gateway's wall clock, in the tests"),
    ("nftables", "does NAT, in the tests"),
    ("dnsmasq-base", "is the DHCP server of the tests"),
    ("kea-dhcp6-server", "delegates prefixes, in the tests"),
    ("busybox", "has udhcpc, a mobile's DHCPv4 client in the tests"),
    ("isc-dhcp-client", "has dhclient, a mobile's DHCPv6 client in the tests"),
    ("ppp", "has pppd, a mobile's PPP in a virtual machine"),
    ("l2tpns", "is the L2TP network server of the tests"),
    ("freediameterd", "is a Diameter peer and relay, in the tests"),
    ("freediameter-extensions", "tell it whom to let in"),
    ("openssl", "makes the certificates of the tests"),
    ("python3-pip", "fetches python-diameter, which the tests' Diameter servers are built on"),
    ("python3-scapy", "makes the home agent and the mobile node of the tests"),
    ("prometheus", "scrapes the metrics and runs the dashboard's queries, in the tests"),
    ("python3-jsonschema", "holds the API's answers against its description, in the tests"),
    ("tmux", "is the terminal of `ggsn top`, in the tests"),
    ("systemd", "runs the package's service in a virtual machine, in the tests"),
    ("git", "makes the repository for `cargo install --git`, in the tests"),
    ("dpkg-dev", "builds the package"),
];

#[derive(clap::Args)]
pub struct Options {
    /// Install only what `cargo xtask build` needs
    #[arg(long)]
    build_only: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let has_apt = output(Command::new("apt-get").arg("--version")).is_some();
    if !has_apt {
        let lab = LAB.map(|(package, _)| package).join(", ");
        bail!(
            "this is no Debian system; run `rustup toolchain install nightly --component rust-src` and \
             `cargo install bpf-linker`, and for the demo and the tests install {lab}"
        );
    }
    let mut apt = Apt::default();
    if Toolchain::find().is_none() {
        apt.install(&COMPILER.map(|package| (package, "compiles the XDP program"))).context(
            "Debian's compiler is not to be had; use `rustup toolchain install nightly --component rust-src`",
        )?;
    }
    let toolchain = Toolchain::find().context("the installed compiler cannot build for BPF")?;
    install_linker(&mut apt, &toolchain)?;
    if !options.build_only {
        let new: Vec<_> = [
            "osmo-ggsn",
            "freeradius",
            "prometheus",
            "kea-dhcp6-server",
            "l2tpns",
            "freediameterd",
        ]
        .into_iter()
        .filter(|name| !is_installed(name))
        .collect();
        apt.install(&LAB)?;
        for service in new.into_iter().filter(|_| Path::new("/run/systemd/system").exists()) {
            println!(
                "Switching off the {service} service that came with its package: the lab starts its own."
            );
            shell::run(shell::as_root("systemctl").args(["disable", "--now", service]))?;
        }
        install_python_packages()?;
    }
    println!("All is set up. Try `cargo xtask demo`.");
    Ok(())
}

/// Into the target directory, and not for the whole machine.
fn install_python_packages() -> Result<()> {
    let directory = python::packages();
    if directory.join("diameter").exists() {
        return Ok(());
    }
    println!("Fetching python-diameter into {}.", directory.display());
    let mut pip = Command::new(python::PYTHON);
    pip.args(["-m", "pip", "install", "--quiet", "--require-hashes", "--target"]).arg(directory);
    shell::run(
        pip.arg("--requirement").arg(shell::workspace().join("tests/peers/requirements.txt")),
    )
}

/// The linker reads the compiler's bitcode, so it needs the compiler's LLVM or a newer one.
fn install_linker(apt: &mut Apt, toolchain: &Toolchain) -> Result<()> {
    if toolchain::has_linker() {
        return Ok(());
    }
    let about = output(Command::new(&toolchain.rustc).arg("-Vv")).unwrap_or_default();
    let llvm =
        about.split_once("LLVM version: ").and_then(|(_, version)| version.split('.').next());
    let llvm = llvm.context("the compiler does not tell its LLVM version")?;
    let purpose = "is needed to build bpf-linker";
    apt.install(&[
        (&format!("llvm-{llvm}-dev"), purpose),
        ("gcc", purpose),
        ("libc6-dev", purpose),
    ])?;

    println!(
        "Installing bpf-linker {LINKER_VERSION} with `cargo install`: it links the XDP program."
    );
    let prefix = format!("/usr/lib/llvm-{llvm}");
    let mut install = shell::cargo(&format!(
        "install bpf-linker --version {LINKER_VERSION} --locked --force --no-default-features --features llvm-{llvm}"
    ));
    let path = format!("{}:{prefix}/bin", env::var("PATH").unwrap_or_default());
    shell::run(install.env("LLVM_PREFIX", prefix).env("PATH", path))?;
    ensure!(
        toolchain::has_linker(),
        "bpf-linker is installed and not found; add its directory to PATH"
    );
    Ok(())
}

fn is_installed(package: &str) -> bool {
    let status = output(Command::new("dpkg-query").args([
        "--show",
        "--showformat=${db:Status-Status}",
        package,
    ]));
    status.as_deref() == Some("installed")
}

#[derive(Default)]
pub struct Apt {
    updated: bool,
}

impl Apt {
    fn install(&mut self, packages: &[(&str, &str)]) -> Result<()> {
        let missing: Vec<_> =
            packages.iter().filter(|(package, _)| !is_installed(package)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        println!("Installing with apt:");
        missing.iter().for_each(|(package, purpose)| println!("  {package:<26}{purpose}"));
        self.update()?;
        let options = ["install", "--yes", "--no-install-recommends", "--no-remove"];
        shell::run(apt_get().args(options).args(missing.iter().map(|(package, _)| package)))
    }

    pub fn update(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.updated, true) {
            Ok(())
        } else {
            shell::run(apt_get().arg("update"))
        }
    }
}

fn apt_get() -> Command {
    let mut command = shell::as_root("env");
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet"]);
    command
}
