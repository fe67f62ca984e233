//! Whether the RADIUS servers answer, and share the secret.

use std::{io::ErrorKind, net::SocketAddr, time::Duration};

use ggsn_aaa::radius::SocketId;
use ggsn_config::{Config, RadiusConfig, Role, Server};
use ggsn_wire::radius::{
    Attributes, Authenticator, Code, MAX_LEN, Packet, Secret, VerifyError, kind,
};
use tokio::{net::UdpSocket, task::JoinSet, time::timeout};

use crate::doctor::{Findings, Level};

/// Servers hold a rejection back for a second.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);

const MAY_LACK: &str = ", unless it just lacks Status-Server";

/// `Err` is the cause and the remedy.
type Probed = Result<(), String>;

pub async fn check(config: &Config, findings: &mut Findings) {
    let (mut probes, mut groups) = (JoinSet::new(), Vec::new());
    for apn in &config.apns {
        for (role, radius) in
            Role::RADIUS.into_iter().filter_map(|role| Some((role, apn.radius_for(role)?)))
        {
            for (place, server) in radius.servers(role).iter().enumerate() {
                let (key, radius, server) = ((groups.len(), place), radius.clone(), server.clone());
                probes.spawn(
                    async move { (key, server.address, probe(&radius, role, &server).await) },
                );
            }
            let is_needed =
                role == Role::Auth || (role == Role::Accounting && radius.aaa().require_start);
            groups.push((&apn.name, role, is_needed));
        }
    }
    let mut results = probes.join_all().await;
    results.sort_by_key(|&(key, ..)| key);
    for group in results.chunk_by(|(one, ..), (next, ..)| one.0 == next.0) {
        let (apn, role, is_needed) = groups[group[0].0.0];
        let level = // Silence to a Status-Server proves nothing.
Level::blocks_if(is_needed && group.iter().all(|(.., result)| result.as_ref().is_err_and(|why| !why.ends_with(MAY_LACK))));
        for (_, address, result) in group {
            let server = format!("{} server {address} of APN \"{apn}\"", role.name());
            match result {
                Ok(()) => findings.ok("aaa", format!("{server} answers")),
                Err(why) => findings.add("aaa", level, format!("{server} {why}")),
            }
        }
    }
}

async fn probe(radius: &RadiusConfig, role: Role, server: &Server) -> Probed {
    let SocketId(local, _) = SocketId::toward(server.address, radius, 0);
    let socket = UdpSocket::bind(SocketAddr::new(local, 0))
        .await
        .map_err(|error| format!("cannot be asked from {local}: {error}; check nas-address"))?;
    socket
        .connect(server.address)
        .await
        .map_err(|error| format!("cannot be reached: {error}; add a route to it"))?;
    // Not every server has Status-Server (RFC 5997). A rejection is as good an answer.
    let second = if role == Role::Auth { Code::ACCESS_REQUEST } else { Code::STATUS_SERVER };
    for (identifier, code) in (0..).zip([Code::STATUS_SERVER, second]) {
        let (authenticator, mut attributes) =
            (Authenticator(rand::random()), Attributes::default());
        attributes
            .put(kind::NAS_IDENTIFIER, radius.nas_identifier.as_deref().unwrap_or("ggsn-doctor"));
        if code == Code::ACCESS_REQUEST {
            attributes.put(kind::USER_NAME, "ggsn-doctor");
            let password = Secret::new(hex::encode(rand::random::<[u8; 8]>()));
            attributes.put(kind::USER_PASSWORD, server.secret.hide(&password, authenticator));
        }
        let (request, mut answer) = (
            Packet { code, identifier, authenticator, attributes }.seal(&server.secret),
            [0; MAX_LEN],
        );
        let exchange = async {
            socket.send(&request).await?;
            loop {
                let len = socket.recv(&mut answer).await?;
                if let Some(packet) = Packet::decode(&answer[..len])
                    .ok()
                    .filter(|packet| packet.identifier == identifier)
                {
                    return std::io::Result::Ok(packet);
                }
            }
        };
        match timeout(PROBE_TIMEOUT, exchange).await {
            // A server may sign its answers to Access-Requests, and not those to Status-Server.
            Ok(Ok(packet))
                if code != second
                    && packet.attributes.get(kind::MESSAGE_AUTHENTICATOR).is_none()
                    && packet.code == Code::ACCESS_ACCEPT => {}
            Ok(Ok(packet)) => return check_answer(&packet, authenticator, (radius, role, server)),
            Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => {
                return Err("is not listening on that port; start it, or correct the port".into());
            }
            Ok(Err(error)) => {
                return Err(format!(
                    "cannot be reached: {error}; check the route to it, and any firewall"
                ));
            }
            Err(_) => {}
        }
    }
    let local = socket.local_addr().map_or(local, |bound| bound.ip());
    let unless = if role == Role::Auth { "" } else { MAY_LACK };
    Err(format!(
        "does not answer; check that it runs, and has {local} as a client with this secret{unless}"
    ))
}

fn check_answer(
    answer: &Packet,
    asked: Authenticator,
    (radius, role, server): (&RadiusConfig, Role, &Server),
) -> Probed {
    let is_required = role == Role::Auth
        && server.require_message_authenticator.unwrap_or(radius.require_message_authenticator);
    match answer.verify(&server.secret, asked, is_required) {
        Err(VerifyError::WrongAuthenticator) => Err("answers with another secret; make the two the same".into()),
        _ if role == Role::Auth && answer.code == Code::ACCOUNTING_RESPONSE => Err("is the port for accounting; correct it, usually to 1812".into()),
        _ if role != Role::Auth && answer.code != Code::ACCOUNTING_RESPONSE => Err("is the port for authentication; correct it, usually to 1813".into()),
        Err(VerifyError::NoMessageAuthenticator) => {
            Err("sends no Message-Authenticator; update it, or set require-message-authenticator = false".into())
        }
        Ok(()) => Ok(()),
    }
}
