//! Asks an LNS for a tunnel, checks its secret by the challenge, and closes the tunnel before it is
//! established (RFC 2661 5.1.1, 5.7).

use std::{io, net::SocketAddr, time::Duration};

use ggsn_config::{ApnConfig, Lns, PppConfig};
use ggsn_core::access::l2tp::{sccrq, stop};
use ggsn_wire::l2tp::{self, CallId, Header, Kind, Message, TunnelId, avp};
use tokio::{net::UdpSocket, time::timeout};

use super::{ATTEMPTS, Failure, MAX_TIMEOUT, Probed, check_source};
use crate::doctor::Environment;

pub async fn probe(env: &Environment<'_>, apn: &ApnConfig, ppp: &PppConfig, lns: &Lns) -> Probed {
    let local = ppp.local_toward(lns.address).ip();
    check_source(env, apn, local).await?;
    let mut connection = ControlConnection {
        // RFC 2661 8.1 allows any port. With one of its own, this is apart from the daemon's tunnels.
        socket: UdpSocket::bind((local, 0)).await?,
        lns,
        peer: lns.address,
        own_id: TunnelId(rand::random_range(1..=u16::MAX)),
        remote_id: TunnelId(0),
        timeout: ppp.timeout().min(MAX_TIMEOUT),
    };
    let challenge = rand::random();
    let Some(reply) = connection.start(ppp, challenge).await? else {
        return Err(Failure::Faulty(format!(
            "does not answer; check that it runs, answers from that address, and takes tunnels from \"{}\" at any UDP port of this host",
            ppp.host_name
        )));
    };
    connection.remote_id = TunnelId(reply.number(avp::ASSIGNED_TUNNEL).unwrap_or(0));
    if reply.kind == Kind::STOP_CCN {
        connection.acknowledge().await?;
        return Err(Failure::Faulty(format!(
            "refuses a tunnel, with {}; have it take tunnels from \"{}\", or correct host-name",
            reply.result().replace(';', ","),
            ppp.host_name
        )));
    }
    connection.stop().await?;
    check_answer(lns, &challenge, &reply)
}

fn check_answer(Lns { secret, .. }: &Lns, challenge: &[u8], reply: &Message) -> Probed {
    let faulty = |message: &str| Err(Failure::Faulty(message.into()));
    if secret.is_empty() {
        return match reply.get(avp::CHALLENGE) {
            Some(_) => faulty("asks for a secret, and the gateway has none for it; set its secret"),
            None => Ok("answers".into()),
        };
    }
    if reply.get(avp::CHALLENGE_RESPONSE) != Some(&l2tp::response(Kind::SCCRP, secret, challenge)) {
        return faulty("does not have the gateway's secret; make the two the same");
    }
    Ok("answers, and has the same secret".into())
}

struct ControlConnection<'a> {
    socket: UdpSocket,
    lns: &'a Lns,
    /// The LNS may answer from another port.
    peer: SocketAddr,
    own_id: TunnelId,
    remote_id: TunnelId,
    timeout: Duration,
}

impl ControlConnection<'_> {
    /// Sends the SCCRQ, and returns the SCCRP or the StopCCN.
    async fn start(&mut self, ppp: &PppConfig, challenge: [u8; 16]) -> io::Result<Option<Message>> {
        let (request, secret) = (sccrq(ppp, self.lns, self.own_id, challenge), &self.lns.secret);
        let is_reply = |reply: &Message| matches!(reply.kind, Kind::SCCRP | Kind::STOP_CCN);
        self.exchange([0, 0], &request, |_, body| {
            Message::decode(body, secret).ok().filter(is_reply)
        })
        .await
    }

    /// Sends the StopCCN, until it is acknowledged.
    async fn stop(&mut self) -> io::Result<()> {
        let notice = Message::new(Kind::STOP_CCN)
            .with(avp::ASSIGNED_TUNNEL, self.own_id.0.to_be_bytes())
            .with(avp::RESULT_CODE, stop::CLEAR);
        let acknowledges =
            |header: Header, _: &[u8]| header.sequence.filter(|&[_, next]| next == 2);
        self.exchange([1, 1], &notice, acknowledges).await.map(drop)
    }

    /// Acknowledges the LNS's first message.
    async fn acknowledge(&self) -> io::Result<()> {
        self.send([1, 1], &[]).await
    }

    /// `sequence` is Ns and Nr.
    async fn send(&self, sequence: [u16; 2], body: &[u8]) -> io::Result<()> {
        let (tunnel, call, sequence) = (self.remote_id, CallId(0), Some(sequence));
        let header = Header { is_control: true, tunnel, call, sequence };
        self.socket.send_to(&header.encode(&[body]), self.peer).await.map(drop)
    }

    /// Sends `message` until `read` takes an answer. `None` if none comes.
    async fn exchange<T>(
        &mut self,
        sequence: [u16; 2],
        message: &Message,
        read: impl Fn(Header, &[u8]) -> Option<T>,
    ) -> io::Result<Option<T>> {
        for _ in 0..ATTEMPTS {
            self.send(sequence, &message.encode()).await?;
            if let Ok(answer) = timeout(self.timeout, self.receive(&read)).await {
                return answer.map(Some);
            }
        }
        Ok(None)
    }

    async fn receive<T>(&mut self, read: impl Fn(Header, &[u8]) -> Option<T>) -> io::Result<T> {
        let mut buffer = vec![0; u16::MAX.into()];
        loop {
            let (len, from) = self.socket.recv_from(&mut buffer).await?;
            if from.ip() == self.peer.ip()
                && let Ok((header, body)) = Header::decode(&buffer[..len])
                && header.is_control
                && header.tunnel == self.own_id
                && let Some(answer) = read(header, body)
            {
                self.peer = from;
                return Ok(answer);
            }
        }
    }
}
