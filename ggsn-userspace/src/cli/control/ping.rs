//! `ggsn ping`.

use std::{
    io::{self, Write},
    net::IpAddr,
    path::Path,
};

use anyhow::Result;
use clap::Args;

use crate::{
    cli::{Reported, arguments::Output, print},
    doctor,
    manage::{
        client::Client,
        model::{Loss, Ping, PingRequest, Place},
    },
};

#[derive(Args)]
pub struct Options {
    /// The APN whose subscriber is to send
    #[arg(long)]
    apn: String,
    /// Send a DNS query, and not an ICMP echo request
    #[arg(long)]
    dns: bool,
    /// An IPv4 or IPv6 address
    address: IpAddr,
    #[command(flatten)]
    output: Output,
}

pub async fn run(
    client: &Client,
    path: &Path,
    Options { apn, dns, address, output }: Options,
) -> Result<()> {
    let request = PingRequest { apn, address, dns };
    let mut ping: Ping = client.post("/v1/ping", &request).await?;
    if let Some(Loss { place: Place::HostOutbound | Place::HostInbound, reason, cure }) =
        &mut ping.lost
        && let Some(chains) = doctor::chains_against(path, &request, ping.source).await
        && !chains.is_empty()
    {
        *reason = format!("{reason}: {}", print::list(chains));
        *cure = "accept the APN's packets there; `ggsn doctor` has the rule".into();
    }
    let mut out = io::stdout();
    if output.json {
        print::json(&mut out, &ping)?
    } else {
        show(&mut out, &ping)?
    }
    if ping.lost.is_some() { Err(Reported.into()) } else { Ok(()) }
}

fn show(
    out: &mut impl Write,
    Ping { source, address, steps, lost, milliseconds }: &Ping,
) -> io::Result<()> {
    writeln!(out, "{source} > {address}")?;
    steps.iter().try_for_each(|step| writeln!(out, "  {}", print::plain(step)))?;
    match lost {
        Some(Loss { reason, cure, .. }) => {
            writeln!(out, "lost: {}\ncure: {}", print::plain(reason), print::plain(cure))
        }
        None => writeln!(out, "answered in {} ms", milliseconds.unwrap_or_default()),
    }
}
