//! Lists and deletes conntrack entries. The numbers are those of `linux/netfilter/nfnetlink_conntrack.h`.

use std::{fs, io, net::IpAddr};

use anyhow::{Result, anyhow};
use nix::libc;
use rtnetlink::{
    packet_core::{
        DecodeError, DefaultNla, Emitable, NLA_HEADER_SIZE, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST,
        NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
        NlasIterator, Parseable, parse_ip,
    },
    sys::{Socket, protocols::NETLINK_NETFILTER},
};

const SUBSYSTEM: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8;
const IPCTNL_MSG_CT_GET: u16 = SUBSYSTEM | 1;
const IPCTNL_MSG_CT_DELETE: u16 = SUBSYSTEM | 2;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_ID: u16 = 12;
const CTA_ZONE: u16 = 18;
const CTA_TUPLE_IP: u16 = 1;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V6_SRC: u16 = 3;
/// The length of `struct nfgenmsg`, which begins with the address family.
const NFGENMSG_LEN: usize = 4;
/// The kernel puts no more than this into one datagram of a dump.
const DATAGRAM_LEN: usize = 32_768;
/// A dump can fail for a moment's lack of memory.
const ATTEMPTS: usize = 3;

/// Deletes each entry whose original or reply direction has a source that `is_stale`.
pub fn delete_by_source(is_stale: impl Fn(IpAddr) -> bool) -> Result<()> {
    if !has_entries() {
        return Ok(());
    }
    let attempt = || dump_and_delete(&is_stale);
    (1..ATTEMPTS).fold(attempt(), |result, _| result.or_else(|_| attempt())).map_err(|error| {
        anyhow!(
            "cannot delete the conntrack entries of ended contexts: {error}; \
             run `modprobe nf_conntrack_netlink`"
        )
    })
}

/// Unlike a request by netlink, this loads no kernel module.
fn has_entries() -> bool {
    fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_count")
        .is_ok_and(|count| count.trim() != "0")
}

fn dump_and_delete(is_stale: impl Fn(IpAddr) -> bool) -> io::Result<()> {
    // With a socket each, the acknowledgements do not mix with the dump.
    let (mut dump, mut deletions) = (Connection::open()?, Connection::open()?);
    dump.request(Request::Dump, |entry| {
        if !entry.sources.into_iter().any(&is_stale) {
            return Ok(());
        }
        match deletions.request(Request::Delete(entry), |_| Ok(())) {
            // It has expired meanwhile.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    })
}

struct Entry {
    family: u8,
    /// Of the original direction, and of the reply.
    sources: [IpAddr; 2],
    /// The original tuple, the zone and the ID, as the kernel has sent them.
    key: Vec<DefaultNla>,
}

impl NetlinkDeserializable for Entry {
    type Error = DecodeError;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        let (&[family, ..], attributes) =
            payload.split_first_chunk::<NFGENMSG_LEN>().ok_or("no nfgenmsg")?;
        let source = |direction| {
            let addresses = value_of(value_of(attributes, direction)?, CTA_TUPLE_IP)?;
            let is_ipv4 = i32::from(family) == libc::AF_INET;
            parse_ip(value_of(addresses, if is_ipv4 { CTA_IP_V4_SRC } else { CTA_IP_V6_SRC })?)
        };
        // This also ensures that the original tuple is present. A deletion without one would empty
        // the table.
        let sources = [source(CTA_TUPLE_ORIG)?, source(CTA_TUPLE_REPLY)?];
        let key = NlasIterator::new(attributes)
            .flatten()
            .filter(|attribute| matches!(attribute.kind(), CTA_TUPLE_ORIG | CTA_ZONE | CTA_ID))
            .map(|attribute| DefaultNla::parse(&attribute));
        Ok(Self { family, sources, key: key.collect::<Result<_, _>>()? })
    }
}

fn value_of(attributes: &[u8], kind: u16) -> Result<&[u8], DecodeError> {
    let found = NlasIterator::new(attributes).flatten().find(|attribute| attribute.kind() == kind);
    let found = found.ok_or("an entry lacks an attribute")?;
    Ok(&found.into_inner()[NLA_HEADER_SIZE..found.length().into()])
}

enum Request {
    /// Lists the entries of every address family and zone.
    Dump,
    Delete(Entry),
}

impl Request {
    fn flags(&self) -> u16 {
        match self {
            Self::Dump => NLM_F_REQUEST | NLM_F_DUMP,
            Self::Delete(_) => NLM_F_REQUEST | NLM_F_ACK,
        }
    }
}

impl NetlinkSerializable for Request {
    fn message_type(&self) -> u16 {
        match self {
            Self::Dump => IPCTNL_MSG_CT_GET,
            Self::Delete(_) => IPCTNL_MSG_CT_DELETE,
        }
    }

    fn buffer_len(&self) -> usize {
        match self {
            Self::Dump => NFGENMSG_LEN,
            Self::Delete(entry) => NFGENMSG_LEN + entry.key.as_slice().buffer_len(),
        }
    }

    fn serialize(&self, buffer: &mut [u8]) {
        let (nfgenmsg, attributes) = buffer.split_at_mut(NFGENMSG_LEN);
        nfgenmsg.fill(0);
        if let Self::Delete(entry) = self {
            nfgenmsg[0] = entry.family;
            entry.key.as_slice().emit(attributes);
        }
    }
}

struct Connection {
    socket: Socket,
    datagram: Vec<u8>,
}

impl Connection {
    fn open() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_NETFILTER)?;
        Ok(Self { socket, datagram: Vec::with_capacity(DATAGRAM_LEN) })
    }

    /// Hands each entry of the answer to `take`.
    fn request(
        &mut self,
        request: Request,
        mut take: impl FnMut(Entry) -> io::Result<()>,
    ) -> io::Result<()> {
        self.send(request)?;
        loop {
            self.datagram.clear();
            self.socket.recv(&mut self.datagram, 0)?;
            let mut rest = self.datagram.as_slice();
            while !rest.is_empty() {
                let message = NetlinkMessage::deserialize(rest).map_err(io::Error::other)?;
                rest = &rest[message.header.length as usize..];
                let code = match message.payload {
                    NetlinkPayload::InnerMessage(entry) => {
                        take(entry)?;
                        continue;
                    }
                    NetlinkPayload::Done(done) => done.code,
                    NetlinkPayload::Error(error) => error.raw_code(),
                    _ => continue,
                };
                return if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(-code)) };
            }
        }
    }

    fn send(&self, request: Request) -> io::Result<()> {
        let mut header = NetlinkHeader::default();
        header.flags = request.flags();
        let mut message = NetlinkMessage::new(header, NetlinkPayload::InnerMessage(request));
        message.finalize();
        let mut octets = vec![0; message.buffer_len()];
        message.serialize(&mut octets);
        self.socket.send(&octets, 0).map(drop)
    }
}
