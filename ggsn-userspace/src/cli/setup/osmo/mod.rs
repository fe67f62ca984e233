//! `ggsn import-osmo`.

mod convert;
mod devices;
mod openggsn;
mod parse;
mod settings;

use std::{
    io::{self, Write},
    mem,
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use ggsn_config as config;
use ggsn_config::Config;
use serde_json::json;

use self::{
    convert::Interfaces,
    settings::{Ggsn, Remark},
};
use super::{
    config_file,
    host_network::{HostNetwork, names},
};
use crate::cli::{
    arguments::Output,
    print::{self, plain},
};

#[derive(Args)]
pub struct Options {
    /// Such as /etc/osmocom/osmo-ggsn.cfg, or the /etc/ggsn.conf of OpenGGSN
    file: PathBuf,
    /// Which `ggsn` node of the file [default: the first]
    #[arg(long, value_name = "NAME")]
    instance: Option<String>,
    /// An interface toward the SGSNs; may be repeated [default: those that lead to the bind-ip]
    #[arg(long, value_name = "INTERFACE")]
    gn: Vec<String>,
    /// An interface toward the internet; may be repeated [default: those of the default route]
    #[arg(long, value_name = "INTERFACE")]
    gi: Vec<String>,
    /// Write the config file, and do not print it
    #[arg(long, conflicts_with = "json")]
    write: bool,
    /// Replace the config file if it exists
    #[arg(long, requires = "write")]
    force: bool,
    #[command(flatten)]
    output: Output,
}

impl Remark {
    fn words(&self) -> String {
        let place = if self.line == 0 { String::new() } else { format!("line {}: ", self.line) };
        plain(&format!("{place}{}: {}", self.command, self.reason))
    }
}

/// The instance that is to be converted, with every remark on the file.
fn read(file: &Path, wanted: Option<&str>) -> Result<Ggsn> {
    let name = file.display();
    let text = config::read_foreign(file, "name the config file of osmo-ggsn or OpenGGSN")?;
    let (mut instances, remarks) = parse::parse(&text);
    if instances.is_empty() {
        ensure!(
            openggsn::is_its_config(&text),
            "{name} has neither a line `ggsn NAME` nor a line `listen ADDRESS`; \
             name the config file of osmo-ggsn or OpenGGSN"
        );
        return openggsn::parse(&text).with_context(|| name.to_string());
    }
    let index = wanted.map_or(Ok(0), |wanted| {
        instances.iter().position(|ggsn| ggsn.name == wanted).with_context(|| {
            let names = print::list(instances.iter().map(|ggsn| &ggsn.name));
            format!("{name} has no `ggsn {wanted}`, only {names}")
        })
    })?;
    let mut ggsn = instances.remove(index);
    ggsn.remarks.extend(remarks);
    for other in instances.iter().filter(|other| other.name != ggsn.name) {
        let reason = format!(
            "a gateway has one address; --instance {} converts this one, for a second gateway",
            other.name
        );
        ggsn.remarks.push(Remark::new(0, format!("ggsn {}", other.name), reason));
    }
    Ok(ggsn)
}

/// The config may be meant for another host, so what this one does not tell is guessed.
fn choose(
    host: &HostNetwork,
    address: IpAddr,
    options: &Options,
    remarks: &mut Vec<Remark>,
) -> Result<Interfaces> {
    let mut guess = |key: &str, why: String| {
        let reason = format!("a guess, since {why}; --{key} names it");
        remarks.push(Remark::new(0, format!("{key}.interface"), reason))
    };
    let (mut gn, mut gi) = (options.gn.clone(), options.gi.clone());
    if gi.is_empty() {
        gi = names(&host.toward_internet());
    }
    if gn.is_empty() {
        gn = names(&host.toward_sgsns(address, &gi)?);
    }
    if gn.is_empty() {
        guess("gn", format!("this host does not have {address}"));
        gn = if gi.is_empty() { vec!["eth0".into()] } else { gi.clone() };
    }
    if gi.is_empty() {
        guess("gi", "this host has no default route".into());
        gi = gn.clone();
    }
    Ok(Interfaces { gn, gi })
}

pub async fn run(path: &Path, options: Options) -> Result<()> {
    let mut ggsn = read(&options.file, options.instance.as_deref())?;
    let address = ggsn.bind.with_context(|| {
        let file = options.file.display();
        format!("`ggsn {}` in {file} has no `gtp bind-ip` that can be read", ggsn.name)
    })?;
    let (host, mut remarks) = (HostNetwork::read().await?, mem::take(&mut ggsn.remarks));
    let interfaces = choose(&host, address, &options, &mut remarks)?;
    let open = ggsn.apns.iter_mut().filter(|apn| apn.is_shut_down != Some(true));
    remarks.extend(open.filter_map(|apn| devices::take_over(&host, apn)));
    let body = convert::convert(&ggsn, address, &interfaces, &mut remarks);
    remarks.sort_by_key(|remark| (remark.line == 0, remark.line));

    let title = if remarks.is_empty() {
        "All is carried over."
    } else {
        "Not carried over, or not as it was:"
    };
    let listed: Vec<_> = remarks.iter().map(Remark::words).collect();
    let comments: String = listed.iter().map(|words| format!("#   {words}\n")).collect();
    let text = format!(
        "# Converted by `ggsn import-osmo`. ggsn.toml(5) has every key.\n# {title}\n{comments}\n{body}"
    );
    let checked = Config::parse(&text, Path::new("line"));
    match options {
        Options { output: Output { json: true }, .. } => {
            print::json(&mut io::stdout(), &json!({ "config": text, "not_carried_over": remarks }))?
        }
        Options { write, force, .. } => {
            // A config that is wrong replaces none.
            let write = write && checked.is_ok();
            if write {
                config_file::save(path, &text, force)?
            } else {
                io::stdout().write_all(text.as_bytes())?
            }
            writeln!(
                io::stderr(),
                "{title}{}",
                listed.iter().map(|words| format!("\n  {words}")).collect::<String>()
            )?;
            if write {
                writeln!(
                    io::stdout(),
                    "wrote {}; next, run `ggsn doctor{}`",
                    path.display(),
                    config_file::option_for(path)
                )?;
            }
        }
    }
    checked.map(drop).context("the converted config has to be corrected by hand")
}
