//! Reads the config file of osmo-ggsn.

use ipnet::IpNet;

use super::settings::{Apn, Ggsn, NO_KERNEL_GTP, NO_SCRIPT, OWN_STATE_DIR, Remark, UNKNOWN};

/// `Err` is why the command is not carried over.
type Taken = Result<(), &'static str>;

fn value<T: std::str::FromStr>(word: &str) -> Result<T, &'static str> {
    word.parse().map_err(|_| "its value cannot be read")
}

/// Why a section outside the `ggsn` nodes has no counterpart.
fn general(first_word: &str) -> Option<&'static str> {
    Some(match first_word {
        "log" => "the log goes to standard error; see --log-level and --log-format of `ggsn run`",
        "stats" => "there are metrics for Prometheus instead; see [metrics]",
        "line" | "ctrl" | "hostname" | "password" | "enable" | "banner" | "service" => {
            "there is no VTY and no CTRL port; the commands of `ggsn` use the control socket"
        }
        "cpu-sched" => "set that in the systemd unit",
        _ => return None,
    })
}

/// Returns the instances, and the remarks on all else.
pub fn parse(text: &str) -> (Vec<Ggsn>, Vec<Remark>) {
    let (mut instances, mut remarks, mut is_inside) = (Vec::<Ggsn>::new(), Vec::new(), false);
    for (line, text) in (1..).zip(text.lines()) {
        let words: Vec<_> = text.split_whitespace().collect();
        // No more of a line is repeated than is needed to find it: it may have a password.
        let remark = |words: &[&str], reason| Remark::new(line, words.join(" "), reason);
        match (&words[..], instances.last_mut().filter(|_| is_inside)) {
            ([] | ["end" | "exit"], _) => {}
            ([first, ..], _) if first.starts_with(['!', '#']) => {}
            (["ggsn", name], _) => {
                instances.push(Ggsn { name: (*name).into(), ..Ggsn::default() });
                is_inside = true;
            }
            ([first, ..], _)
                if let Some(reason) =
                    general(first).filter(|_| is_inside || !text.starts_with([' ', '\t'])) =>
            {
                remarks.push(remark(&words[..1], reason));
                is_inside = false;
            }
            (_, Some(ggsn)) => {
                if let Err(reason) = ggsn.take(line, &words) {
                    ggsn.remarks.push(remark(&words, reason));
                }
            }
            // A line of a section that has its remark.
            _ if text.starts_with([' ', '\t']) && !remarks.is_empty() => {}
            _ => remarks.push(remark(&words[..1], UNKNOWN)),
        }
    }
    (instances, remarks)
}

impl Ggsn {
    fn take(&mut self, line: usize, words: &[&str]) -> Taken {
        match *words {
            ["gtp", "bind-ip", address] => self.bind = Some(value(address)?),
            ["gtp", "control-ip", address] => self.control = Some(value(address)?),
            ["gtp", "user-ip", address] => self.user = Some(value(address)?),
            ["gtp", "state-dir", _] => return Err(OWN_STATE_DIR),
            ["echo-interval", seconds] => self.echo_interval = Some(value(seconds)?),
            ["no", "echo-interval"] => self.echo_interval = Some(0),
            ["default-apn", name] => self.default_apn = Some((line, name.into())),
            ["no", "default-apn"] => self.default_apn = None,
            ["no", "shutdown", "ggsn"] => {}
            ["shutdown", "ggsn"] => return Err("the gateway runs whenever it is started"),
            ["no", "apn", name] => self.apns.retain(|apn| apn.name != name),
            ["apn", name] => {
                // To name one again goes on with it.
                let known = self
                    .apns
                    .iter()
                    .position(|apn| apn.name == name)
                    .map(|index| self.apns.remove(index));
                self.apns.push(known.unwrap_or_else(|| Apn {
                    line,
                    name: name.into(),
                    ..Apn::default()
                }));
            }
            ["description", ..] | ["no", "description"] if self.apns.is_empty() => {}
            _ => return self.apns.last_mut().ok_or(UNKNOWN)?.take(line, words),
        }
        Ok(())
    }
}

impl Apn {
    fn take(&mut self, line: usize, words: &[&str]) -> Taken {
        let family =
            &mut self.families[usize::from(words.iter().take(2).any(|&word| word == "ipv6"))];
        match *words {
            ["description", ref text @ ..] => self.description = Some(text.join(" ")),
            ["no", "description"] => self.description = None,
            ["shutdown"] => self.is_shut_down = Some(true),
            ["no", "shutdown"] => self.is_shut_down = Some(false),
            ["type-support", kind @ ("v4" | "v6" | "v4v6")] => self.types.push(kind.into()),
            ["no", "type-support", kind] => self.types.retain(|listed| listed != kind),
            ["tun-device", name] => self.device = Some((line, name.into())),
            ["mtu", "default", ..] => self.mtu = None,
            ["mtu", octets, ..] => self.mtu = Some(value(octets)?),
            ["ip" | "ipv6", "prefix", "dynamic", prefix] => {
                family.dynamic = Some(value::<IpNet>(prefix)?.trunc())
            }
            ["ip" | "ipv6", "prefix", "static", prefix] => {
                family.fixed = Some(value::<IpNet>(prefix)?.trunc())
            }
            ["ip" | "ipv6", "dns", place, address] => {
                _ = family.dns.insert(value(place)?, value(address)?);
            }
            ["no", "ip" | "ipv6", "dns", place] => _ = family.dns.remove(&value(place)?),
            ["ip" | "ipv6", "ifconfig", address] => {
                family.gateway = Some(value::<IpNet>(address)?.addr())
            }
            ["no", "ip" | "ipv6", "ifconfig"] => family.gateway = None,
            ["gtpu-mode", "tun"]
            | ["no", "ipup-script" | "ipdown-script"]
            | ["no", "ipv6", "link-local"] => {}
            ["no", "g-pdu", "tx-sequence-numbers"] => {}
            ["gtpu-mode", _] => return Err(NO_KERNEL_GTP),
            ["ipup-script" | "ipdown-script", _] => return Err(NO_SCRIPT),
            ["ipv6", "link-local", _] => {
                return Err("the gateway has a link-local address of its own on each tunnel");
            }
            ["g-pdu", "tx-sequence-numbers"] => {
                return Err("GTPv1 G-PDUs are numbered only with reordering-required = true");
            }
            _ => return Err(UNKNOWN),
        }
        Ok(())
    }
}
