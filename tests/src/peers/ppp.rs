//! A terminal that speaks PPP, and the mobile that carries its frames into a tunnel. The terminals are not
//! ours: pppd, which needs the guest's kernel, and the `ppproto` crate.

use std::{
    fs,
    io::{Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream},
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result, bail, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use ppproto::{
    Config, Phase,
    pppos::{PPPoS, PPPoSAction},
};

use crate::{
    freeradius::{FreeRadius, SECRET},
    gtp::G_PDU,
    lab::{Lab, SERVER},
    namespace::Namespace,
    process::Process,
    sgsn::{self, Context, Sgsn},
};

const FLAG: u8 = 0x7e;
const ESCAPE: u8 = 0x7d;
const ADDRESS_AND_CONTROL: [u8; 2] = [0xff, 3];

/// RFC 1662, for a frame with or without its address and control fields.
fn to_line(frame: &[u8]) -> Vec<u8> {
    let frame =
        [&ADDRESS_AND_CONTROL, frame.strip_prefix(&ADDRESS_AND_CONTROL).unwrap_or(frame)].concat();
    let step = |sum: u16, _| sum >> 1 ^ if sum & 1 == 1 { 0x8408 } else { 0 };
    let sum = frame.iter().fold(0xffff, |sum, &octet| (0..8).fold(sum ^ u16::from(octet), step));
    let escaped = |octet: u8| {
        if octet < 0x20 || [FLAG, ESCAPE].contains(&octet) {
            vec![ESCAPE, octet ^ 0x20]
        } else {
            vec![octet]
        }
    };
    [FLAG]
        .into_iter()
        .chain(frame.into_iter().chain((!sum).to_le_bytes()).flat_map(escaped))
        .chain([FLAG])
        .collect()
}

/// Takes the whole frames out of what has come over the line.
fn from_line(line: &mut Vec<u8>, is_bare: bool) -> Vec<Vec<u8>> {
    let whole: Vec<_> =
        line.drain(..line.iter().rposition(|&octet| octet == FLAG).unwrap_or(0)).collect();
    let unescape = |escaped: &[u8]| {
        let (mut frame, mut octets) = (Vec::new(), escaped.iter());
        while let Some(&octet) = octets.next() {
            frame.push(if octet == ESCAPE { octets.next()? ^ 0x20 } else { octet });
        }
        frame.truncate(frame.len().checked_sub(2)?);
        Some(
            frame.strip_prefix(&ADDRESS_AND_CONTROL).filter(|_| is_bare).unwrap_or(&frame).to_vec(),
        )
    };
    whole.split(|&octet| octet == FLAG).filter_map(unescape).collect()
}

/// The options that `ppproto` would panic on, where it should reject them.
fn too_long(mut options: &[u8]) -> Vec<u8> {
    let mut found = Vec::new();
    while let Some((option, rest)) =
        options.get(1).and_then(|&len| options.split_at_checked(usize::from(len).max(2)))
    {
        found.extend(option.iter().filter(|_| option.len() > 6));
        options = rest;
    }
    found
}

/// `ppproto`: LCP, PAP and IPCP. It runs only while it is called.
pub struct Terminal<'a> {
    ppp: PPPoS<'a>,
    sgsn: &'a Sgsn,
    pub context: Context,
    /// Its frames go without the address and control fields.
    is_bare: bool,
    /// The octets of the frames that it has sent, and received.
    pub octets: [u64; 2],
}

impl<'a> Terminal<'a> {
    pub fn new(
        sgsn: &'a Sgsn,
        context: Context,
        (user, password): (&'a str, &'a str),
        is_bare: bool,
    ) -> Self {
        let mut ppp =
            PPPoS::new(Config { username: user.as_bytes(), password: password.as_bytes() });
        assert!(ppp.open().is_ok());
        Self { ppp, sgsn, context, is_bare, octets: [0; 2] }
    }

    fn send(&mut self, line: &[u8]) -> Result<()> {
        for frame in from_line(&mut line.to_vec(), self.is_bare) {
            self.octets[0] += frame.len() as u64;
            self.sgsn.send_up(&self.context, &frame)?;
        }
        Ok(())
    }

    /// The next frame in its tunnel. Those of others are dropped.
    pub fn next_frame(&mut self) -> Result<Vec<u8>> {
        loop {
            let message = self.sgsn.receive_any(self.context.version)?;
            if (message.kind, message.label) == (G_PDU, self.context.own_data) {
                self.octets[1] += message.payload.len() as u64;
                return Ok(message.payload);
            }
        }
    }

    /// Gives the terminal a frame, or none, and sends its answers. Returns any IP packet.
    fn step(&mut self, frame: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        let (mut received, mut sent) = ([0; 4096], [0; 4096]);
        frame.iter().for_each(|frame| _ = self.ppp.consume(&to_line(frame), &mut received));
        match self.ppp.poll(&mut sent, &mut received) {
            PPPoSAction::Transmit(len) => self.send(&sent[..len]).map(|()| None),
            PPPoSAction::Received(range) => Ok(Some(received[range].into())),
            PPPoSAction::None => Ok(None),
        }
    }

    /// Negotiates until the link is open, and returns its address and its first name server.
    pub fn dial(&mut self) -> Result<(Ipv4Addr, Option<Ipv4Addr>)> {
        self.step(None)?;
        let started = std::time::Instant::now();
        while self.ppp.status().phase != Phase::Open {
            ensure!(
                started.elapsed() < 2 * crate::TIMEOUT,
                "the link is still in {:?}",
                self.ppp.status().phase
            );
            let frame = self.next_frame()?;
            match frame.strip_prefix(&ADDRESS_AND_CONTROL).unwrap_or(&frame) {
                [0xc0, 0x23, 3, ..] => bail!("the password is refused"),
                [0xc0, 0x21, 5, ..] => bail!("the link is terminated"),
                [0xc0, 0x21, 1, id, _, _, options @ ..] if !too_long(options).is_empty() => {
                    let rejected = too_long(options);
                    let head = [0xff, 3, 0xc0, 0x21, 4, *id, 0, 4 + rejected.len() as u8];
                    self.send(&to_line(&[&head, &rejected[..]].concat())).map(|()| None)?
                }
                _ => self.step(Some(&frame))?,
            };
        }
        let given = self.ppp.status().ipv4.context("no IPCP")?;
        self.context.ipv4 = given.address;
        Ok((given.address.context("no address")?, given.dns_servers[0]))
    }

    /// Pings `to` with `len` octets, and checks that the reply comes in the form of the request.
    pub fn ping(&mut self, to: Ipv4Addr, len: usize) -> Result<()> {
        let mut line = [0; 4096];
        let request = crate::packet::ip(self.context.v4(), to).ping(len);
        let written = self.ppp.send(&request, &mut line).ok().context("too long")?;
        self.send(&line[..written])?;
        loop {
            let frame = self.next_frame()?;
            if let Some(reply) = self.step(Some(&frame))? {
                ensure!(
                    crate::packet::icmp_type(&reply) == Some(0) && reply.len() == len,
                    "{reply:02x?} is not the reply"
                );
                ensure!(
                    frame.starts_with(&ADDRESS_AND_CONTROL) != self.is_bare,
                    "{frame:02x?} is of the other form"
                );
                return Ok(());
            }
        }
    }
}

/// pppd, on a host of its own. While it lives, it takes all that comes down to the SGSN.
pub struct Pppd {
    pub host: Namespace,
    pub process: Process,
    /// How many of LCP's Echo-Requests it has answered, which it does not log.
    pub echoes: Arc<AtomicUsize>,
    modem: Option<thread::JoinHandle<Result<()>>>,
}

impl Pppd {
    pub fn start(sgsn: &Sgsn, context: &Context, options: &str, is_bare: bool) -> Result<Self> {
        let host = Namespace::new()?;
        host.script(
            "mount -t tmpfs run /run \n mount -t tmpfs scripts /etc/ppp \n touch /etc/ppp/options",
        )?;
        let listener = host.enter(|| Ok(TcpListener::bind("127.0.0.1:7000")?))?;
        let own = "socket 127.0.0.1:7000 nodetach debug noauth noipdefault defaultroute usepeerdns ifname ppp0";
        let process =
            Process::spawn(host.command("pppd").args(own.split(' ')).args(options.split(' ')))?;
        let ((socket, ggsn), context) = (sgsn.user_plane(context.version), context.clone());
        let socket = socket.try_clone()?;
        let echoes = Arc::new(AtomicUsize::new(0));
        let count = echoes.clone();
        let modem = thread::spawn(move || {
            socket2::SockRef::from(&listener).set_read_timeout(Some(Duration::from_secs(200)))?;
            let (mut line, mut pending, mut buffer): (TcpStream, _, _) =
                (listener.accept()?.0, Vec::new(), [0; 8192]);
            loop {
                let mut sources =
                    [line.as_fd(), socket.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
                poll(&mut sources, 1000u16)?;
                let [has_octets, has_g_pdu] = sources.map(|source| source.any() == Some(true));
                if has_octets {
                    let len @ 1.. = line.read(&mut buffer)? else { return Ok(()) };
                    pending.extend(&buffer[..len]);
                    for frame in from_line(&mut pending, is_bare) {
                        let bare = frame.strip_prefix(&ADDRESS_AND_CONTROL).unwrap_or(&frame);
                        count.fetch_add(
                            bare.starts_with(&[0xc0, 0x21, 10]).into(),
                            Ordering::Relaxed,
                        );
                        socket.send_to(&context.g_pdu(&frame), ggsn)?;
                    }
                }
                if has_g_pdu
                    && let (message, _) = sgsn::receive(&socket)?
                    && message.label == context.own_data
                {
                    line.write_all(&to_line(&message.payload))?;
                }
            }
        });
        Ok(Self { host, process, echoes, modem: Some(modem) })
    }

    /// Waits until pppd has ended, and returns its log.
    pub fn finish(mut self) -> Result<String> {
        self.process.wait()?;
        self.modem.take().map(thread::JoinHandle::join);
        Ok(self.process.output())
    }
}

impl Drop for Pppd {
    /// The test harness shows this only for a test that failed.
    fn drop(&mut self) {
        eprintln!("{}", self.process.output());
    }
}

/// l2tpns on the net's host, with a RADIUS server of its own.
pub struct Lns {
    pub process: Process,
    pub radius: FreeRadius,
}

impl Lns {
    /// `users` is for its RADIUS server, and has to give each an address.
    pub fn start(lab: &Lab, secret: &str, users: &str) -> Result<Self> {
        let radius = FreeRadius::start_at(lab, Ipv4Addr::LOCALHOST.into(), 1645, users)?;
        let config = lab.directory().join("l2tpns.conf");
        let settings = [
            &format!("l2tp_secret \"{secret}\""),
            &format!("radius_secret \"{SECRET}\""),
            "primary_radius 127.0.0.1",
            "primary_radius_port 1645",
            "radius_authtypes \"pap\"",
            "primary_dns 198.51.100.54",
            "iftun_address 10.99.0.1",
            "cli_bind_address 127.0.0.1",
            "cluster_hb_interval 2",
            "cluster_hb_timeout 5",
            "debug 3",
            "log_file \"/dev/stderr\"",
        ];
        fs::write(&config, settings.map(|line| format!("set {line}\n")).concat())?;
        let mut process = Process::spawn(
            lab.net.command("l2tpns").arg("-c").arg(config).args(["-h", &SERVER.to_string()]),
        )?;
        process.wait_for_output("I am declaring myself the master")?;
        Ok(Self { process, radius })
    }
}

impl Drop for Lns {
    /// The test harness shows this only for a test that failed.
    fn drop(&mut self) {
        eprintln!("{}", self.process.output());
    }
}
