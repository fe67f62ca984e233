//! Finds a Rust toolchain that can build for BPF. The build script and xtask share this file.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
    process::Command,
};

/// Where Debian puts its compiler, which comes with a prebuilt `core` for BPF.
const SYSTEM_RUSTC: &str = "/usr/bin/rustc";
/// Names a `rustc` to use instead of searching.
pub const RUSTC_VARIABLE: &str = "GGSN_BPF_RUSTC";
pub const TARGET: &str =
    if cfg!(target_endian = "big") { "bpfeb-unknown-none" } else { "bpfel-unknown-none" };

pub struct Toolchain {
    pub rustc: PathBuf,
    /// `core` has to be built from `rust-src`.
    build_core: bool,
}

impl Toolchain {
    /// The system's compiler, else rustup's nightly.
    pub fn find() -> Option<Self> {
        if let Some(rustc) = env::var_os(RUSTC_VARIABLE) {
            return Self::of(rustc.into());
        }
        Self::of(SYSTEM_RUSTC.into()).or_else(|| {
            let mut which = Command::new("rustup");
            which
                .args(["which", "--toolchain", "nightly", "rustc"])
                .env("RUSTUP_AUTO_INSTALL", "0");
            Self::of(output(&mut which)?.into())
        })
    }

    fn of(rustc: PathBuf) -> Option<Self> {
        let sysroot = output(Command::new(&rustc).args(["--print", "sysroot"]))?;
        let libraries = Path::new(&sysroot).join("lib/rustlib");
        let build_core = !libraries.join(TARGET).join("lib").is_dir();
        let usable = !build_core || libraries.join("src/rust/library/core").is_dir();
        usable.then_some(Self { rustc, build_core })
    }

    /// `program` (`cargo` or `cargo-clippy`) of this toolchain, set to run `subcommand` on the
    /// kernel program.
    pub fn command(&self, program: &str, subcommand: &str, target_dir: &Path) -> Command {
        let mut command = Command::new(self.rustc.with_file_name(program));
        command.args([
            subcommand,
            "--package",
            "ggsn-ebpf",
            "--profile",
            "bpf",
            "--target",
            TARGET,
        ]);
        command.arg("--target-dir").arg(target_dir);
        if self.build_core {
            command.arg("-Zbuild-std=core");
        }
        // What the outer build set is meant for the host.
        for inherited in ["RUSTC_WRAPPER", "RUSTC_WORKSPACE_WRAPPER", "RUSTFLAGS", "CARGO"] {
            command.env_remove(inherited);
        }
        let arch = env::var("CARGO_CFG_TARGET_ARCH").unwrap_or_else(|_| env::consts::ARCH.into());
        let flags = [
            &format!("--cfg=bpf_target_arch=\"{arch}\""),
            "-Clink-arg=--btf",
            "-Ctarget-cpu=v3",
            // Without this, zeroing a struct is a call to a loop over its octets.
            "-Clink-arg=--disable-expand-memcpy-in-order",
        ];
        command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        // An incremental build inlines less, and then the program's stack is more than the verifier allows.
        command.env("CARGO_INCREMENTAL", "0");
        command.env("RUSTC", &self.rustc).env("RUSTC_BOOTSTRAP", "1");
        command.env("PATH", search_path(self.rustc.parent()));
        command
    }
}

/// Whether `bpf-linker` is installed and runs.
pub fn has_linker() -> bool {
    output(Command::new("bpf-linker").arg("--version").env("PATH", search_path(None))).is_some()
}

/// `PATH`, after `first`, and with the directory that `cargo install` fills.
fn search_path(first: Option<&Path>) -> OsString {
    let path = env::var_os("PATH").unwrap_or_default();
    let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from);
    let cargo_home = cargo_home.or_else(|| Some(env::home_dir()?.join(".cargo")));
    let directories = first.map(Path::to_owned).into_iter().chain(env::split_paths(&path));
    env::join_paths(directories.chain(cargo_home.map(|home| home.join("bin"))))
        .unwrap_or_else(|_| path.clone())
}

/// What a command prints, if it runs and succeeds.
pub fn output(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
