//! Diameter. The input is a whole message, and the AVPs of a genuine answer or request.

use ggsn_core::{aaa::AaaEvent, fuzz::about_service, output::Action};
use ggsn_wire::{
    diameter::{Application, Avps, Command, Message, code::*, mask_passwords},
    gtp::Port,
};
use jiff::Timestamp;

use super::{Bench, CONFIG, create};
use crate::diameter::{ConnectionId, Diameter, Output, is_gmb_request};

/// The first octet has a bit for each message that gets the rest: CEA, AAA, CCA, RAR, ASR, and the RAR that
/// starts a broadcast. With that last bit, an SGSN also registers for an MBMS service.
pub fn diameter(input: &[u8]) {
    mask_passwords(&mut input.to_vec());
    let [chosen, given @ ..] = input else { return };
    let mut bench = Bench::new();
    let now = (bench.now, Timestamp::UNIX_EPOCH);
    let (mut client, connection) =
        (Diameter::new(now, CONFIG.clone(), 1, [0; 32]), ConnectionId(1));
    let more = |bit: u8| {
        Avps(if chosen >> bit & 1 == 1 && given.len() < 60_000 { given.into() } else { Vec::new() })
    };
    client.handle_timeout(now.0);
    client.handle_connected(now.0, connection, [198, 51, 100, 1].into());
    let mut actions = bench.receive(Port::Control, create(5, "f121", "dia"));
    let (mut inbox, has_gmb) = (Vec::new(), chosen & 32 != 0);
    if has_gmb {
        actions.extend(
            bench.receive(
                Port::Control,
                about_service(112, (0, 1), 1, "1100000002 | 850004c0000202"),
            ),
        );
    }
    for _ in 0..12 {
        for action in actions {
            match action {
                Action::Authenticate(auth_request) => {
                    client.authenticate(now.0, *auth_request, false)
                }
                Action::SendCcr(ccr) => client.send_ccr(now.0, &ccr),
                Action::Gmb(request) => client.send_gmb(now.0, &request),
                _ => {}
            }
        }
        for octets in std::mem::take(&mut inbox) {
            let octets: Vec<u8> = octets;
            if is_gmb_request(&octets) {
                client.handle_gmb_request(now.0, connection, &octets, |request| {
                    bench.gateway.handle_gmb_request(now.0, request)
                });
                continue;
            }
            client.handle_message(now, connection, &octets, |id, request| {
                bench.gateway.handle_server_request(now.0, id, request)
            });
        }
        while let Some(output) = client.poll_output(now.0, || now.1) {
            let sent = match output {
                Output::Event(AaaEvent::AuthResult(id, auth_result)) => {
                    bench.gateway.handle_auth_result(now.0, id, auth_result);
                    continue;
                }
                Output::Event(AaaEvent::Cca(id, cca)) => {
                    bench.gateway.handle_cca(now.0, id, cca);
                    continue;
                }
                Output::Event(AaaEvent::Gmb(id, answer)) => {
                    bench.gateway.handle_gmb_answer(now.0, id, answer);
                    continue;
                }
                Output::Send(_, octets, _) => Message::decode(&octets).expect("it is ours"),
                _ => continue,
            };
            let with = |bit| {
                let mut avps = Avps::of(SESSION_ID, sent.avps.get(SESSION_ID).unwrap_or_default());
                avps.append(&more(bit));
                avps.with(ORIGIN_HOST, "c.b")
                    .with_integer(RESULT_CODE, 2001)
                    .with_integer(AUTH_APPLICATION_ID, Application::RELAY.0)
            };
            let kinds = [Command::CAPABILITIES, Command::AA, Command::CREDIT_CONTROL];
            let Some(bit) = kinds.iter().position(|&kind| kind == sent.command) else { continue };
            inbox.push(Message { flags: 0, avps: with(bit as u8), ..sent }.encode());
            if sent.avps.integer(CC_REQUEST_NUMBER) == Ok(Some(0)) {
                inbox.push(Message::request(Command::RE_AUTH, Application::GX, with(3)).encode());
                inbox.extend(
                    (chosen & 16 != 0).then(|| {
                        Message::request(Command::ABORT, Application::GX, with(4)).encode()
                    }),
                );
                inbox.extend(has_gmb.then(|| broadcast(with(5))));
                inbox.push(input.into());
            }
        }
        actions = bench.settle();
    }
    bench.restart();
}

/// An RAR that starts a broadcast, unless `avps` say otherwise.
fn broadcast(avps: Avps) -> Vec<u8> {
    let avps = (avps.with(ORIGIN_REALM, "b").with(CALLED_STATION_ID, "dia"))
        .with(FRAMED_IP_ADDRESS, [232, 1, 1, 2])
        .with_integer(START_STOP_INDICATION, 0)
        .with(TMGI, [0, 0, 9, 0, 0xf1, 0x10])
        .with(REQUIRED_QOS, "020b921f")
        .with(SERVICE_AREA, [0, 0, 1])
        .with(SGSN_ADDRESS, [192, 0, 2, 2]);
    Message::request(Command::RE_AUTH, Application::GMB, avps).encode()
}
