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
    use ipnet::Ipv6Net;
    use proptest::{
        collection::{btree_map, vec},
        prelude::*,
    };

    use super::*;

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
            prop_assert_eq!(v4::Message::decode(&message.encode()), Some(message));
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
            prop_assert_eq!((v6::Relayed::decode(&octets), v6::Relayed::decode(&octets[..octets.len() - 1])), (Some(relayed), None));
        }
    }
}
