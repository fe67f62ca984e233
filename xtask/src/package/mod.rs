//! `cargo xtask package`: a .deb, by Debian's own tools.

mod roff;

use std::{
    env, fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use ggsn_tests::package;

use crate::{build, setup, shell, toolchain::output};

/// From the workspace, into the package.
const FILES: [(&str, &str); 8] = [
    ("packaging/ggsn.service", "lib/systemd/system/ggsn.service"),
    ("packaging/postinst", "DEBIAN/postinst"),
    ("packaging/prerm", "DEBIAN/prerm"),
    ("packaging/postrm", "DEBIAN/postrm"),
    ("monitoring/alerts.yml", "usr/share/ggsn/alerts.yml"),
    ("monitoring/dashboard.json", "usr/share/ggsn/dashboard.json"),
    ("docs/ggsn.toml", "usr/share/doc/ggsn/examples/ggsn.toml"),
    ("README.md", "usr/share/doc/ggsn/README.md"),
];

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/ggsn"),
    ("zsh", "usr/share/zsh/vendor-completions/_ggsn"),
    ("fish", "usr/share/fish/vendor_completions.d/ggsn.fish"),
];

/// The tree of the package.
struct Root(PathBuf);

impl Root {
    fn write(&self, path: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.0.join(path);
        fs::create_dir_all(path.parent().unwrap_or(&self.0))?;
        let is_program =
            [&b"#!/"[..], b"\x7fELF"].iter().any(|start| contents.as_ref().starts_with(start));
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        fs::set_permissions(
            &path,
            PermissionsExt::from_mode(if is_program { 0o755 } else { 0o644 }),
        )?;
        Ok(path)
    }
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(shell::workspace().join(path)).with_context(|| format!("cannot read {path}"))
}

fn printed(command: &mut Command) -> Result<String> {
    output(command)
        .with_context(|| format!("{command:?} failed; build the package on Debian, with dpkg-dev"))
}

/// Returns the path of the package.
pub fn run() -> Result<PathBuf> {
    setup::for_package()?;
    let built = build::run()?;
    let (directory, version) = (package::directory(), env!("CARGO_PKG_VERSION"));
    let _ = fs::remove_dir_all(&directory);
    let root = Root(directory.join("debian/ggsn"));
    let binary = root.write("usr/bin/ggsn", fs::read(built)?)?;
    shell::run(
        Command::new("strip").args(["--remove-section=.comment", "--strip-unneeded"]).arg(&binary),
    )?;
    for (from, to) in FILES {
        root.write(to, read(from)?)?;
    }
    for (shell, to) in COMPLETIONS {
        root.write(to, printed(Command::new(&binary).args(["completions", shell]))? + "\n")?;
    }
    add_manual(&root, &binary)?;

    let name = env::var("DEBFULLNAME").unwrap_or("The ggsn project".into());
    let maintainer =
        format!("{name} <{}>", env::var("DEBEMAIL").unwrap_or("root@localhost".into()));
    let architecture = printed(Command::new("dpkg").arg("--print-architecture"))?;
    // The tool wants to be in a source package.
    fs::write(directory.join("debian/control"), "Source: ggsn\n")?;
    let libraries =
        printed(Command::new("dpkg-shlibdeps").arg("-O").arg(&binary).current_dir(&directory))?;
    let size = printed(
        Command::new("du").args(["--summarize", "--apparent-size", "-k", "."]).current_dir(&root.0),
    )?;
    let fields = [
        ("version", version),
        ("architecture", &architecture),
        ("maintainer", &maintainer),
        ("size", size.trim_end_matches(['.', '\t'])),
        ("libraries", libraries.trim_start_matches("shlibs:Depends=")),
    ];
    let control = fields.into_iter().fold(read("packaging/control")?, |text, (name, value)| {
        text.replace(&format!("{{{name}}}"), value)
    });
    root.write("DEBIAN/control", control)?;
    let finish =
        "find lib usr -type f | sort | xargs md5sum > DEBIAN/md5sums && chmod -R u=rwX,go=rX .";
    shell::run(Command::new("sh").args(["-c", finish]).current_dir(&root.0))?;

    let package = directory.join(format!("ggsn_{version}_{architecture}.deb"));
    printed(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zxz", "-z3", "--build"])
            .args([&root.0, &package]),
    )?;
    fs::remove_dir_all(directory.join("debian"))?;
    Ok(package)
}

fn add_manual(root: &Root, binary: &Path) -> Result<()> {
    for entry in fs::read_dir(shell::workspace().join("docs"))? {
        let entry = entry?;
        root.write(
            &format!("usr/share/doc/ggsn/docs/{}", entry.file_name().display()),
            fs::read(entry.path())?,
        )?;
    }
    let apache =
        "Or, at your choice, the Apache License 2.0: see /usr/share/common-licenses/Apache-2.0.";
    root.write("usr/share/doc/ggsn/copyright", format!("{}\n{apache}\n", read("LICENSE-MIT")?))?;
    root.write(
        "usr/share/man/man5/ggsn.toml.5",
        roff::config_page(&read("docs/configuration.md")?),
    )?;
    let pages = root.0.join("usr/share/man");
    shell::run(Command::new(binary).arg("man").arg(pages.join("man1")))?;
    shell::run(Command::new("gzip").args(["-9", "--no-name", "--recursive"]).arg(pages))
}
