//! DHCPv4 and DHCPv6. Options stay octets in their order, since a relay passes on what it does not know.

pub mod v4;
pub mod v6;

/// The times of a lease, in seconds. `u32::MAX` is infinite.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Times {
    pub valid: u32,
    /// T1. Zero leaves the choice to the client.
    pub renew: u32,
    /// T2. Zero leaves the choice to the client.
    pub rebind: u32,
}

/// The options of a message in their order, each as its code and its value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options<Code>(pub Vec<(Code, Vec<u8>)>);

impl<Code: Copy + PartialEq> Options<Code> {
    /// The values of all options with `code`.
    pub fn all(&self, code: Code) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(move |(own, _)| *own == code).map(|(_, value)| &value[..])
    }

    /// The value of the first option with `code`.
    pub fn get(&self, code: Code) -> Option<&[u8]> {
        self.all(code).next()
    }

    /// The value of the first option with `code`, if it has exactly `N` octets.
    pub fn fixed<const N: usize>(&self, code: Code) -> Option<[u8; N]> {
        self.get(code)?.try_into().ok()
    }

    /// Reads an option as a list of items of `N` octets, such as addresses. An incomplete last item
    /// is ignored.
    pub fn each<const N: usize, T: From<[u8; N]>>(&self, code: Code) -> Vec<T> {
        self.get(code).unwrap_or_default().as_chunks().0.iter().map(|&one| one.into()).collect()
    }

    /// Appends an option.
    pub fn put(&mut self, code: Code, value: impl AsRef<[u8]>) {
        self.0.push((code, value.as_ref().into()));
    }

    /// Takes out every option with `code`, and returns the first.
    pub fn remove(&mut self, code: Code) -> Option<Vec<u8>> {
        let first = self.get(code).map(Vec::from);
        self.0.retain(|(own, _)| *own != code);
        first
    }
}

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;
    use ipnet::Ipv6Net;
    use proptest::{
        collection::{btree_map, vec},
        prelude::*,
    };

    use super::*;
    use crate::ip::testing::with_octet;

    /// A BOOTREPLY with `options` after the magic cookie.
    fn bootreply(options: &str) -> Vec<u8> {
        let mut wire = octets(
            "02 01 06 01 01020304 0003 8000 00000000 0a000002 c0000205 0a000001 020000000002",
        );
        wire.resize(236, 0);
        [wire, octets("63825363"), octets(options)].concat()
    }

    #[test]
    fn a_dhcpack_is_parsed_and_emitted() {
        let mut wire = bootreply(
            "350105 3604c0000201 330400000e10 3a0400000708 3b0400000c4e 0608c0000235c0000236 ff",
        );
        wire.resize(300, 0);
        let mut message = v4::Message {
            is_reply: true,
            hops: 1,
            seconds: 3,
            flags: 0x8000,
            yours: [10, 0, 0, 2].into(),
            next_server: [192, 0, 2, 5].into(),
            relay: [10, 0, 0, 1].into(),
            ..v4::Message::request(v4::Kind::ACK, 0x0102_0304, [2, 0, 0, 0, 0, 2].into())
        };
        message.options.put(v4::option::SERVER_ID, [192, 0, 2, 1]);
        message.options.put(v4::option::LEASE_TIME, 3600u32.to_be_bytes());
        message.options.put(v4::option::RENEWAL_TIME, 1800u32.to_be_bytes());
        message.options.put(v4::option::REBINDING_TIME, 3150u32.to_be_bytes());
        message.options.put(v4::option::DNS, [192, 0, 2, 53, 192, 0, 2, 54]);
        assert_eq!(message.encode(), wire);
        assert_eq!(message.times(), Some(Times { valid: 3600, renew: 1800, rebind: 3150 }));
        assert_eq!(v4::Message::decode(&wire), Ok(message));
    }

    #[test]
    fn a_malformed_dhcpv4_message_is_refused() {
        let good = bootreply("350105 ff");
        for (wire, error) in [
            (good[..235].to_vec(), v4::Error::Truncated),
            (good[..239].to_vec(), v4::Error::NoMagicCookie),
            (with_octet(&good, 236, 0), v4::Error::NoMagicCookie),
            (with_octet(&good, 0, 3), v4::Error::Op(3)),
            (with_octet(&good, 2, 17), v4::Error::Hlen(17)),
            (bootreply("350105 06"), v4::Error::TruncatedOption(6)),
            (bootreply("350105 0604c00002"), v4::Error::TruncatedOption(6)),
            // The last octet of an overloaded `file` starts an option.
            (with_octet(&bootreply("350105 340101"), 235, 6), v4::Error::TruncatedOption(6)),
            (bootreply("ff 350105"), v4::Error::NoMessageType),
            (bootreply("35020505"), v4::Error::NoMessageType),
        ] {
            assert_eq!(v4::Message::decode(&wire), Err(error));
        }
    }

    #[test]
    fn a_relayed_dhcpv6_reply_is_parsed_and_emitted() {
        // An Interface-Id, and a Reply with an IA_NA and an IA_PD.
        let wire = octets(
            "0d 00 20010db8000000000000000000000001 fe800000000000000000000000000002
            0012 0001 61
            0009 005d 07 010203
            0003 0028 00000001 00000708 00000b40
            0005 0018 20010db8000000000000000000000002 00000e10 00000e10
            0019 0029 00000002 00000708 00000b40
            001a 0019 00000e10 00000e10 38 20010db8000001000000000000000000",
        );
        let association = |is_delegation, id, prefix: &str| v6::Association {
            is_delegation,
            id,
            failure: None,
            leases: vec![(
                prefix.parse().unwrap(),
                Times { valid: 3600, renew: 1800, rebind: 2880 },
            )],
        };
        let associations = vec![
            association(false, 1, "2001:db8::2/128"),
            association(true, 2, "2001:db8:0:100::/56"),
        ];
        let mut message =
            v6::Message { kind: v6::Kind::REPLY, xid: 0x01_0203, options: Options::default() };
        associations.iter().for_each(|association| message.put(association));
        let relayed = v6::Relayed {
            kind: v6::Kind::RELAY_REPLY,
            link_address: "2001:db8::1".parse().unwrap(),
            peer_address: "fe80::2".parse().unwrap(),
            options: Options(vec![(v6::option::INTERFACE_ID, b"a".into())]),
            message,
        };
        assert_eq!(relayed.encode(), wire);
        assert_eq!(relayed.message.associations(), Some(associations));
        assert_eq!(v6::Relayed::decode(&wire), Ok(relayed));
    }

    #[test]
    fn a_dhcpv6_lease_lasts_for_its_valid_lifetime_and_not_its_preferred_one() {
        let wire = octets(
            "07 010203
            0003 0028 00000001 00000000 00000000
            0005 0018 20010db8000000000000000000000002 00000001 00000002
            0019 0029 00000002 00000000 00000000
            001a 0019 00000003 00000004 38 20010db8000001000000000000000000",
        );
        let associations = v6::Message::decode(&wire).unwrap().associations().unwrap();
        let valid: Vec<_> =
            associations.iter().map(|association| association.leases[0].1.valid).collect();
        assert_eq!(valid, [2, 4]);
    }

    #[test]
    fn a_malformed_dhcpv6_message_is_refused() {
        for (wire, error) in [
            ("07 0102", v6::Error::Truncated),
            ("00 010203", v6::Error::UnexpectedType(0)),
            ("0c 010203", v6::Error::UnexpectedType(12)),
            ("07 010203 0001 00", v6::Error::TruncatedOption),
            ("07 010203 0001 0002 aa", v6::Error::TruncatedOption),
        ] {
            assert_eq!(v6::Message::decode(&octets(wire)), Err(error), "{wire}");
        }
        let header = format!("0d 00 {}", "00".repeat(32));
        for (wire, error) in [
            ("07 010203".into(), v6::Error::UnexpectedType(7)),
            (format!("0d 00 {}", "00".repeat(31)), v6::Error::Truncated),
            (format!("{header} 0012 0001 61"), v6::Error::NoRelayMessage),
            (format!("{header} 0009 0022 {header}"), v6::Error::UnexpectedType(13)),
        ] {
            assert_eq!(v6::Relayed::decode(&octets(&wire)), Err(error), "{wire}");
        }
        let short_association = octets("07 010203 0003 0004 00000001");
        assert_eq!(v6::Message::decode(&short_association).unwrap().associations(), None);
    }

    #[test]
    fn options_in_the_name_fields_are_joined_in_the_order_of_rfc_3396() {
        let mut message = v4::Message::request(v4::Kind::ACK, 1, [2; 6].into());
        message.options.put(v4::option::MESSAGE, "a");
        message.options.put(v4::option::OVERLOAD, [3]);
        message.names[..3].copy_from_slice(&[v4::option::MESSAGE, 1, b'c']);
        message.names[64..67].copy_from_slice(&[v4::option::MESSAGE, 1, b'b']);
        let read = v4::Message::decode(&message.encode()).unwrap();
        assert_eq!(
            (read.options.get(v4::option::MESSAGE), read.names),
            (Some(&b"abc"[..]), [0; _])
        );
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn what_is_encoded_in_dhcpv4_is_decoded(
            (kind, xid, mac, yours) in any::<(u8, u32, [u8; 6], [u8; 4])>(),
            options in btree_map(54..255u8, vec(any::<u8>(), 0..600), 0..4),
        ) {
            let mut message = v4::Message { yours: yours.into(), ..v4::Message::request(v4::Kind(kind), xid, mac.into()) };
            message.options.0.extend(options);
            prop_assert_eq!(v4::Message::decode(&message.encode()), Ok(message));
        }

        #[test]
        fn what_is_encoded_in_dhcpv6_is_decoded(
            (is_delegation, address, [id, valid, renew, rebind]) in any::<(bool, [u8; 16], [u32; 4])>(),
            (kind, xid, len) in (1..=11u8, 0..1u32 << 24, 0..=64u8),
            others in vec((26..999u16, vec(any::<u8>(), 0..40)), 0..4),
        ) {
            let prefix = Ipv6Net::new_assert(address.into(), if is_delegation { len } else { 128 }).trunc();
            let leases = vec![(prefix, Times { valid, renew, rebind })];
            let association = v6::Association { is_delegation, id, leases, failure: Some(v6::Status { code: 2, message: "none".into() }) };
            let mut message = v6::Message { kind: v6::Kind(kind), xid, options: Options(others.clone()) };
            message.put(&association);
            let (kind, link) = (v6::Kind::RELAY_REPLY, address.into());
            let relayed = v6::Relayed { kind, link_address: link, peer_address: link, options: Options(others), message };
            let octets = relayed.encode();
            prop_assert_eq!(relayed.message.associations(), Some(vec![association]));
            prop_assert_eq!((v6::Relayed::decode(&octets), v6::Relayed::decode(&octets[..octets.len() - 1])), (Ok(relayed), Err(v6::Error::TruncatedOption)));
        }
    }
}
