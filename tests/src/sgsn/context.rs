//! A context as the SGSN knows it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context as _, Result, ensure};

use crate::gtp::{self, Message, ie};

#[derive(Clone, Debug)]
pub struct Context {
    pub version: u8,
    pub imsi: String,
    pub nsapi: u8,
    pub tid: [u8; 8],
    /// The SGSN's TEID or flow label for data.
    pub own_data: u32,
    /// The two ends of the user plane.
    pub own_address: IpAddr,
    pub ggsn_address: IpAddr,
    pub ggsn_data: u32,
    pub ggsn_control: u32,
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
    pub response: Message,
}

impl Context {
    /// From a Create PDP Context Request, and a response that has to accept it.
    pub fn new(request: &Message, response: Message) -> Result<Self> {
        ensure!(response.cause() < 192, "refused with cause {}", response.cause());
        let mut tid = request.tid;
        if let Some(nsapi) = request.get(ie::NSAPI) {
            tid.copy_from_slice(request.get(ie::IMSI).unwrap_or(&[0xff; 8]));
            tid[7] = tid[7] & 0x0f | nsapi[0] << 4;
        }
        let digits = hex::encode(tid.map(|octet| octet.rotate_left(4)));
        let addresses = response.get(ie::END_USER_ADDRESS).map_or(&[][..], |value| &value[2..]);
        Ok(Self {
            version: request.version,
            imsi: digits[..15].trim_end_matches('f').into(),
            nsapi: tid[7] >> 4,
            tid,
            own_data: request.number(ie::DATA).context("no label of ours")?,
            own_address: request.user_address().context("no address of ours")?,
            ggsn_address: response.user_address().context("no GSN Address")?,
            ggsn_data: response.number(ie::DATA).context("no label for data")?,
            ggsn_control: response.number(ie::CONTROL).context("no label for signalling")?,
            ipv4: addresses.first_chunk::<4>().filter(|_| addresses.len() != 16).map(|&a| a.into()),
            ipv6: addresses.last_chunk::<16>().map(|&a| a.into()),
            response,
        })
    }

    /// The context that a secondary activation has added to this one.
    pub fn secondary(&self, request: &Message, response: Message) -> Result<Self> {
        ensure!(response.cause() < 192, "refused with cause {}", response.cause());
        Ok(Self {
            nsapi: request.get(ie::NSAPI).context("no NSAPI")?[0],
            own_data: request.number(ie::DATA).context("no label of ours")?,
            ggsn_data: response.number(ie::DATA).context("no label for data")?,
            response,
            ..self.clone()
        })
    }

    pub fn charging_id(&self) -> u32 {
        self.response.number(ie::CHARGING_ID).expect("no Charging ID")
    }

    pub fn v4(&self) -> Ipv4Addr {
        self.ipv4.expect("no IPv4 address")
    }

    pub fn v6(&self) -> Ipv6Addr {
        self.ipv6.expect("no IPv6 address")
    }

    /// `packet` in an uplink G-PDU.
    pub fn g_pdu(&self, packet: &[u8]) -> Vec<u8> {
        let header = Message::new(self.version, gtp::G_PDU);
        Message { label: self.ggsn_data, tid: self.tid, payload: packet.into(), ..header }.encode()
    }
}
