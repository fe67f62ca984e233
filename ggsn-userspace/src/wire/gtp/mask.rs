//! Takes the mobile's password out of a message, for a trace.

use ggsn_common::ids::Version;

use super::{
    Message,
    element::{Elements, Ie},
};
use crate::wire::credentials;

pub fn mask_passwords(datagram: &mut [u8], version: Version) {
    let Ok(message) = Message::decode(datagram, version) else { return };
    let elements = Elements::decode(message.body, version);
    let all = (0..).map_while(|n| elements.nth(Ie::PCO, n)).filter_map(|pco| {
        let start = datagram.element_offset(pco.first()?)?;
        Some(start..start + pco.len())
    });
    for pco in all.collect::<Vec<_>>() {
        credentials::mask(&mut datagram[pco]);
    }
}
