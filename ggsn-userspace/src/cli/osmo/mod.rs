//! `ggsn import-osmo`.

mod convert;
mod parse;

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use clap::Args;
use serde_json::json;

use self::{convert::Interfaces, parse::Remark};
use super::{
    arguments::Output,
    draft::{self, Surroundings},
    print::{self, plain},
};
use crate::config::{self, Config};

#[derive(Args)]
pub struct Options {
    /// Such as /etc/osmocom/osmo-ggsn.cfg
    file: PathBuf,
    /// Which `ggsn` node of the file [default: the first]
    #[arg(long, value_name = "NAME")]
    instance: Option<String>,
    /// The interface toward the SGSNs [default: the one that has the bind-ip]
    #[arg(long, value_name = "INTERFACE")]
    gn: Option<String>,
    /// The interface toward the internet [default: that of the default route]
    #[arg(long, value_name = "INTERFACE")]
    gi: Option<String>,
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

pub async fn run(path: &Path, options: Options) -> Result<()> {
    let name = options.file.display();
    let (instances, mut remarks) =
        parse::parse(&config::read_foreign(&options.file, "name the config file of osmo-ggsn")?);
    let Some(ggsn) = instances
        .iter()
        .find(|ggsn| options.instance.as_ref().is_none_or(|name| ggsn.name == *name))
    else {
        match &options.instance {
            Some(wanted) if !instances.is_empty() => bail!(
                "{name} has no `ggsn {wanted}`, only {}",
                print::list(instances.iter().map(|ggsn| &ggsn.name))
            ),
            _ => bail!("{name} has no line `ggsn NAME`, so it is no config file of osmo-ggsn"),
        }
    };
    let address = ggsn.bind.with_context(|| {
        format!("`ggsn {}` in {name} has no `gtp bind-ip` that can be read", ggsn.name)
    })?;
    remarks.extend(ggsn.remarks.iter().cloned());
    remarks.sort();
    for other in instances.iter().filter(|other| other.name != ggsn.name) {
        let reason = format!(
            "a gateway has one address; --instance {} converts this one, for a second gateway",
            other.name
        );
        remarks.push(Remark::new(0, format!("ggsn {}", other.name), reason));
    }

    let host = Surroundings::look().await?;
    let mut guess = |key: &str, why: String| {
        remarks.push(Remark::new(
            0,
            format!("{key}.interface"),
            format!("a guess, since {why}; --{key} names it"),
        ))
    };
    let gi = options.gi.or_else(|| Some(host.toward_internet()?.name.clone()));
    let gn = options.gn.or_else(|| Some(host.having(address)?.name.clone())).unwrap_or_else(|| {
        guess("gn", format!("this host does not have {address}"));
        gi.clone().unwrap_or("eth0".into())
    });
    let gi = gi.unwrap_or_else(|| {
        guess("gi", "this host has no default route".into());
        gn.clone()
    });
    let body = convert::convert(ggsn, address, &Interfaces { gn, gi }, &mut remarks);
    remarks.sort_by_key(|remark| (remark.line == 0, remark.line));

    let title = if remarks.is_empty() {
        "All is carried over."
    } else {
        "Not carried over, or not as it was:"
    };
    let listed: Vec<_> = remarks.iter().map(Remark::words).collect();
    let comments: String = listed.iter().map(|words| format!("#   {words}\n")).collect();
    let text = format!(
        "# Converted from osmo-ggsn. ggsn.toml(5) has every key.\n# {title}\n{comments}\n{body}"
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
                draft::save(path, &text, force)?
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
                    draft::option_for(path)
                )?;
            }
        }
    }
    checked.map(drop).context("the converted config has to be mended by hand")
}
