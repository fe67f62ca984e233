//! FreeRADIUS on the net's host, with a config of the lab's own, and `radclient`.

use std::{
    fs,
    io::Write,
    net::{IpAddr, SocketAddr},
    process::Stdio,
};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::{
    lab::{GI, Lab, SERVER},
    process::Process,
    wait_for,
};

pub const SECRET: &str = "the-lab's-secret";
/// Lets everyone in.
pub const ANYONE: &str = "DEFAULT Auth-Type := Accept";

/// Rules that the `users` file cannot express go by the user's name.
const CONFIG: &str = r#"
libdir = /usr/lib/freeradius
pidfile = ${confdir}/pid
max_requests = 65536
log {
    destination = stdout
}
security {
    reject_delay = 0
    status_server = yes
}
thread pool {
    start_servers = 2
    max_servers = 2
    min_spare_servers = 1
    max_spare_servers = 2
    max_queue_size = 65536
}
client ipv4 {
    ipaddr = 0.0.0.0/0
    secret = "@secret"
    require_message_authenticator = yes
}
client lns {
    ipaddr = 127.0.0.1
    secret = "@secret"
    require_message_authenticator = no
}
client ipv6 {
    ipv6addr = ::/0
    secret = "@secret"
    require_message_authenticator = yes
}
modules {
    pap {
    }
    chap {
    }
    always handled {
        rcode = handled
    }
    files {
        filename = ${confdir}/users
    }
    detail asked {
        filename = ${confdir}/asked
    }
    detail accounted {
        filename = ${confdir}/accounted
    }
}
server default {
    listen {
        type = auth
        ipaddr = @address
        port = @auth
        recv_buff = 4194304
    }
    listen {
        type = acct
        ipaddr = @address
        port = @acct
    }
    authorize {
        asked
        if (&User-Name != "unsigned") {
            update reply {
                &Message-Authenticator := 0x00
            }
        }
        if (&User-Name == "challenged") {
            update control {
                &Response-Packet-Type := Access-Challenge
            }
            handled
        }
        if (&User-Name == "twice" && !&State) {
            update reply {
                &State := 0x6f6e6365
            }
            update control {
                &Response-Packet-Type := Access-Challenge
            }
            handled
        }
        chap
        files
        pap
    }
    authenticate {
        Auth-Type PAP {
            pap
        }
        Auth-Type CHAP {
            chap
        }
    }
    accounting {
        accounted
    }
}
"#;

/// A request as FreeRADIUS has decoded it: each attribute's name and value, without quotes.
#[derive(Clone, Debug)]
pub struct Request(pub Vec<(String, String)>);

impl Request {
    pub fn all(&self, name: &str) -> Vec<&str> {
        self.0.iter().filter(|(other, _)| other == name).map(|(_, value)| value.as_str()).collect()
    }

    /// Empty if it is absent.
    pub fn get(&self, name: &str) -> &str {
        self.all(name).first().unwrap_or(&"")
    }

    pub fn status(&self) -> &str {
        self.get("Acct-Status-Type")
    }

    /// Packets and octets, uplink and downlink.
    pub fn volumes(&self) -> Result<[(u64, u64); 2]> {
        let way = |way: &str| {
            let number =
                |what| self.get(&format!("Acct-{way}-{what}")).parse::<u64>().context(what);
            anyhow::Ok((number("Packets")?, number("Gigawords")? << 32 | number("Octets")?))
        };
        Ok([way("Input")?, way("Output")?])
    }

    /// `expected` has a line `Name = value` for each attribute to check. No value means absent.
    #[track_caller]
    pub fn assert_has(&self, expected: &str) {
        for (name, value) in expected.lines().filter_map(|line| line.split_once('=')) {
            assert_eq!(self.get(name.trim()), value.trim(), "{name} in {self:#?}");
        }
    }
}

pub struct FreeRadius {
    pub process: Process,
    directory: TempDir,
}

/// A list of servers for the gateway's config.
pub fn servers(addresses: &[SocketAddr]) -> String {
    let list: Vec<_> = addresses
        .iter()
        .map(|at| format!("{{ address = '{at}', secret = \"{SECRET}\" }}"))
        .collect();
    format!("[{}]", list.join(", "))
}

/// The table that makes an APN use the server of [`FreeRadius::start`]. More keys may follow it.
pub fn settings() -> String {
    let [auth, accounting] = [1812, 1813].map(|port| servers(&[(SERVER, port).into()]));
    format!(
        "[apn.radius]\nauth = {auth}\naccounting = {accounting}\ndisconnect-listen = '{GI}:3799'\n"
    )
}

impl FreeRadius {
    /// `users` is in the form of its `users` file.
    pub fn start(lab: &Lab, users: &str) -> Result<Self> {
        Self::start_at(lab, SERVER.into(), 1812, users)
    }

    /// Accounting has the next port.
    pub fn start_at(lab: &Lab, address: IpAddr, port: u16, users: &str) -> Result<Self> {
        Self::with_config(lab, (address, port), CONFIG, users)
    }

    /// Lets everyone in, with one of `addresses` from a database. `settings` has a module, the line
    /// `# In the server`, and the sections of the server that call it.
    pub fn with_pool(lab: &Lab, settings: &str, addresses: &[&str]) -> Result<Self> {
        const STOCK: &str = "/etc/freeradius/3.0/mods-config";
        let (module, sections) = settings.split_once("# In the server").context("no sections")?;
        let mut schema = fs::read_to_string(format!("{STOCK}/sql/ippool/sqlite/schema.sql"))?;
        schema.extend(addresses.iter().map(|address| {
            format!(
                "INSERT INTO radippool (pool_name, framedipaddress, expiry_time) \
                 VALUES ('internet', '{address}', '2000-01-01');\n"
            )
        }));
        let file = lab.directory().join("pool.sql");
        fs::write(&file, schema)?;
        let sql = format!(
            "modconfdir = {STOCK}
             modules {{
               sql {{
                 driver = rlm_sql_sqlite
                 sqlite {{
                   filename = ${{confdir}}/pool.db
                   bootstrap = {}
                 }}
               }}
               always reject {{
                 rcode = reject
               }}
               {module}",
            file.display()
        );
        let config = CONFIG.replace("modules {", &sql).replace(
            "accounting {\n        accounted\n    }",
            &sections.replace("accounting {", "accounting {\naccounted"),
        );
        Self::with_config(lab, (SERVER.into(), 1812), &config, ANYONE)
    }

    fn with_config(
        lab: &Lab,
        (address, port): (IpAddr, u16),
        config: &str,
        users: &str,
    ) -> Result<Self> {
        let directory = TempDir::new_in(lab.directory())?;
        let config = (config.replace("@secret", SECRET).replace("@address", &address.to_string()))
            .replace("@auth", &port.to_string())
            .replace("@acct", &(port + 1).to_string());
        fs::write(directory.path().join("radiusd.conf"), config)?;
        fs::write(directory.path().join("users"), format!("{users}\n"))?;
        // It creates no file under /dev, where the guest has its directories.
        ["asked", "accounted"]
            .iter()
            .try_for_each(|name| fs::write(directory.path().join(name), ""))?;
        let mut command = lab.net.command("freeradius");
        let mut process =
            Process::spawn(command.args(["-f", "-l", "stdout", "-d"]).arg(directory.path()))?;
        process.wait_for_output("Ready to process requests")?;
        Ok(Self { process, directory })
    }

    fn log(&self, name: &str) -> Vec<Request> {
        let text = fs::read(self.directory.path().join(name)).unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        let attribute = |line: &str| {
            let (name, value) = line.strip_prefix('\t')?.split_once(" = ")?;
            Some((name.into(), value.trim_matches('"').into()))
        };
        // The last may be half written.
        let whole = text.split_inclusive("\n\n").filter(|entry| entry.ends_with("\n\n"));
        whole.map(|entry| Request(entry.lines().filter_map(attribute).collect())).collect()
    }

    /// The Access-Requests so far.
    pub fn asked(&self) -> Vec<Request> {
        self.log("asked")
    }

    /// The Accounting-Requests so far.
    pub fn accounted(&self) -> Vec<Request> {
        self.log("accounted")
    }

    pub fn statuses(&self) -> Vec<String> {
        self.accounted().iter().map(|request| request.status().into()).collect()
    }

    /// Waits until there are `count` Accounting-Requests of `status`, and returns all of them.
    pub fn wait_for(&self, status: &str, count: usize) -> Result<Vec<Request>> {
        wait_for(&format!("{count} of {status}"), || {
            let found: Vec<_> =
                self.accounted().into_iter().filter(|request| request.status() == status).collect();
            Ok((found.len() >= count).then_some(found))
        })
        .with_context(|| self.process.output())
    }
}

/// Sends a `disconnect` or a `coa` from the net's host. Returns the answer that `radclient` has
/// verified, as its kind and any Error-Cause, or nothing.
pub fn radclient(lab: &Lab, kind: &str, secret: &str, attributes: &str) -> Result<String> {
    let mut command = lab.net.command("radclient");
    command.args(["-x", "-r1", "-t1", &format!("{GI}:3799"), kind, secret]);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    writeln!(child.stdin.take().context("no pipe")?, "{attributes}")?;
    let output = child.wait_with_output()?;
    let [text, complaint] =
        [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    anyhow::ensure!(text.contains("Sent "), "radclient: {complaint}");
    let word_after =
        |start| text.split_once(start).and_then(|(_, rest)| rest.split_whitespace().next());
    let words: Vec<_> =
        ["Received ", "Error-Cause = "].into_iter().filter_map(word_after).collect();
    Ok(words.join(" "))
}
