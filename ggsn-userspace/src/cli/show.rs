//! The commands that print: `check`, `status` and `sessions`.

use std::io::{self, BufWriter, Write};

use anyhow::Result;

use crate::{
    config::Config,
    manage::{
        client,
        model::{ContextRow, Page, PoolUse, Status},
    },
};

pub fn config(config: &Config) -> Result<()> {
    let mut out = io::stdout().lock();
    let (gn, gi) = (&config.gn, &config.gi);
    writeln!(out, "ok: Gn is {} on {}, Gi is {}", gn.address, gn.interface, gi.interface)?;
    for apn in &config.apns {
        let prefixes: Vec<_> = apn.prefixes().map(|prefix| prefix.to_string()).collect();
        let default =
            if config.default_apn.as_ref() == Some(&apn.name) { " (default)" } else { "" };
        writeln!(out, "APN {}{default}: {}", apn.name, prefixes.join(", "))?;
    }
    Ok(())
}

pub async fn status(config: &Config, json: bool) -> Result<()> {
    let status: Status = client::get(&config.control_socket, "/v1/status").await?;
    let mut out = io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&status)?)?);
    }
    writeln!(
        out,
        "ggsn {}, datapath {}, restart counter {}, {} of {} contexts",
        status.version,
        status.datapath,
        status.restart_counter,
        status.contexts,
        status.max_contexts
    )?;
    if status.paths_down > 0 {
        writeln!(out, "paths that are down: {} (the log names them)", status.paths_down)?;
    }
    if status.store_fails {
        writeln!(out, "the store cannot be written (the log says why)")?;
    }
    if status.records_filed + status.records_waiting > 0 {
        writeln!(
            out,
            "charging records: {} filed, {} waiting",
            status.records_filed, status.records_waiting
        )?;
    }
    let pool =
        |PoolUse { used, size }| if size == 0 { "-".into() } else { format!("{used} of {size}") };
    let apns = status.apns.iter().map(|apn| {
        let (contexts, mtu) = (apn.contexts.to_string(), apn.mtu.to_string());
        [apn.name.clone(), contexts, pool(apn.ipv4_pool), pool(apn.ipv6_pool), mtu]
    });
    table(&mut out, ["APN", "CONTEXTS", "IPV4 POOL", "IPV6 POOL", "MTU"], apns)?;
    let servers = status.radius.servers.into_iter().map(|row| {
        let events: Vec<_> =
            row.events.iter().map(|event| format!("{} {}", event.count, event.name)).collect();
        [
            row.apn,
            row.role,
            row.address.to_string(),
            if row.up { "up" } else { "down" }.into(),
            events.join(", "),
        ]
    });
    table(&mut out, ["APN", "RADIUS", "SERVER", "STATE", "REQUESTS"], servers)?;
    let spools = status
        .radius
        .spools
        .into_iter()
        .map(|row| [row.apn, row.role, row.waiting.to_string(), row.dropped.to_string()]);
    table(&mut out, ["APN", "SPOOL", "WAITING", "DROPPED"], spools)?;
    let packets = status.packets.into_iter().filter(|row| row.count > 0);
    let packets = packets.map(|row| [row.path, row.action, row.reason, row.count.to_string()]);
    table(&mut out, ["PATH", "ACTION", "REASON", "PACKETS"], packets)?;
    let messages = (status.messages.into_iter()).map(|row| {
        [format!("v{}", row.gtp_version), row.message, row.result, row.count.to_string()]
    });
    table(&mut out, ["GTP", "MESSAGE", "RESULT", "COUNT"], messages)?;
    for (title, rows) in [
        ("LINK EVENT", status.link_events),
        ("CONTEXTS ENDED", status.contexts_ended),
        ("EVENT", status.events),
        ("DISCONNECT OR COA", status.radius.orders),
    ] {
        table(
            &mut out,
            [title, "COUNT"],
            rows.into_iter().map(|row| [row.name, row.count.to_string()]),
        )?;
    }
    Ok(())
}

/// Prints nothing if there are no rows.
fn table<const N: usize>(
    out: &mut impl Write,
    titles: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
    if rows.len() == 1 {
        return Ok(());
    }
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: [_; N] = std::array::from_fn(width);
    writeln!(out)?;
    rows.iter().try_for_each(|row| line(out, row, widths))
}

fn line<const N: usize>(
    out: &mut impl Write,
    cells: &[String; N],
    widths: [usize; N],
) -> io::Result<()> {
    let padded = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
    writeln!(out, "{}", padded.collect::<String>().trim_end())
}

/// The rows are printed as they come, so the columns have fixed widths.
pub async fn sessions(config: &Config, json: bool) -> Result<()> {
    const TITLES: [&str; 9] = [
        "IMSI",
        "NSAPI",
        "APN",
        "IPV4",
        "IPV6",
        "GTP",
        "SGSN",
        "UP PACKETS/OCTETS",
        "DOWN PACKETS/OCTETS",
    ];
    const WIDTHS: [usize; 9] = [15, 5, 12, 15, 22, 3, 15, 17, 0];
    let mut out = BufWriter::new(io::stdout());
    let mut next = Some(0);
    while let Some(from) = next {
        let page: Page =
            client::get(&config.control_socket, &format!("/v1/sessions?from={from}")).await?;
        if from == 0 && !json {
            line(&mut out, &TITLES.map(String::from), WIDTHS)?;
        }
        for row in page.contexts {
            match json {
                true => writeln!(out, "{}", serde_json::to_string(&row)?)?,
                false => line(&mut out, &cells(row), WIDTHS)?,
            }
        }
        next = page.next;
    }
    Ok(out.flush()?)
}

fn cells(row: ContextRow) -> [String; 9] {
    [
        row.imsi,
        row.nsapi.to_string(),
        row.apn,
        row.ipv4.map_or("-".into(), |address| address.to_string()),
        row.ipv6_prefix.unwrap_or("-".into()),
        format!("v{}", row.gtp_version),
        row.sgsn_control_address.to_string(),
        format!("{}/{}", row.uplink.packets, row.uplink.octets),
        format!("{}/{}", row.downlink.packets, row.downlink.octets),
    ]
}
