//! Attaches TC programs, by netlink: Linux 6.1 has no other way. A filter lasts as long as its device.

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd},
};

use futures_util::StreamExt;
use rtnetlink::{
    packet_core::{
        NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
    },
    packet_route::{
        RouteNetlinkMessage as Message,
        tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption},
    },
};

use super::Host;

/// The priority of the gateway's filter on each side of a device.
const PRIORITY: u32 = 152;

#[derive(Clone, Copy)]
pub enum Side {
    Ingress,
    /// A second filter at the ingress, which runs after the first.
    LateIngress,
    Egress,
}

fn filter(device: u32, side: Side) -> TcMessage {
    const ALL_PROTOCOLS: u16 = 3;
    let mut message = TcMessage::with_index(device as i32);
    let (minor, priority) = match side {
        Side::Ingress => (TcHandle::MIN_INGRESS, PRIORITY),
        Side::LateIngress => (TcHandle::MIN_INGRESS, PRIORITY + 1),
        Side::Egress => (TcHandle::MIN_EGRESS, PRIORITY),
    };
    message.header.parent = TcHandle { major: u16::MAX, minor };
    message.header.info = priority << 16 | u32::from(ALL_PROTOCOLS.to_be());
    message.attributes.push(TcAttribute::Kind("bpf".into()));
    message
}

impl Host {
    pub(crate) async fn request(&self, message: Message, flags: u16) -> io::Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        let mut answers = self.0.clone().request(request).map_err(io::Error::other)?;
        while let Some(answer) = answers.next().await {
            if let NetlinkPayload::Error(error) = answer.payload
                && error.code.is_some()
            {
                return Err(error.to_io());
            }
        }
        Ok(())
    }

    /// Attaches `program`, atomically replacing any earlier run's.
    pub async fn attach_filter(
        &self,
        device: u32,
        side: Side,
        (name, program): (&str, BorrowedFd<'_>),
    ) -> io::Result<()> {
        let mut hooks = TcMessage::with_index(device as i32);
        (hooks.header.parent, hooks.header.handle) =
            (TcHandle::CLSACT, TcHandle { major: u16::MAX, minor: 0 });
        hooks.attributes.push(TcAttribute::Kind("clsact".into()));
        match self.request(Message::NewQueueDiscipline(hooks), NLM_F_CREATE | NLM_F_EXCL).await {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            added => added?,
        }
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd() as u32),
            TcFilterBpfOption::ProgName(name.into()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        let mut message = filter(device, side);
        message.header.handle = 1.into();
        message.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
        self.request(Message::NewTrafficFilter(message), NLM_F_CREATE).await
    }

    /// Errors are ignored, since they mean that there is no filter.
    pub async fn detach_filter(&self, device: u32, side: Side) {
        let _ = self.request(Message::DelTrafficFilter(filter(device, side)), 0).await;
    }
}
