//! Protocol Configuration Options (TS 24.008 10.5.6.3): a list of containers.

use bytes::BufMut;

/// What a container holds: a PPP protocol number, or one of the additional parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ContainerId(pub u16);

impl ContainerId {
    pub const P_CSCF_IPV6: Self = Self(0x0001);
    pub const IM_CN_SIGNALLING: Self = Self(0x0002);
    pub const DNS_IPV6: Self = Self(0x0003);
    pub const P_CSCF_IPV4: Self = Self(0x000c);
    pub const DNS_IPV4: Self = Self(0x000d);
    pub const IPV4_LINK_MTU: Self = Self(0x0010);
    pub const IPCP: Self = Self(0x8021);
    pub const PAP: Self = Self(0xc023);
    pub const CHAP: Self = Self(0xc223);
}

/// One entry of the list: a PPP packet, or an additional parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Container {
    pub id: ContainerId,
    pub contents: Vec<u8>,
}

/// The containers of a PCO, in their order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pco(pub Vec<Container>);

impl Pco {
    /// The radio interface carries 253 octets, two of which are the element's own header.
    const MAX_LEN: usize = 251;
    /// The extension bit, and PPP as the configuration protocol.
    const FIRST_OCTET: u8 = 0x80;

    pub fn has(&self, id: ContainerId) -> bool {
        self.0.iter().any(|container| container.id == id)
    }

    /// Decodes the value of the element. It never fails: the first octet is ignored because it
    /// varies by release, and a last container that is cut short keeps the octets that it has.
    pub fn decode(value: &[u8]) -> Self {
        let mut containers = Vec::new();
        let mut rest = value.get(1..).unwrap_or_default();
        while let [high, low, len, tail @ ..] = rest {
            let contents;
            (contents, rest) = tail.split_at(tail.len().min(usize::from(*len)));
            let id = ContainerId(u16::from_be_bytes([*high, *low]));
            containers.push(Container { id, contents: contents.to_vec() });
        }
        Self(containers)
    }

    /// Encodes the value of the element. A container that would make it too long for the radio
    /// interface is left out.
    pub fn encode(&self) -> Vec<u8> {
        let mut value = vec![Self::FIRST_OCTET];
        for Container { id, contents } in &self.0 {
            if value.len() + 3 + contents.len() <= Self::MAX_LEN {
                value.put_u16(id.0);
                value.put_u8(contents.len() as u8);
                value.put_slice(contents);
            }
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;
    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn container(id: ContainerId, contents: &str) -> Container {
        Container { id, contents: octets(contents) }
    }

    #[test]
    fn a_pco_is_parsed_and_emitted() {
        let wire = octets("80 8021 0a 0100000a810600000000 000d 00 0010 02 0578");
        let pco = Pco(vec![
            container(ContainerId::IPCP, "0100000a810600000000"),
            container(ContainerId::DNS_IPV4, ""),
            container(ContainerId::IPV4_LINK_MTU, "0578"),
        ]);
        assert_eq!(Pco::decode(&wire), pco);
        assert_eq!(pco.encode(), wire);
    }

    #[test]
    fn a_pco_that_is_cut_short_keeps_what_it_has() {
        for (wire, containers) in [
            ("", vec![]),
            ("80 000d", vec![]),
            ("00 000d 00 00", vec![container(ContainerId::DNS_IPV4, "")]),
            ("80 0010 02 05", vec![container(ContainerId::IPV4_LINK_MTU, "05")]),
        ] {
            assert_eq!(Pco::decode(&octets(wire)), Pco(containers), "{wire}");
        }
    }

    #[test]
    fn only_a_container_that_does_not_fit_is_left_out() {
        let sent = |len| {
            let first = Container { id: ContainerId::PAP, contents: vec![0; len] };
            let pco = Pco::decode(&Pco(vec![first, container(ContainerId::DNS_IPV4, "")]).encode());
            pco.0.iter().map(|container| container.id).collect::<Vec<_>>()
        };
        assert_eq!(sent(244), [ContainerId::PAP, ContainerId::DNS_IPV4]);
        assert_eq!(sent(245), [ContainerId::PAP]);
        assert_eq!(sent(247), [ContainerId::PAP]);
        assert_eq!(sent(248), [ContainerId::DNS_IPV4]);
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn containers_survive_a_round_trip(list in vec((any::<u16>(), vec(any::<u8>(), 0..20)), 0..10)) {
            let container = |(id, contents)| Container { id: ContainerId(id), contents };
            let pco = Pco(list.into_iter().map(container).collect());
            prop_assert_eq!(Pco::decode(&pco.encode()), pco);
        }

        #[test]
        fn whatever_is_decoded_fits_the_radio_interface(value in vec(any::<u8>(), 0..600)) {
            prop_assert!(Pco::decode(&value).encode().len() <= 251);
        }
    }
}
