//! `ggsn ping`.

use std::{
    io::{self, Write},
    net::IpAddr,
};

use anyhow::Result;
use clap::Args;

use super::{Reported, arguments::Output, print};
use crate::manage::{
    client::Client,
    model::{Loss, Ping, PingRequest},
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

pub async fn run(client: &Client, Options { apn, dns, address, output }: Options) -> Result<()> {
    let ping: Ping = client.post("/v1/ping", &PingRequest { apn, address, dns }).await?;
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
