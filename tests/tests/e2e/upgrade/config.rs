//! The release's config keys. Its own `ggsn check` lists them, when it refuses a key that it does not know.

use std::{fs, path::Path, process::Command};

use anyhow::{Context as _, Result, bail};
use ggsn_tests::gateway::{binary, earlier_binary};
use serde_json::Value;
use tempfile::NamedTempFile;

/// So unlike any key that `check` lists them all, and suggests none.
const UNKNOWN: &str = "zzzzzzzzzzzz";

/// Each key that has neither keys of its own nor a fixed set of values takes one of these.
const SAMPLES: [&str; 12] = [
    "1",
    "true",
    "'192.0.2.1'",
    "'192.0.2.1:1812'",
    "'10.0.0.0/8'",
    "'232.0.0.0/8'",
    "'2001:db8::/64'",
    "'00101'",
    "'001010000000001'",
    "'name'",
    "[1]",
    "{ name = '10.0.0.0/8' }",
];

/// What `binary` has against a config of one `line`. It reads what is there before it looks for what is
/// missing, so a complaint about a required key means that it has accepted the line.
fn objection(binary: &Path, line: &str) -> Result<Option<String>> {
    let file = NamedTempFile::new()?;
    fs::write(&file, line)?;
    let output =
        Command::new(binary).args(["check", "--json", "--config"]).arg(file.path()).output()?;
    let report: Value = serde_json::from_slice(&output.stdout).context(line.to_owned())?;
    let error = report["error"].as_str().with_context(|| format!("{line}: {report}"))?;
    Ok((!error.starts_with("required, and missing")).then(|| error.into()))
}

/// Lines that `release` accepts: one for each key under the dotted `key`, or for each of its fixed values.
fn accepted_lines(release: &Path, key: &str) -> Result<Vec<String>> {
    let prefix = if key.is_empty() { String::new() } else { format!("{key}.") };
    let error = objection(release, &format!("{prefix}{UNKNOWN} = 1"))?.unwrap_or_default();
    // The message quotes the unknown name, and then each that is known.
    let known = error.split('`').skip(3).step_by(2);
    if error.starts_with("unknown key") {
        let lines = known.map(|name| accepted_lines(release, &format!("{prefix}{name}")));
        return Ok(lines.collect::<Result<Vec<_>>>()?.concat());
    }
    if error.starts_with("unknown value") {
        return Ok(known.map(|value| format!("{key} = '{value}'")).collect());
    }
    for line in SAMPLES.map(|sample| format!("{key} = {sample}")) {
        if objection(release, &line)?.is_none() {
            return Ok(vec![line]);
        }
    }
    bail!("the release takes none of the samples for {key}")
}

#[test]
fn its_keys_and_their_values_are_still_accepted() -> Result<()> {
    let lines = accepted_lines(&earlier_binary()?, "")?;
    for expected in [
        "datapath = 'generic'",
        "gn.paths.n3-requests = 1",
        "apn.radius.auth.address = '192.0.2.1:1812'",
        "apn.subscriber.sgsn.gtp-version = 1",
    ] {
        assert!(lines.iter().any(|line| line == expected), "no {expected} in {lines:#?}");
    }
    // A key that is gone, or has another type, would be noticed.
    for line in [&format!("apn.radius.{UNKNOWN} = 1"), "apn.radius.attempts = true"] {
        assert!(objection(binary(), line)?.is_some(), "{line}");
    }
    let mut refused = Vec::new();
    for line in &lines {
        refused.extend(objection(binary(), line)?.map(|error| format!("{line}: {error}")));
    }
    assert_eq!(refused, [""; 0]);
    Ok(())
}
