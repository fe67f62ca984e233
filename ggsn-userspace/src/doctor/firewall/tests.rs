//! What the lab's nft and kernel cannot show. The rest is tested against them, end to end.

use etherparse::IpNumber;
use serde_json::{Value, json};

use super::*;

/// A forward chain with the policy `drop` and one rule, in a table with `flags`.
fn ruleset(flags: Value, statements: Value) -> Vec<Table> {
    let objects = json!({ "nftables": [
        { "table": { "family": "inet", "name": "t", "flags": flags } },
        { "chain": { "family": "inet", "table": "t", "name": "c", "type": "filter", "hook": "forward", "prio": 0, "policy": "drop" } },
        { "rule": { "family": "inet", "table": "t", "chain": "c", "handle": 2, "expr": statements } },
    ]});
    nft::parse(&objects.to_string()).unwrap()
}

/// The first chain that may drop a ping.
fn first_drop(tables: &[Table]) -> Option<DroppingChain<'_>> {
    let [source, destination] = ["10.45.0.2/32", "192.0.2.9/32"].map(|text| text.parse().unwrap());
    let flow = Flow { source, destination, protocol: IpNumber::ICMP, port: None };
    traversal::forward(tables, Packet::new(flow, "internet", "gi")).drops.first().copied()
}

fn is_certain(tables: &[Table]) -> Option<bool> {
    first_drop(tables).map(|drop| drop.is_certain)
}

#[test]
fn a_dormant_table_drops_nothing_and_a_garbled_flag_leaves_it_open() {
    for (flags, expected) in
        [(json!(null), Some(true)), (json!(["dormant"]), None), (json!("d"), Some(false))]
    {
        assert_eq!(is_certain(&ruleset(flags.clone(), json!([]))), expected, "{flags}");
    }
}

#[test]
fn what_is_not_understood_is_never_certain() {
    let accept = json!({ "accept": null });
    for statements in [
        json!([{ "xt": { "type": "match", "name": "conntrack" } }, accept]),
        json!([{ "xt": null }]),
        json!([{ "queue": { "num": 1 } }]),
        json!(["a statement that nft prints as text"]),
        json!([{ "jump": { "target": "unlisted" } }]),
        json!([{ "vmap": { "key": { "meta": { "key": "iifname" } }, "data": "@unlisted" } }]),
        json!([{ "match": 7 }, accept]),
    ] {
        assert_eq!(
            is_certain(&ruleset(json!(null), statements.clone())),
            Some(false),
            "{statements}"
        );
    }
}

#[test]
fn a_ping_is_an_echo_request_and_its_reply_is_not() {
    let left = json!({ "payload": { "protocol": "icmp", "field": "type" } });
    let rule = json!([{ "match": { "op": "==", "left": left, "right": "echo-request" } }, { "accept": null }]);
    let tables = ruleset(json!(null), rule);
    assert_eq!(first_drop(&tables).map(|drop| drop.direction), Some(packet::Direction::Reply));
}

#[test]
fn a_cure_is_quoted_for_the_shell_and_has_no_command_for_a_table_with_an_owner() {
    let remedy = |flags| {
        let tables = ruleset(flags, json!([]));
        let DroppingChain { chain, position, .. } = first_drop(&tables).unwrap();
        remedy::adding(
            &[NewRule { input: Some("a'b".into()), ..NewRule::default() }],
            chain,
            position,
        )
    };
    assert!(remedy(json!(null)).contains(r#"`nft 'add rule inet t c iifname "a'\''b" accept'`"#));
    assert!(
        remedy(json!(["owner", "persist"])).starts_with("have the program that owns the table")
    );
}
