//! A simulated SGSN, for all that `sgsnemu` cannot do.

mod context;
mod requests;

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    ops::Deref,
    time::Duration,
};

use anyhow::{Context as _, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};

pub use self::{context::Context, requests::*};
use crate::{
    TIMEOUT,
    gtp::{self, Message, ie},
    lab::{GN, GN_V6, Lab},
    packet::icmp_type,
};

pub struct Sgsn {
    requests: Requests,
    pub ggsn: IpAddr,
    pub v0: UdpSocket,
    pub control: UdpSocket,
    pub user: UdpSocket,
    /// Sends GTPv0 requests, so that their responses do not mix with G-PDUs.
    v0_requests: UdpSocket,
}

impl Deref for Sgsn {
    type Target = Requests;

    fn deref(&self) -> &Requests {
        &self.requests
    }
}

impl Sgsn {
    pub fn new(lab: &Lab, address: impl Into<IpAddr>) -> Result<Self> {
        let address = address.into();
        lab.sgsn.enter(|| {
            let bind = |port| {
                let socket = UdpSocket::bind((address, port))?;
                socket.set_read_timeout(Some(TIMEOUT))?;
                setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
                anyhow::Ok(socket)
            };
            let (v0, control, user, v0_requests) =
                (bind(3386)?, bind(2123)?, bind(2152)?, bind(0)?);
            Ok(Self {
                requests: Requests::new(address),
                ggsn: if address.is_ipv4() { GN.into() } else { GN_V6.into() },
                v0,
                control,
                user,
                v0_requests,
            })
        })
    }

    fn signalling(&self, version: u8) -> (&UdpSocket, SocketAddr) {
        match version {
            0 => (&self.v0_requests, (self.ggsn, 3386).into()),
            _ => (&self.control, (self.ggsn, 2123).into()),
        }
    }

    /// Sends any octets to the signalling port of `version`.
    pub fn send(&self, version: u8, octets: &[u8]) -> Result<()> {
        let (socket, to) = self.signalling(version);
        Ok(socket.send_to(octets, to).map(drop)?)
    }

    /// The next response, which has to come from the port that was asked.
    pub fn response(&self, version: u8) -> Result<Message> {
        let (socket, to) = self.signalling(version);
        let (message, from) = receive(socket)?;
        ensure!(from == to, "a response from {from}");
        Ok(message)
    }

    pub fn request(&self, request: &Message) -> Result<Message> {
        self.send(request.version, &request.encode())?;
        let response = self.response(request.version)?;
        let matches = (response.kind, response.sequence) == (request.kind + 1, request.sequence);
        ensure!(matches, "{response:02x?} does not answer {request:02x?}");
        Ok(response)
    }

    /// Sends a Create PDP Context Request that has to be accepted.
    pub fn activate(&self, request: &Message) -> Result<Context> {
        Context::new(request, self.request(request)?)
    }

    pub fn activate_secondary(&self, linked: &Context, nsapi: u8, tft: &str) -> Result<Context> {
        let request = self.secondary_request(linked, nsapi, tft);
        linked.secondary(&request, self.request(&request)?)
    }

    /// The socket that the gateway's own requests come to.
    fn listener(&self, version: u8) -> &UdpSocket {
        if version == 0 { &self.v0 } else { &self.control }
    }

    /// The gateway's next request, which has to be of `kind`.
    pub fn expect(&self, version: u8, kind: u8) -> Result<Message> {
        let (request, _) = receive(self.listener(version))?;
        ensure!(request.kind == kind, "{request:02x?} is not of type {kind}");
        // libgtp reads an Update as if an SGSN had sent it.
        let types = request.types();
        let is_whole = types.windows(2).any(|pair| pair == [ie::GSN_ADDRESS; 2])
            && [ie::DATA, ie::NSAPI, ie::QOS].iter().all(|own| types.contains(own));
        ensure!(kind != gtp::UPDATE || is_whole, "libgtp would answer {request:02x?} with 202");
        Ok(request)
    }

    /// Answers the gateway's next Update as libgtp does: with the whole end of `context`, and the profile
    /// that it has had before. Returns the Update.
    pub fn accept_update(&self, context: &Context) -> Result<Message> {
        let update = self.expect(1, gtp::UPDATE)?;
        let response = (update.answer(128).and(ie::DATA, context.own_data.to_be_bytes()))
            .and(ie::CHARGING_ID, context.charging_id().to_be_bytes())
            .and(ie::GSN_ADDRESS, gtp::address(self.address))
            .and(ie::GSN_ADDRESS, gtp::address(context.own_address))
            .and(ie::QOS, context.response.get(ie::QOS).unwrap_or_default());
        self.respond(&response).map(|()| update)
    }

    /// The gateway's, by an Echo.
    pub fn restart_counter(&self) -> Result<u8> {
        let response = self.request(&self.message(1, gtp::ECHO))?;
        Ok(response.get(ie::RECOVERY).context("no Recovery")?[0])
    }

    pub fn respond(&self, response: &Message) -> Result<()> {
        let to = self.signalling(response.version).1;
        Ok(self.listener(response.version).send_to(&response.encode(), to).map(drop)?)
    }

    pub fn create(&self, version: u8, n: u32, pdp_type: u8) -> Result<Context> {
        self.activate(&self.create_request(version, n, pdp_type))
    }

    /// The socket for G-PDUs, and where they go.
    pub fn user_plane(&self, version: u8) -> (&UdpSocket, SocketAddr) {
        match version {
            0 => (&self.v0, (self.ggsn, 3386).into()),
            _ => (&self.user, (self.ggsn, 2152).into()),
        }
    }

    pub fn send_up(&self, context: &Context, packet: &[u8]) -> Result<()> {
        let (socket, to) = self.user_plane(context.version);
        Ok(socket.send_to(&context.g_pdu(packet), (context.ggsn_address, to.port())).map(drop)?)
    }

    /// The next message on the user plane, whatever it is.
    pub fn receive_any(&self, version: u8) -> Result<Message> {
        Ok(receive(self.user_plane(version).0)?.0)
    }

    /// The next message on the user plane that is no Router Advertisement.
    pub fn receive_down(&self, version: u8) -> Result<Message> {
        loop {
            let message = self.receive_any(version)?;
            if message.kind != gtp::G_PDU || icmp_type(&message.payload) != Some(134) {
                return Ok(message);
            }
        }
    }

    /// Pings `to` with `len` octets, and checks that the whole reply comes down the right tunnel.
    pub fn ping(&self, context: &Context, to: impl Into<IpAddr>, len: usize) -> Result<()> {
        let to = to.into();
        let from = if to.is_ipv4() { context.v4().into() } else { IpAddr::from(context.v6()) };
        self.send_up(context, &crate::packet::ip(from, to).ping(len))?;
        let reply = self.receive_down(context.version).with_context(|| format!("pinging {to}"))?;
        let is_reply =
            matches!(icmp_type(&reply.payload), Some(0 | 129)) && reply.payload.len() == len;
        ensure!(is_reply && reply.label == context.own_data, "{reply:02x?} is not the reply");
        Ok(())
    }

    /// Whether a ping is answered within a moment.
    pub fn pings_soon(&self, context: &Context, to: impl Into<IpAddr>) -> Result<bool> {
        let socket = self.user_plane(context.version).0;
        socket.set_read_timeout(Some(Duration::from_millis(500)))?;
        let is_answered = self.ping(context, to, 100).is_ok();
        socket.set_read_timeout(Some(TIMEOUT))?;
        Ok(is_answered)
    }
}

pub fn receive(socket: &UdpSocket) -> Result<(Message, SocketAddr)> {
    let mut buffer = [0; 10_000];
    let (len, from) = socket.recv_from(&mut buffer).context("nothing came from the gateway")?;
    Ok((Message::decode(&buffer[..len]), from))
}

/// Whether nothing comes to `socket` for a moment.
pub fn is_silent(socket: &UdpSocket) -> Result<bool> {
    socket.set_read_timeout(Some(Duration::from_millis(200)))?;
    let silent = socket.peek(&mut [0; 1]).is_err();
    socket.set_read_timeout(Some(TIMEOUT))?;
    Ok(silent)
}
