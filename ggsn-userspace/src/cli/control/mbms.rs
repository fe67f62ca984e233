//! `ggsn mbms`.

use std::io::{self, Write};

use anyhow::Result;
use clap::Args;
use ggsn_wire::identity::Imsi;

use crate::{
    cli::{
        arguments::Output,
        print::{self, or_dash},
    },
    manage::{
        client::Client,
        model::{MbmsListing, MbmsSearch},
    },
};

#[derive(Args)]
pub struct Options {
    /// Only what this subscriber has joined
    #[arg(long)]
    imsi: Option<Imsi>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(client: &Client, Options { imsi, output }: Options) -> Result<()> {
    let search = MbmsSearch { imsi: imsi.map(|imsi| imsi.to_string()) };
    let (all, mut out): (MbmsListing, _) = (client.get("/v1/mbms", &search).await?, io::stdout());
    if output.json {
        return Ok(print::json(&mut out, &all)?);
    }
    let bearers = all.bearers.iter().map(|bearer| {
        let session = bearer.session.as_ref();
        [
            bearer.apn.clone(),
            bearer.group.to_string(),
            bearer.service_type.clone(),
            bearer.state.clone(),
            or_dash(bearer.tmgi.as_ref()),
            bearer.ue_contexts.to_string(),
            or_dash(session.map(|own| format!("{} {}", own.delivery, print::list(&own.addresses)))),
            or_dash(
                session
                    .and_then(|own| own.max_kbit)
                    .map(|kbit| print::scaled(f64::from(kbit) * 1e3, "bit/s")),
            ),
            or_dash(session.map(|own| print::scaled(own.downlink.octets as f64, "B"))),
        ]
    });
    match all.bearers.is_empty() {
        true => writeln!(
            out,
            "there is no MBMS bearer{}",
            if imsi.is_some() { " for this subscriber" } else { "" }
        )?,
        false => print::table(
            &mut out,
            ["APN", "GROUP", "TYPE", "STATE", "TMGI", "USERS", "STREAM", "RATE", "SENT"],
            bearers,
        )?,
    }
    let sgsns = all.bearers.iter().flat_map(|bearer| {
        bearer.sgsns.iter().map(|sgsn| {
            let tunnel = sgsn
                .user_address
                .zip(sgsn.teid)
                .map(|(address, teid)| format!("{address}, TEID {teid:#010x}"));
            [
                bearer.apn.clone(),
                bearer.group.to_string(),
                sgsn.address.to_string(),
                sgsn.state.clone(),
                or_dash(tunnel),
            ]
        })
    });
    print::section(&mut out, ["APN", "GROUP", "SGSN", "STATE", "TUNNEL"], sgsns)?;
    let contexts = all.ue_contexts.into_iter().map(|own| {
        [
            own.imsi,
            own.nsapi.to_string(),
            own.apn,
            own.group.to_string(),
            own.sgsn.to_string(),
            or_dash(own.routeing_area),
        ]
    });
    print::section(&mut out, ["IMSI", "NSAPI", "APN", "GROUP", "SGSN", "ROUTEING AREA"], contexts)?;
    let joins =
        all.joins.into_iter().map(|join| [join.imsi, join.apn, join.group.to_string(), join.state]);
    print::section(&mut out, ["IMSI", "APN", "GROUP", "JOIN"], joins)?;
    if all.omitted > 0 {
        writeln!(out, "and {} more; --imsi shows one subscriber's", all.omitted)?;
    }
    Ok(())
}
