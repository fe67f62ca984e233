//! The routing rules that keep a domain's packets in its table.

use std::{collections::HashSet, io, net::IpAddr};

use ggsn_common::ids::Family;
use ggsn_config::Table;
use ipnet::IpNet;
use rtnetlink::{
    packet_core::{NLM_F_CREATE, NLM_F_EXCL},
    packet_route::{
        AddressFamily, RouteNetlinkMessage as Message,
        rule::{RuleAction, RuleAttribute, RuleMessage},
    },
};

use crate::host::{GATEWAY_PROTOCOL, Host, netlink};

/// The priority of the first rule. Rules by source come last, since a device or a mark is more
/// specific.
const FIRST_PRIORITY: u32 = 152;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Selector {
    /// The ingress device. XDP's FIB look-ups match this.
    Device(String),
    /// The host's answers to the domain's packets, and its ICMP errors about them, have their mark.
    Mark,
    /// What the host sends from an address of its own.
    Source(IpAddr),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    pub table: Table,
    pub family: Family,
    pub selector: Selector,
    /// An unreachable rule. It follows the table's look-up rule, so that a packet without a route
    /// there does not fall through to other tables.
    pub is_unreachable: bool,
}

impl Rule {
    fn message(&self) -> RuleMessage {
        let mut message = RuleMessage::default();
        message.header.family =
            if self.family == Family::V4 { AddressFamily::Inet } else { AddressFamily::Inet6 };
        message.header.action =
            if self.is_unreachable { RuleAction::Unreachable } else { RuleAction::ToTable };
        let priority = FIRST_PRIORITY
            + 2 * u32::from(matches!(self.selector, Selector::Source(_)))
            + u32::from(self.is_unreachable);
        message.attributes = vec![
            RuleAttribute::Priority(priority),
            RuleAttribute::Table(self.table.0),
            RuleAttribute::Protocol(GATEWAY_PROTOCOL),
        ];
        match &self.selector {
            Selector::Device(name) => message.attributes.push(RuleAttribute::Iifname(name.clone())),
            Selector::Mark => message.attributes.push(RuleAttribute::FwMark(self.table.0)),
            &Selector::Source(address) => {
                message.header.src_len = IpNet::from(address).prefix_len();
                message
                    .attributes
                    .extend([RuleAttribute::Source(address), RuleAttribute::Iifname("lo".into())]);
            }
        }
        message
    }

    /// Parses a rule. Returns `None` unless a gateway has added it.
    fn read(family: Family, message: RuleMessage) -> Option<Self> {
        let (mut table, mut device, mut source, mut is_added_by_gateway) =
            (None, None, None, false);
        for attribute in message.attributes {
            match attribute {
                RuleAttribute::Table(number) => table = Some(Table(number)),
                RuleAttribute::Iifname(name) => device = Some(Selector::Device(name)),
                RuleAttribute::Source(address) => source = Some(Selector::Source(address)),
                RuleAttribute::Protocol(protocol) => {
                    is_added_by_gateway = protocol == GATEWAY_PROTOCOL
                }
                _ => {}
            }
        }
        let (selector, is_unreachable) = (
            source.or(device).unwrap_or(Selector::Mark),
            message.header.action != RuleAction::ToTable,
        );
        Some(Self {
            table: table.filter(|_| is_added_by_gateway)?,
            family,
            selector,
            is_unreachable,
        })
    }
}

impl Host {
    /// The rules that any gateway has added.
    pub(super) async fn rules(&self) -> io::Result<HashSet<Rule>> {
        let mut all = HashSet::new();
        for (family, code) in
            [(Family::V4, AddressFamily::Inet), (Family::V6, AddressFamily::Inet6)]
        {
            let mut request = RuleMessage::default();
            request.header.family = code;
            let read = move |message| match message {
                Message::NewRule(rule) => Rule::read(family, rule),
                _ => None,
            };
            all.extend(netlink::collect(Message::GetRule(request), read).await?);
        }
        Ok(all)
    }

    pub(super) async fn add_rule(&self, rule: &Rule) -> io::Result<()> {
        match self.request(Message::NewRule(rule.message()), NLM_F_CREATE | NLM_F_EXCL).await {
            Err(error)
                if rule.family == Family::V6
                    && is_absent(&error)
                    && !std::path::Path::new("/proc/sys/net/ipv6").exists() =>
            {
                Ok(())
            }
            added => added,
        }
    }

    pub(super) async fn delete_rule(&self, rule: &Rule) -> io::Result<()> {
        self.request(Message::DelRule(rule.message()), 0).await
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(nix::libc::EAFNOSUPPORT | nix::libc::EOPNOTSUPP))
}
