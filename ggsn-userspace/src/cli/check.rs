//! `ggsn check`.

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::Result;
use ggsn_config::{Config, ConfigError};
use serde_json::json;

use super::{Reported, arguments::Output, print};

pub fn run(path: &Path, Output { json }: Output) -> Result<()> {
    let (loaded, mut out) = (Config::load_with_secrets(path), io::stdout().lock());
    if let (true, Err(ConfigError { path, line, key, message })) = (json, &loaded) {
        let file = path.to_string_lossy();
        print::json(
            &mut out,
            &json!({ "ok": false, "file": file, "line": line, "key": key, "error": message }),
        )?;
        return Err(Reported.into());
    }
    let config = loaded?;
    let (gn, gi, is_default) =
        (&config.gn, &config.gi, |name| config.default_apn.as_ref() == Some(name));
    let addresses: Vec<_> = gn.families().map(|family| gn.local(family).control).collect();
    if json {
        let apns = config.apns.iter().map(|apn| {
            json!({ "name": apn.name.as_str(), "is_default": is_default(&apn.name), "prefixes": apn.prefixes().collect::<Vec<_>>() })
        });
        let (gn, gi) = (
            json!({
                "interface": gn.interface.first().as_str(),
                "interfaces": gn.interface.names().collect::<Vec<_>>(),
                "address": gn.address(),
                "addresses": addresses,
            }),
            json!({
                "interface": gi.interface.first().as_str(),
                "interfaces": gi.interface.names().collect::<Vec<_>>(),
            }),
        );
        return Ok(print::json(
            &mut out,
            &json!({ "ok": true, "gn": gn, "gi": gi, "apns": apns.collect::<Vec<_>>() }),
        )?);
    }
    writeln!(
        out,
        "ok: Gn is {} on {}, Gi is {}",
        print::list(addresses),
        gn.interface,
        gi.interface
    )?;
    for apn in &config.apns {
        let default = if is_default(&apn.name) { " (default)" } else { "" };
        writeln!(out, "APN {}{default}: {}", apn.name, print::list(apn.prefixes()))?;
    }
    Ok(())
}
