//! `ggsn init`.

use std::{
    fs,
    io::{self, Write},
    net::{IpAddr, Ipv4Addr},
    path::Path,
};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use ggsn_config::{Config, is_routable, overlap};
use ggsn_dataplane::Interface;
use ipnet::IpNet;

use super::{
    config_file::{self, array, one_or_array, quoted},
    host_network::{HostNetwork, is_kind, names},
};
use crate::cli::print;

#[derive(Args)]
pub struct Options {
    /// An interface toward the SGSNs; may be repeated [default: one with an address, other than Gi if there is one]
    #[arg(long, value_name = "INTERFACE")]
    gn: Vec<String>,
    /// An interface toward the internet; may be repeated [default: those of the default route]
    #[arg(long, value_name = "INTERFACE")]
    gi: Vec<String>,
    /// The address for GTP [default: the first of Gn]
    #[arg(long)]
    address: Option<IpAddr>,
    /// The APN, which also takes the requests for any other
    #[arg(long, default_value = "internet")]
    apn: String,
    /// An IPv4 or IPv6 prefix for the subscribers; may be repeated [default: a /16 that this host has no route for]
    #[arg(long, value_name = "PREFIX")]
    pool: Vec<IpNet>,
    /// Print the config, and write no file
    #[arg(long)]
    stdout: bool,
    /// Replace the config file if it exists
    #[arg(long, conflicts_with = "stdout")]
    force: bool,
}

/// Gn and Gi. Neither is empty.
fn choose<'h>(host: &'h HostNetwork, options: &Options) -> Result<[Vec<&'h Interface>; 2]> {
    let named = |names: &[String]| -> Result<Vec<_>> {
        names.iter().map(|name| host.named(name)).collect()
    };
    let (mut gn, mut gi) = (named(&options.gn)?, named(&options.gi)?);
    if gi.is_empty() {
        gi = host.toward_internet();
    }
    if let Some(address) = options.address.filter(|_| gn.is_empty()) {
        gn = host.toward_sgsns(address, &names(&gi))?;
    }
    if gn.is_empty() {
        gn = beside(host, &gi);
    }
    ensure!(!gn.is_empty(), "no interface is up and has an address; name one with --gn");
    if gi.is_empty() {
        gi = beside(host, &gn);
    }
    Ok([gn, gi])
}

/// The first uplink with an address that is not `taken`. Without one, Gn and Gi share `taken`.
fn beside<'h>(host: &'h HostNetwork, taken: &[&'h Interface]) -> Vec<&'h Interface> {
    let other = host.uplinks().into_iter().find(|one| {
        host.address_of(one).is_some()
            && taken.iter().all(|taken| taken.index != one.index)
            // A bridge is more often that of containers than the way to a backbone.
            && (taken.is_empty() || !is_kind(one, &["bridge"]))
    });
    other.map_or_else(|| taken.to_vec(), |other| vec![other])
}

fn free_pool(host: &HostNetwork) -> Option<IpNet> {
    let private = (45..=254)
        .map(|n| Ipv4Addr::new(10, n, 0, 0))
        .chain((20..=31).map(|n| Ipv4Addr::new(172, n, 0, 0)));
    let mut pools = private
        .chain((64..128).map(|n| Ipv4Addr::new(100, n, 0, 0)))
        .map(|first| IpNet::new_assert(first.into(), 16));
    // A gateway's own route is that of an earlier config.
    let taken = || {
        host.routes
            .iter()
            .filter(|route| route.prefix.prefix_len() > 1 && !route.is_added_by_gateway)
            .map(|route| route.prefix)
    };
    pools.find(|&pool| {
        !taken()
            .chain(host.addresses.iter().map(|&(_, address)| address.into()))
            .any(|other| overlap(other, pool))
    })
}

/// This host's name servers, if subscribers could reach them.
fn name_servers(host: &HostNetwork) -> Vec<IpAddr> {
    let listed = |path| {
        let text = fs::read_to_string(path).unwrap_or_default();
        let servers = text
            .lines()
            .filter_map(|line| line.strip_prefix("nameserver")?.trim().parse::<IpAddr>().ok());
        servers
            .filter(|&server| is_routable(server.into()) && host.having(server).is_none())
            .take(4)
            .collect::<Vec<_>>()
    };
    // systemd-resolved puts itself into the first, and the real ones into the second.
    ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"]
        .into_iter()
        .map(listed)
        .find(|servers| !servers.is_empty())
        .unwrap_or_default()
}

/// Commented out, with `example`, if it has no value.
fn key(name: &str, values: Vec<impl ToString>, example: &str) -> String {
    if values.is_empty() {
        format!("# {name} = {}", array([example]))
    } else {
        format!("{name} = {}", array(values))
    }
}

pub async fn run(path: &Path, options: Options) -> Result<()> {
    let host = HostNetwork::read().await?;
    let [gn, gi] = choose(&host, &options)?;
    let address = options.address.or_else(|| gn.iter().find_map(|one| host.address_of(one)));
    let [gn, gi] = [names(&gn), names(&gi)];
    let address = address.with_context(|| {
        format!("{} has no address; add one, or name one with --address", gn[0])
    })?;
    let pools = match &options.pool[..] {
        [] => vec![
            free_pool(&host)
                .context("this host has routes for all the usual pools; name one with --pool")?,
        ],
        given => given.to_vec(),
    };
    let (ipv4, ipv6): (Vec<IpNet>, _) = pools.iter().partition(|pool| pool.addr().is_ipv4());
    let link = host
        .routes
        .iter()
        .map(|route| route.prefix)
        .filter(|prefix| prefix.prefix_len() > 0 && prefix.contains(&address));
    let servers = name_servers(&host);
    let has_dns = !servers.is_empty();

    let values = [
        ("gn", one_or_array(&gn)),
        ("gi", one_or_array(&gi)),
        ("address", quoted(address)),
        ("peers", array([link.max_by_key(IpNet::prefix_len).unwrap_or(address.into())])),
        (
            "pools",
            [key("ipv4-pool", ipv4, "10.45.0.0/16"), key("ipv6-pool", ipv6, "2001:db8:45::/48")]
                .join("\n"),
        ),
        ("dns", key("dns", servers, "198.51.100.53")),
        ("apn", quoted(&options.apn)),
    ];
    let text =
        values.into_iter().fold(include_str!("init.toml").to_owned(), |text, (name, value)| {
            text.replace(&format!("{{{name}}}"), &value)
        });
    Config::parse(&text, path)
        .map_err(|error| anyhow!("{}: {}", error.key.unwrap_or_default(), error.message))?;
    let mut out = io::stdout();
    if options.stdout {
        return Ok(out.write_all(text.as_bytes())?);
    }
    config_file::save(path, &text, options.force)?;
    writeln!(out, "wrote {}", path.display())?;
    writeln!(
        out,
        "  Gn   {address} on {} (--gn chooses another)\n  Gi   {} (--gi)",
        print::list(&gn),
        print::list(&gi)
    )?;
    writeln!(out, "  APN  {} with {} (--apn, --pool)", options.apn, print::list(&pools))?;
    if !has_dns {
        writeln!(
            out,
            "This host knows no name server that subscribers could reach: set `dns` in the file."
        )?;
    }
    Ok(writeln!(
        out,
        "Next, `ggsn doctor{}` says what the host still needs.",
        config_file::option_for(path)
    )?)
}
