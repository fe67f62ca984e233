//! Requests on a separate netlink socket, for what the shared connection cannot do: concurrent,
//! filtered or partial dumps, and the kernel's extended error messages.

use std::{io, ops::ControlFlow};

use nix::libc;
use rtnetlink::{
    packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload},
    packet_route::RouteNetlinkMessage as Message,
    sys::{Socket, protocols::NETLINK_ROUTE},
};

fn send(socket: &Socket, request: Message, flags: u16) -> io::Result<()> {
    let mut request = NetlinkMessage::from(request);
    request.header.flags = NLM_F_REQUEST | flags;
    request.finalize();
    let mut buffer = vec![0; request.buffer_len()];
    request.serialize(&mut buffer);
    socket.send(&buffer, 0).map(drop)
}

/// Sends a request that has a single answer. The kernel has queued the answer by the time the send
/// returns.
pub fn ask(socket: &Socket, request: Message) -> io::Result<Message> {
    send(socket, request, 0)?;
    let mut buffer = [0; 8192];
    let len = socket.recv(&mut &mut buffer[..], 0)?;
    match NetlinkMessage::deserialize(&buffer[..len]).map_err(io::Error::other)?.payload {
        NetlinkPayload::InnerMessage(answer) => Ok(answer),
        NetlinkPayload::Error(error) => Err(error.to_io()),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

/// Gives `take` each message until it breaks. The kernel leaves out what `request` does not match.
pub fn dump(
    request: Message,
    mut take: impl FnMut(Message) -> ControlFlow<()>,
) -> io::Result<ControlFlow<()>> {
    let (socket, mut buffer) = (Socket::new(NETLINK_ROUTE)?, vec![0; 1 << 16]);
    socket.set_netlink_get_strict_chk(true)?;
    send(&socket, request, NLM_F_DUMP)?;
    loop {
        let len = socket.recv(&mut &mut buffer[..], 0)?;
        let mut rest = &buffer[..len];
        while !rest.is_empty() {
            let message = NetlinkMessage::<Message>::deserialize(rest).map_err(io::Error::other)?;
            let next = (message.header.length as usize).next_multiple_of(4).max(4);
            rest = rest.get(next..).unwrap_or_default();
            match message.payload {
                NetlinkPayload::InnerMessage(inner) => {
                    if let stop @ ControlFlow::Break(()) = take(inner) {
                        return Ok(stop);
                    }
                }
                NetlinkPayload::Done(_) => return Ok(ControlFlow::Continue(())),
                NetlinkPayload::Error(error) => {
                    // The kernel has no IPv6, no rules, or no such table or device.
                    let absent = [libc::EAFNOSUPPORT, libc::EOPNOTSUPP, libc::ENOENT, libc::ENODEV];
                    return match absent.contains(&-error.raw_code()) {
                        true => Ok(ControlFlow::Continue(())),
                        false => Err(error.to_io()),
                    };
                }
                _ => {}
            }
        }
    }
}

/// Makes a change. `Err` has the kernel's extended acknowledgement, if it gives one.
pub fn change(request: Message) -> Result<(), Option<String>> {
    let exchange = || {
        let socket = Socket::new(NETLINK_ROUTE)?;
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        send(&socket, request, NLM_F_ACK)?;
        let answer = socket.recv_from_full()?.0;
        NetlinkMessage::<Message>::deserialize(&answer).map_err(io::Error::other)
    };
    match exchange().map_err(|_| None)?.payload {
        NetlinkPayload::Error(error) if error.code.is_some() => Err(error_message(&error.header)),
        _ => Ok(()),
    }
}

/// `payload` has the header of the request, and then attributes, of which the message is the first.
fn error_message(payload: &[u8]) -> Option<String> {
    const NLMSGERR_ATTR_MSG: u16 = 1;
    let (&[.., low, high], text) = payload.split_first_chunk::<{ 16 + 4 }>()?;
    let text = text.split(|&octet| octet == 0).next()?;
    (u16::from_ne_bytes([low, high]) == NLMSGERR_ATTR_MSG)
        .then(|| String::from_utf8_lossy(text).into_owned())
}

/// Collects what `read` returns for the messages of a whole dump. The shared connection could run
/// only one dump at a time.
pub async fn collect<T: Send + 'static>(
    request: Message,
    read: impl Fn(Message) -> Option<T> + Send + 'static,
) -> io::Result<Vec<T>> {
    let work = move || {
        let mut all = Vec::new();
        let _ = dump(request, |message| {
            all.extend(read(message));
            ControlFlow::Continue(())
        })?;
        Ok(all)
    };
    tokio::task::spawn_blocking(work).await?
}
