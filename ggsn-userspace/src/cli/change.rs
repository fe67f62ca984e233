//! The commands that change live contexts: `disconnect` and `modify`.

use std::{
    io::{self, Write},
    num::NonZeroU32,
};

use anyhow::{Result, ensure};
use clap::{ArgGroup, Args};

use crate::{
    config::Config,
    manage::{
        client,
        model::{Found, NewRates, Selection},
    },
};

#[derive(Args)]
pub struct Contexts {
    /// The subscriber
    #[arg(long)]
    imsi: String,
    /// Only the context with this NSAPI
    #[arg(long)]
    nsapi: Option<u8>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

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

impl Contexts {
    fn selection(&self) -> Selection {
        Selection { imsi: self.imsi.clone(), nsapi: self.nsapi }
    }

    fn report(&self, found: &Found, done: &str) -> Result<()> {
        ensure!(
            found.contexts > 0,
            "{} has no such context; `ggsn sessions` lists them",
            self.imsi
        );
        let plural = if found.contexts == 1 { "" } else { "s" };
        let line = if self.json {
            serde_json::to_string(found)?
        } else {
            format!("{done} {} context{plural}", found.contexts)
        };
        Ok(writeln!(io::stdout(), "{line}")?)
    }
}

pub async fn disconnect(config: &Config, contexts: Contexts) -> Result<()> {
    contexts.report(
        &client::post(&config.control_socket, "/v1/disconnect", &contexts.selection()).await?,
        "ended",
    )
}

pub async fn modify(
    config: &Config,
    Rates { contexts, max_uplink_kbit, max_downlink_kbit }: Rates,
) -> Result<()> {
    let new = NewRates { contexts: contexts.selection(), max_uplink_kbit, max_downlink_kbit };
    contexts.report(
        &client::post(&config.control_socket, "/v1/modify", &new).await?,
        "asked for new rates for",
    )
}
