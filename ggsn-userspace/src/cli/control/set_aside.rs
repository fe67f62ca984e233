//! `ggsn set-aside`, `ggsn resend` and `ggsn discard`.

use std::io::{self, Write};

use anyhow::{Result, ensure};
use clap::{ArgGroup, Args};

use super::change::report;
use crate::{
    cli::{
        arguments::Output,
        print::{self, or_dash},
    },
    manage::{
        client::Client,
        model::{Discard, Recalled, RecordPage, RecordSearch, Resend},
    },
};

#[derive(Args)]
pub struct ListOptions {
    /// Only this APN's
    #[arg(long)]
    apn: Option<String>,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
#[command(group = ArgGroup::new("which").required(true))]
pub struct ResendOptions {
    /// All that are set aside
    #[arg(long, group = "which")]
    all: bool,
    /// This APN's
    #[arg(long, group = "which")]
    apn: Option<String>,
    /// One record, by its number in `ggsn set-aside`
    #[arg(long, group = "which")]
    id: Option<u64>,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct DiscardOptions {
    /// The record's number in `ggsn set-aside`
    #[arg(long)]
    id: u64,
    #[command(flatten)]
    output: Output,
}

pub async fn list(client: &Client, ListOptions { apn, output }: ListOptions) -> Result<()> {
    let (mut all, mut next, mut out) = (Vec::new(), Some(0), io::stdout());
    while let Some(from) = next {
        let page: RecordPage =
            client.get("/v1/set-aside", &RecordSearch { from, apn: apn.clone() }).await?;
        next = page.next;
        match output.json {
            true => page.records.iter().try_for_each(|row| print::json(&mut out, row))?,
            false => all.extend(page.records),
        }
    }
    if all.is_empty() && !output.json {
        return Ok(writeln!(out, "no record is set aside")?);
    }
    let rows = all.into_iter().map(|row| {
        [
            row.id.to_string(),
            format!("{:.0}", row.time),
            row.apn,
            or_dash(row.imsi),
            row.status,
            row.uplink_octets.to_string(),
            row.downlink_octets.to_string(),
            row.reason,
        ]
    });
    match output.json {
        true => Ok(()),
        false => Ok(print::table(
            &mut out,
            ["ID", "TIME", "APN", "IMSI", "RECORD", "UPLINK", "DOWNLINK", "REASON"],
            rows,
        )?),
    }
}

const NOT_FOUND: &str = "no such record is set aside; `ggsn set-aside` lists them";

pub async fn resend(
    client: &Client,
    ResendOptions { apn, id, output, .. }: ResendOptions,
) -> Result<()> {
    let recalled: Recalled = client.post("/v1/resend", &Resend { id, apn }).await?;
    let Recalled { records, superseded, without_server } = recalled;
    ensure!(id.is_none() || records + without_server > 0, NOT_FOUND);
    let counted = |count| print::counted(count, "record");
    let mut text = format!("sending {} again", counted(records));
    if superseded > 0 {
        text += &format!(
            "\ndeleted {}: the Stop was already sent, with all the counts",
            counted(superseded)
        );
    }
    if without_server > 0 {
        text +=
            &format!("\nkept {}: the APN has no accounting server now", counted(without_server));
    }
    report(output, &recalled, &text)
}

pub async fn discard(client: &Client, DiscardOptions { id, output }: DiscardOptions) -> Result<()> {
    let recalled: Recalled = client.post("/v1/discard", &Discard { id }).await?;
    ensure!(recalled.records > 0, NOT_FOUND);
    report(output, &recalled, &format!("deleted record {id}"))
}
