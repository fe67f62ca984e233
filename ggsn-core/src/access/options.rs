//! Answers the Protocol Configuration Options of an activation (TS 29.061 11.2.1.2).

use std::net::{IpAddr, Ipv4Addr};

use ggsn_common::ids::Mtu;
use ggsn_config::ApnConfig;
use ggsn_wire::{
    pco::{Container, ContainerId, Pco},
    ppp::{self, Packet, chap, ipcp, pap},
};

use super::names::NameServers;

/// What a mobile may be told.
pub struct Offer<'a> {
    pub apn: &'a ApnConfig,
    pub ipv4: Option<Ipv4Addr>,
    pub mtu: Mtu,
    pub names: &'a NameServers,
}

/// The addresses that IPCP tells.
#[derive(Clone, Debug, Default)]
pub struct IpcpValues {
    pub address: Option<Ipv4Addr>,
    dns: Vec<Ipv4Addr>,
    nbns: Vec<Ipv4Addr>,
}

impl IpcpValues {
    pub fn value(&self, option: u8) -> Option<Ipv4Addr> {
        match option {
            ipcp::ADDRESS => self.address,
            ipcp::PRIMARY_DNS => self.dns.first().copied(),
            ipcp::SECONDARY_DNS => self.dns.get(1).copied(),
            ipcp::PRIMARY_NBNS => self.nbns.first().copied(),
            ipcp::SECONDARY_NBNS => self.nbns.get(1).copied(),
            _ => None,
        }
    }
}

impl Offer<'_> {
    pub fn ipcp(&self) -> IpcpValues {
        IpcpValues {
            address: self.ipv4,
            dns: self.names.ipv4_dns(self.apn),
            nbns: self.names.nbns.clone(),
        }
    }

    /// `None` if nothing that was asked has an answer.
    pub fn answer(&self, asked: &Pco) -> Option<Pco> {
        let mut answers: Vec<Container> = Vec::new();
        for Container { id, contents } in &asked.0 {
            // Only IPCP may be split over containers. All else is answered once.
            if *id == ContainerId::IPCP || answers.iter().all(|answer| answer.id != *id) {
                let replies = self.replies(*id, contents).into_iter();
                answers.extend(replies.map(|contents| Container { id: *id, contents }));
            }
        }
        (!answers.is_empty()).then_some(Pco(answers))
    }

    fn replies(&self, id: ContainerId, contents: &[u8]) -> Vec<Vec<u8>> {
        match (id, Packet::decode(contents).ok()) {
            (ContainerId::DNS_IPV4, _) => {
                self.names.ipv4_dns(self.apn).iter().map(|a| a.octets().into()).collect()
            }
            (ContainerId::DNS_IPV6, _) => {
                self.names.ipv6_dns(self.apn).iter().map(|a| a.octets().into()).collect()
            }
            (ContainerId::P_CSCF_IPV4 | ContainerId::P_CSCF_IPV6, _) => {
                let wanted = self
                    .apn
                    .p_cscf
                    .iter()
                    .filter(|proxy| proxy.is_ipv4() == (id == ContainerId::P_CSCF_IPV4));
                wanted
                    .map(|proxy| match proxy {
                        IpAddr::V4(proxy) => proxy.octets().into(),
                        IpAddr::V6(proxy) => proxy.octets().into(),
                    })
                    .collect()
            }
            (ContainerId::IPV4_LINK_MTU, _) => vec![self.mtu.0.to_be_bytes().into()],
            (ContainerId::IPCP, Some(packet)) if packet.code == ppp::CONFIGURE_REQUEST => {
                self.configure(&packet)
            }
            // Some modems wait until their credentials are accepted, even on an APN without
            // authentication.
            (ContainerId::PAP, Some(packet)) if packet.code == pap::REQUEST => {
                vec![Packet { code: pap::ACK, data: &[0], ..packet }.encode()]
            }
            (ContainerId::CHAP, Some(packet)) if packet.code == chap::RESPONSE => {
                vec![Packet { code: chap::SUCCESS, data: &[], ..packet }.encode()]
            }
            _ => Vec::new(),
        }
    }

    /// At most one each of Reject, Nak and Ack, which between them hold every option asked.
    fn configure(&self, request: &Packet) -> Vec<Vec<u8>> {
        let (mut reject, mut nak, mut ack) = (Vec::new(), Vec::new(), Vec::new());
        let ipcp = self.ipcp();
        for option in request.options() {
            let ours = ipcp.value(option[0]);
            match ours.map(|address| address.octets()) {
                None => reject.extend(option),
                Some(value) if option[2..] == value => ack.extend(option),
                Some(value) => nak.extend([option[0], 6].into_iter().chain(value)),
            }
        }
        let asked_nothing = request.data.is_empty();
        [(ppp::CONFIGURE_REJECT, reject), (ppp::CONFIGURE_NAK, nak), (ppp::CONFIGURE_ACK, ack)]
            .iter()
            .filter(|(code, data)| {
                !data.is_empty() || (asked_nothing && *code == ppp::CONFIGURE_ACK)
            })
            .map(|(code, data)| Packet { code: *code, data, ..*request }.encode())
            .collect()
    }
}

/// Tells a mobile that has sent credentials that they are refused.
pub fn refusal(asked: &Pco) -> Option<Pco> {
    let answer = |Container { id, contents }: &Container| {
        let packet = Packet::decode(contents).ok()?;
        let (code, data): (_, &[u8]) = match (*id, packet.code) {
            (ContainerId::PAP, pap::REQUEST) => (pap::NAK, &[0]),
            (ContainerId::CHAP, chap::RESPONSE) => (chap::FAILURE, &[]),
            _ => return None,
        };
        Some(Container { id: *id, contents: Packet { code, data, ..packet }.encode() })
    };
    Some(Pco(asked.0.iter().filter_map(answer).collect())).filter(|pco| !pco.0.is_empty())
}

#[cfg(test)]
mod tests {
    use ggsn_config::Config;

    use super::*;

    /// The answer to `asked`, both in hexadecimal, from an APN with one DNS server a family.
    fn answer(asked: &str) -> String {
        let config = Config::example("dns = ['198.51.100.53', '2001:db8::53']");
        let offer = Offer {
            apn: &config.apns[0],
            ipv4: Some([10, 45, 0, 2].into()),
            mtu: Mtu(1452),
            names: &NameServers::default(),
        };
        let asked = Pco::decode(&hex::decode(asked.replace(' ', "")).unwrap());
        offer.answer(&asked).map(|pco| hex::encode(pco.encode())).unwrap_or_default()
    }

    #[track_caller]
    fn assert_answer(asked: &str, expected: &str) {
        assert_eq!(answer(asked), expected.replace(' ', ""));
    }

    #[test]
    fn ipcp_is_answered_with_reject_nak_and_ack() {
        // The address is right; the primary DNS is asked; there is no secondary DNS and no NBNS.
        assert_answer(
            "80 80211c 0107001c 03060a2d0002 810600000000 830600000000 820600000000",
            "80 802110 04070010 830600000000 820600000000 \
                80210a 0307000a 8106c6336435 80210a 0207000a 03060a2d0002",
        );
    }

    #[test]
    fn each_ipcp_container_gets_only_what_it_asked() {
        assert_answer(
            "80 80210a 0105000a 810600000000 80210a 0106000a 030600000000",
            "80 80210a 0305000a 8106c6336435 80210a 0306000a 03060a2d0002",
        );
        assert_answer("80 802104 01090004", "80 802104 02090004");
    }

    #[test]
    fn pap_with_wrong_lengths_is_acknowledged_and_ipcp_after_it_answered() {
        assert_answer(
            "80 c02308 01030040 7f61 7f62 80210a 0100000a 810600000000",
            "80 c02305 0203000500 80210a 0300000a 8106c6336435",
        );
    }

    #[test]
    fn chap_gets_one_success_with_the_identifier_of_the_response() {
        assert_answer("80 c22306 01010006 01aa c22306 02020006 01bb", "80 c22304 03020004");
    }

    #[test]
    fn the_whole_list_is_walked_whatever_its_first_octet() {
        let unknown = "ff0002abcd 000500 ".repeat(24);
        assert_answer(
            &format!("00 {unknown} 802100 000d00 000d00 000300 001000"),
            "80 000d04 c6336435 000310 20010db8000000000000000000000053 001002 05ac",
        );
        assert_answer("80 000500", "");
        assert_answer("", "");
    }
}
