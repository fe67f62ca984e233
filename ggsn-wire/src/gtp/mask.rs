//! Masks the mobile's password in a message, so that a trace does not show it.

use ggsn_common::ids::Version;

use super::{
    Message,
    element::{Elements, Ie},
};
use crate::credentials;

/// Overwrites the PAP password and the CHAP response in each PCO of a message with `*`.
pub fn mask_passwords(datagram: &mut [u8], version: Version) {
    let Ok(message) = Message::decode(datagram, version) else { return };
    let elements = Elements::decode(message.body, version);
    let is_broken = message.fault.or(elements.fault).is_some();
    let all = (0..).map_while(|n| elements.nth(Ie::PCO, n)).filter_map(|pco| {
        let start = datagram.element_offset(pco.first()?)?;
        Some(start..start + pco.len())
    });
    for pco in all.collect::<Vec<_>>() {
        credentials::mask(&mut datagram[pco]);
    }
    // In a malformed message the PCO may not be found. So everything is masked after the first
    // octets that look like a PAP request or a CHAP response.
    let is_proof = |start: &[u8]| matches!(start, [0xc0, 0x23, _, 1] | [0xc2, 0x23, _, 2]);
    if let Some(start) = datagram.windows(4).position(is_proof).filter(|_| is_broken) {
        datagram[start + 4..].fill(b'*');
    }
}

#[cfg(test)]
mod tests {
    use ggsn_tests::{
        gtp::ie,
        sgsn::{IPV4, Requests},
    };
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn nothing_but_the_password_changes() {
        for (number, version) in [(0, Version::V0), (1, Version::V1)] {
            let request = |password: &[u8]| {
                let pco = [&[0x80, 0xc0, 0x23, 13, 1, 1, 0, 13, 1, b'a', 6], password].concat();
                Requests::new([192, 0, 2, 2])
                    .create_request(number, 1, IPV4)
                    .and(ie::PCO, pco)
                    .encode()
            };
            let mut masked = request(b"sesame");
            mask_passwords(&mut masked, version);
            assert_eq!(masked, request(b"******"));
        }
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn no_password_is_left_however_the_message_is_cut(cut in 0..80usize, has_unknown: bool, is_v1: bool) {
            let pco = [&[0x80, 0xc0, 0x23, 13, 1, 1, 0, 13, 1, b'a', 6][..], b"sesame"].concat();
            let request = Requests::new([192, 0, 2, 2]).create_request(is_v1.into(), 1, IPV4).and(ie::PCO, pco);
            let mut octets = if has_unknown { request.and(99, [0]) } else { request }.encode();
            octets.truncate(octets.len().saturating_sub(cut));
            mask_passwords(&mut octets, if is_v1 { Version::V1 } else { Version::V0 });
            prop_assert!(!octets.windows(3).any(|window| window == b"ses"));
        }
    }
}
