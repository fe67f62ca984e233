//! A small valid config, for the tests of this crate and of those above it.

use std::path::Path;

use crate::Config;

pub(crate) const MINIMAL: &str = r#"[gn]
interface = "eth0"
address = "192.0.2.1"
[gi]
interface = "eth1"
[[apn]]
name = "internet"
ipv4-pool = ["10.45.0.0/16"]
ipv6-pool = ["2001:db8:45::/48"]
"#;

impl Config {
    /// A gateway with the APN `internet`, which `more` goes on with.
    pub fn example(more: &str) -> Self {
        Self::example_with("", more)
    }

    /// `top` has top-level keys, and after any `[gn]` keys for that table.
    pub fn example_with(top: &str, more: &str) -> Self {
        let (top, gn) = top.split_once("[gn]").unwrap_or((top, ""));
        let minimal = MINIMAL.replace("[gi]", &format!("{gn}\n[gi]"));
        Self::parse(&format!("{top}\n{minimal}{more}"), Path::new("ggsn.toml")).unwrap()
    }
}
