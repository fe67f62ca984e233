//! The user name and password that a mobile gives in its PCO (TS 29.061 11.2.1.2).

use super::{
    pco::{Container, ContainerId, Pco},
    ppp::{Frame, Packet, Protocol, chap, pap},
    radius::Secret,
};

/// A user name, and the proof that goes with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    pub user_name: Vec<u8>,
    pub proof: Proof,
}

/// How a user authenticates: with a PAP password, or with a CHAP response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Proof {
    Password(Secret),
    Chap { identifier: u8, challenge: Vec<u8>, response: [u8; 16] },
}

/// Splits a field that starts with a length octet from what follows it. Some modems get the length
/// wrong, so one that is too large takes all that is there.
pub fn split_field(data: &[u8]) -> (&[u8], &[u8]) {
    let Some((&len, rest)) = data.split_first() else { return (&[], &[]) };
    rest.split_at(rest.len().min(len.into()))
}

/// Overwrites the PAP password and the CHAP response in the value of a PCO.
pub fn mask(pco: &mut [u8]) {
    let mut start = 1;
    for Container { id, contents } in Pco::decode(pco).0 {
        mask_packet(Protocol(id.0), &mut pco[start + 3..][..contents.len()]);
        start += 3 + contents.len();
    }
}

/// Overwrites the PAP password or the CHAP response in a PPP frame.
pub fn mask_frame(frame: &mut [u8]) {
    if let Ok(Frame { protocol, information, .. }) = Frame::decode(frame) {
        let start = frame.len() - information.len();
        mask_packet(protocol, &mut frame[start..]);
    }
}

fn mask_packet(protocol: Protocol, packet: &mut [u8]) {
    const DATA: usize = 4;
    let first_field = 1 + split_field(packet.get(DATA..).unwrap_or_default()).0.len();
    let secret = match (protocol, packet.first()) {
        // The password is masked to the end of the packet, in case its length is wrong.
        (Protocol::PAP, Some(&pap::REQUEST)) => packet.get_mut(DATA + first_field + 1..),
        (Protocol::CHAP, Some(&chap::RESPONSE)) => packet.get_mut(DATA + 1..DATA + first_field),
        _ => None,
    };
    secret.unwrap_or_default().fill(b'*');
}

impl Credentials {
    /// The credentials in a PCO: those of CHAP if there are both a challenge and a response, else
    /// those of PAP. Many modems send either with an empty name, which counts as no credentials.
    pub fn of(pco: &Pco) -> Option<Self> {
        let packets = |id, code| {
            let containers = pco.0.iter().filter(move |container| container.id == id);
            containers
                .filter_map(|c| Packet::decode(&c.contents).ok())
                .filter(move |p| p.code == code)
        };
        let by_chap = packets(ContainerId::CHAP, chap::RESPONSE).filter_map(|answer| {
            let (identifier, (response, name)) = (answer.identifier, split_field(answer.data));
            let challenges = packets(ContainerId::CHAP, chap::CHALLENGE);
            let challenge = challenges.min_by_key(|packet| packet.identifier != identifier)?;
            let (challenge, response) =
                (split_field(challenge.data).0.into(), response.try_into().ok()?);
            Some((name, Proof::Chap { identifier, challenge, response }))
        });
        let by_pap = packets(ContainerId::PAP, pap::REQUEST).map(|request| {
            let (name, rest) = split_field(request.data);
            (name, Proof::Password(Secret::new(split_field(rest).0)))
        });
        let (name, proof) = by_chap.chain(by_pap).find(|(name, _)| !name.is_empty())?;
        Some(Self { user_name: name.into(), proof })
    }
}

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;

    use super::*;

    fn of(pco: &str) -> Option<Credentials> {
        Credentials::of(&Pco::decode(&octets(pco)))
    }

    #[test]
    fn the_password_and_the_response_are_masked_and_nothing_else() {
        let masked = |pco: &str| {
            let mut octets = octets(pco);
            mask(&mut octets);
            hex::encode(octets)
        };
        assert_eq!(
            masked("80 c02309 01010009 0161 026263 000d00"),
            "80c02309010100090161022a2a000d00"
        );
        assert_eq!(masked("80 c22308 02020008 02aabb 63"), "80c2230802020008022a2a63");
        for whole in
            ["", "80", "80c023", "80c02304010100", "80c2230502020005ff", "80c223070102000702aabb"]
        {
            assert_eq!(masked(whole), whole);
        }
    }

    #[test]
    fn whole_chap_outranks_pap_and_no_name_is_no_credentials() {
        let (pap, challenge) = ("c02308 01010008 0161 0162", "c22307 01020007 02aabb");
        let response = format!("c22316 02020016 10{} 63", "11".repeat(16));
        let by_pap =
            Credentials { user_name: b"a".into(), proof: Proof::Password(Secret::new("b")) };
        assert_eq!(of(&format!("80 {response} {pap}")), Some(by_pap));
        let proof =
            Proof::Chap { identifier: 2, challenge: vec![0xaa, 0xbb], response: [0x11; 16] };
        let by_chap = Credentials { user_name: b"c".into(), proof };
        assert_eq!(of(&format!("80 {pap} {challenge} {response}")), Some(by_chap));
        assert_eq!(of("80 c02306 01010006 0000"), None);
        assert_eq!(of("80 c02304 01010004"), None);
    }

    #[test]
    fn a_chap_response_is_paired_with_the_challenge_of_its_identifier() {
        let challenges = "c22306 01010006 01aa c22306 01020006 01bb";
        // Without such a challenge, the first is taken.
        for (identifier, challenge) in [(1, 0xaa), (2, 0xbb), (3, 0xaa)] {
            let response = format!("c22316 02{identifier:02x}0016 10{} 63", "11".repeat(16));
            let proof =
                Proof::Chap { identifier, challenge: vec![challenge], response: [0x11; 16] };
            assert_eq!(of(&format!("80 {challenges} {response}")).unwrap().proof, proof);
        }
        assert_eq!(of(&format!("80 {challenges} c22307 02010007 0111 63")), None);
    }

    #[test]
    fn in_a_ppp_frame_too_only_the_password_and_the_response_are_masked() {
        for (frame, masked) in [
            ("ff03 c023 01010009 0161 026263", "ff03 c023 01010009 0161 022a2a"),
            ("c023 01010009 0161 006263", "c023 01010009 0161 002a2a"),
            ("c223 02020008 02aabb 63", "c223 02020008 022a2a 63"),
            ("c223 01020008 02aabb 63", "c223 01020008 02aabb 63"),
            ("c021 01010009 0161 026263", "c021 01010009 0161 026263"),
            ("ff03 c0", "ff03 c0"),
        ] {
            let mut frame = octets(frame);
            mask_frame(&mut frame);
            assert_eq!(frame, octets(masked));
        }
    }
}
