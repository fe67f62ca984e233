//! The commands that change a running gateway.

use std::{
    io::{self, Write},
    num::NonZeroU32,
};

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args};
use serde::Serialize;

use super::{
    arguments::{Contexts, Output},
    print,
};
use crate::manage::{
    client::{Client, Refused},
    model::{ApnChanged, ApnState, Drain, Found, NewRates, Reloaded, Resume},
};

#[derive(Args)]
#[command(group = ArgGroup::new("rates").required(true).multiple(true))]
pub struct Rates {
    #[command(flatten)]
    contexts: Contexts,
    /// From the mobile, in kbit/s
    #[arg(long, value_name = "RATE", group = "rates")]
    max_uplink_kbit: Option<NonZeroU32>,
    /// Toward the mobile, in kbit/s
    #[arg(long, value_name = "RATE", group = "rates")]
    max_downlink_kbit: Option<NonZeroU32>,
}

#[derive(Args)]
pub struct Apn {
    /// The name of the APN
    apn: String,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct DrainOptions {
    #[command(flatten)]
    apn: Apn,
    /// Also end the contexts that it has, and tell their SGSNs
    #[arg(long)]
    disconnect: bool,
}

fn report(Output { json }: Output, answer: &impl Serialize, words: &str) -> Result<()> {
    Ok(if json {
        print::json(&mut io::stdout(), answer)
    } else {
        writeln!(io::stdout(), "{words}")
    }?)
}

fn report_found(contexts: &Contexts, found: &Found, done: &str) -> Result<()> {
    ensure!(found.contexts > 0, contexts.not_found());
    report(
        contexts.output,
        found,
        &format!("{done} {}", print::counted(found.contexts as u64, "context")),
    )
}

pub async fn disconnect(client: &Client, contexts: Contexts) -> Result<()> {
    report_found(&contexts, &client.post("/v1/disconnect", &contexts.selection()).await?, "ended")
}

pub async fn modify(
    client: &Client,
    Rates { contexts, max_uplink_kbit, max_downlink_kbit }: Rates,
) -> Result<()> {
    let new = NewRates { contexts: contexts.selection(), max_uplink_kbit, max_downlink_kbit };
    report_found(&contexts, &client.post("/v1/modify", &new).await?, "asked for new rates for")
}

pub async fn drain(
    client: &Client,
    DrainOptions { apn: Apn { apn, output }, disconnect }: DrainOptions,
) -> Result<()> {
    let changed: ApnChanged = client.post("/v1/drain", &Drain { apn, disconnect }).await?;
    let (apn, contexts) = (&changed.apn, print::counted(changed.contexts, "context"));
    let fate = if disconnect { "ending" } else { "keeping" };
    report(
        output,
        &changed,
        &format!("APN {apn} takes no new session until `ggsn resume {apn}`; {fate} {contexts}"),
    )
}

pub async fn resume(client: &Client, Apn { apn, output }: Apn) -> Result<()> {
    let changed: ApnChanged = client.post("/v1/resume", &Resume { apn }).await?;
    let apn = &changed.apn;
    ensure!(
        changed.state == ApnState::Open,
        "APN {apn} is retiring; put it back into the config file, and reload"
    );
    report(output, &changed, &format!("APN {apn} is open"))
}

pub async fn reload(client: &Client, output: Output) -> Result<()> {
    let reloaded: Reloaded = match client.post("/v1/reload", &()).await {
        Err(error) if error.is::<Refused>() => Err(error).context("nothing has changed")?,
        other => other?,
    };
    let Reloaded { config_file, added, changed, removed, general_changed, warnings } = &reloaded;
    let apns = [("added", added), ("changed", changed), ("removed", removed)];
    let apns = apns
        .into_iter()
        .flat_map(|(verb, names)| names.iter().map(move |name| format!("{verb} APN {name}")));
    let changes: Vec<_> =
        apns.chain(general_changed.then(|| "changed settings outside the APNs".into())).collect();
    let summary = if changes.is_empty() { "nothing is new".into() } else { print::list(changes) };
    let warnings: String = warnings.iter().map(|warning| format!("\nwarning: {warning}")).collect();
    report(output, &reloaded, &format!("reloaded {}: {summary}{warnings}", config_file.display()))
}
