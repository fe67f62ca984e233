//! Diameter nodes that are not ours: a server on python-diameter, and freediameterd.

use std::{
    cell::RefCell,
    fs,
    io::{BufRead, BufReader, Write},
    net::Ipv4Addr,
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::{
    TIMEOUT,
    gateway::Gateway,
    lab::{GI, Lab, SERVER},
    process::Process,
    python,
    tap::{Capture, Tap},
    wait_until,
};

/// A second address of the net's host.
pub const SPARE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 3);

/// A message's AVPs by their names, as `peers/diameter_server.py` has them.
#[derive(Debug)]
pub struct Avps(pub Value);

impl Avps {
    #[track_caller]
    pub fn assert_has(&self, expected: Value) -> &Self {
        for (name, value) in expected.as_object().into_iter().flatten() {
            assert_eq!(&self.0[name], value, "{name} in {:#}", self.0);
        }
        self
    }

    pub fn session(&self) -> &Value {
        &self.0["Session-Id"]
    }
}

/// It answers every request with success, until it is told otherwise.
pub struct Server {
    pub process: Process,
    channel: RefCell<BufReader<UnixStream>>,
    unread: RefCell<Vec<Value>>,
}

impl Server {
    /// As the manual has it.
    pub fn start(lab: &Lab) -> Result<Self> {
        Self::start_at(lab, "aaa.example.net", SERVER)
    }

    /// Like freeDiameter's `app_acct`, it offers accounting and nothing else.
    pub fn for_accounting(lab: &Lab) -> Result<Self> {
        Self::offering(lab, "aaa.example.net", SERVER, "3")
    }

    /// It offers Gmb and nothing else.
    pub fn as_bmsc(lab: &Lab) -> Result<Self> {
        Self::offering(lab, "bmsc.example.net", SERVER, "16777223")
    }

    pub fn start_at(lab: &Lab, host: &str, address: Ipv4Addr) -> Result<Self> {
        Self::offering(lab, host, address, "1,3,16777238")
    }

    fn offering(lab: &Lab, host: &str, address: Ipv4Addr, applications: &str) -> Result<Self> {
        lab.net.run(&format!("ip address replace {address}/24 dev eth0"))?;
        let (own, its) = UnixStream::pair()?;
        own.set_read_timeout(Some(TIMEOUT))?;
        let mut command = python::command(&lab.net, "diameter_server.py");
        command.args([host, &address.to_string(), applications]);
        command.args(["ggsn.example.net", "relay.example.net"]);
        let process = Process::spawn(command.stdin(OwnedFd::from(its)))?;
        drop(command);
        let server =
            Self { process, channel: BufReader::new(own).into(), unread: RefCell::default() };
        server.take("ready").context("see `cargo xtask setup`")?;
        Ok(server)
    }

    fn take(&self, name: &str) -> Result<Avps> {
        let mut unread = self.unread.borrow_mut();
        loop {
            if let Some(mut found) = unread.extract_if(.., |line| line["name"] == name).next() {
                return Ok(Avps(found["avps"].take()));
            }
            let mut line = String::new();
            let read = self.channel.borrow_mut().read_line(&mut line);
            ensure!(read.is_ok_and(|len| len > 0), "no {name} has come");
            unread.push(serde_json::from_str(&line)?);
        }
    }

    fn instruct(&self, instruction: &Value) -> Result<Avps> {
        writeln!(self.channel.borrow_mut().get_mut(), "{instruction}")?;
        self.take("done")
    }

    /// The next "AAR", "ACR", "STR", "CCR-I", "CCR-U" or "CCR-T". The library has to miss nothing in it.
    pub fn expect(&self, name: &str) -> Result<Avps> {
        let request = self.take(name)?;
        request.assert_has(json!({ "missing": [] }));
        Ok(request)
    }

    /// How many requests of that name have come and are not taken.
    pub fn count(&self, name: &str) -> Result<usize> {
        self.answer("nothing", Value::Null)?;
        Ok(self.unread.borrow().iter().filter(|line| line["name"] == name).count())
    }

    /// From now on. Null is silence.
    pub fn answer(&self, name: &str, avps: Value) -> Result<()> {
        self.instruct(&json!({ "answer": name, "avps": avps })).map(drop)
    }

    /// Whether it refuses a CCR that lacks the APN, or whose first Subscription-Id is not the IMSI. It does at first.
    pub fn set_strict(&self, is_strict: bool) -> Result<()> {
        self.instruct(&json!({ "strict": is_strict })).map(drop)
    }

    /// Sends an "ASR" or an "RAR" in the session of `earlier`, and returns the answer.
    pub fn ask(&self, name: &str, earlier: &Avps, mut avps: Value) -> Result<Avps> {
        avps["Session-Id"] = earlier.session().clone();
        self.instruct(&json!({ "ask": name, "avps": avps }))
    }
}

impl Drop for Server {
    /// The test harness shows this only for a test that failed.
    fn drop(&mut self) {
        eprintln!(
            "{}{:#?}",
            self.process.output(),
            self.unread.borrow().iter().map(|line| &line["name"]).collect::<Vec<_>>()
        );
    }
}

/// Writes `ca.pem`, and for each name `NAME.pem` and `NAME.key`.
pub fn certify(lab: &Lab, directory: &Path, names: &[&str]) -> Result<()> {
    fs::create_dir_all(directory)?;
    let (at, new) = (
        directory.display(),
        "openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256",
    );
    lab.net.run(&format!("{new} -subj /CN=ca -keyout {at}/ca.key -out {at}/ca.pem"))?;
    for name in names {
        lab.net.run(&format!(
            "{new} -subj /CN={name} -keyout {at}/{name}.key -out {at}/{name}.pem -CA {at}/ca.pem -CAkey {at}/ca.key \
             -addext subjectAltName=DNS:{name} -addext basicConstraints=CA:FALSE"
        ))?;
    }
    Ok(())
}

/// freediameterd as `relay.example.net`, with TCP on port 3868 and TLS on 5868. Its files are in the lab's
/// directory `tls`. Behind it may be `aaa.example.net`, at [`SPARE`].
pub struct FreeDiameter(pub Process);

impl FreeDiameter {
    pub fn start(lab: &Lab, has_server: bool, has_tls: bool) -> Result<Self> {
        let directory = lab.directory().join("tls");
        if !directory.exists() {
            certify(lab, &directory, &["relay.example.net", "ggsn.example.net"])?;
            // It looks up whoever connects, and the lab has no DNS.
            fs::write(directory.join("hosts"), format!("{GI} ggsn.example.net\n"))?;
            lab.net.run(&format!("mount --bind {}/hosts /etc/hosts", directory.display()))?;
        }
        let (at, plain) = (directory.display(), if has_tls { "" } else { "ALLOW_IPSEC " });
        fs::write(directory.join("peers"), format!("{plain}ggsn.example.net\n"))?;
        let mut config = format!(
            r#"Identity = "relay.example.net"; Realm = "example.net"; ListenOn = "{SERVER}";
            Port = 3868; SecPort = 5868; No_SCTP; No_IPv6; TLS_DH_Bits = 1024;
            TLS_Cred = "{at}/relay.example.net.pem", "{at}/relay.example.net.key"; TLS_CA = "{at}/ca.pem";
            LoadExtension = "acl_wl.fdx" : "{at}/peers";"#
        );
        if has_server {
            config += &format!(
                r#"ConnectPeer = "aaa.example.net" {{ ConnectTo = "{SPARE}"; No_TLS; }};"#
            );
        }
        fs::write(directory.join("config"), config)?;
        let mut process = Process::spawn(
            lab.net.command("freeDiameterd").arg("-c").arg(directory.join("config")),
        )?;
        process.wait_for_output(if has_server { "'STATE_OPEN'" } else { "daemon initialized" })?;
        Ok(Self(process))
    }
}

impl Drop for FreeDiameter {
    /// The test harness shows this only for a test that failed.
    fn drop(&mut self) {
        eprintln!("{}", self.0.output());
    }
}

/// Waits until the gateway's peer with that number is in `state`, and returns its row.
pub fn wait_for_peer(gateway: &Gateway, number: usize, state: &str) -> Result<Value> {
    let mut row = Value::Null;
    let waited = wait_until(&format!("the peer to be {state}"), || {
        row = gateway.status()?["diameter"]["peers"][number].take();
        Ok(row["state"] == state)
    });
    waited.with_context(|| row.to_string()).map(|()| row)
}

/// The command codes of what the gateway has sent, with "A" after an answer's, once tshark has found no fault in any.
pub fn checked_commands(gi: &Tap) -> Result<Vec<String>> {
    let capture = Capture::new(&gi.drain()?)?;
    let wrong =
        "diameter && (_ws.malformed || (_ws.expert.severity >= warning && !tcp.checksum.ffff))";
    let complaints = capture.fields(wrong, &["_ws.col.Info", "_ws.expert.message"])?;
    ensure!(complaints.is_empty(), "tshark complains:\n{}", complaints.join("\n"));
    let mut all = Vec::new();
    for line in capture.fields("diameter", &["diameter.cmd.code", "diameter.flags.request"])? {
        let (codes, flags) = line.split_once('|').context("no fields")?;
        let messages = codes.split(',').zip(flags.split(','));
        all.extend(messages.map(|(code, flag)| {
            format!("{code}{}", if matches!(flag, "1" | "True") { "" } else { "A" })
        }));
    }
    all.sort();
    all.dedup();
    Ok(all)
}
