//! RADIUS packets and their authenticators: RFC 2865, 2866, 3579 (3.2) and 5176.

mod attributes;
pub mod kind;
#[cfg(test)]
mod tests;

use std::fmt;

pub use attributes::Attributes;
use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

/// The longest packet that RFC 2865 allows.
pub const MAX_LEN: usize = 4096;
const HEADER_LEN: usize = 20;

/// The Code field: the type of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code(pub u8);

impl Code {
    pub const ACCESS_REQUEST: Self = Self(1);
    pub const ACCESS_ACCEPT: Self = Self(2);
    pub const ACCESS_REJECT: Self = Self(3);
    pub const ACCOUNTING_REQUEST: Self = Self(4);
    pub const ACCOUNTING_RESPONSE: Self = Self(5);
    pub const ACCESS_CHALLENGE: Self = Self(11);
    pub const STATUS_SERVER: Self = Self(12);
    pub const DISCONNECT_REQUEST: Self = Self(40);
    pub const COA_REQUEST: Self = Self(43);

    pub const fn name(self) -> &'static str {
        match self.0 {
            1 => "Access-Request",
            2 => "Access-Accept",
            3 => "Access-Reject",
            4 => "Accounting-Request",
            5 => "Accounting-Response",
            11 => "Access-Challenge",
            40 => "Disconnect-Request",
            41 => "Disconnect-ACK",
            42 => "Disconnect-NAK",
            43 => "CoA-Request",
            44 => "CoA-ACK",
            45 => "CoA-NAK",
            _ => "unknown",
        }
    }

    /// The code of the ACK (if `is_done`) or of the NAK for this Disconnect-Request or CoA-Request.
    pub const fn answer(self, is_done: bool) -> Self {
        Self(self.0 + if is_done { 1 } else { 2 })
    }
}

/// A shared secret or a password. Its `Debug` output does not show it.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(Box<[u8]>);

impl Secret {
    pub fn new(octets: impl AsRef<[u8]>) -> Self {
        Self(octets.as_ref().into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The octets of the secret, to be sent or to be used as a key. They must not be logged.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// Encrypts `password` for the User-Password attribute of the request with this authenticator
    /// (RFC 2865 5.2).
    pub fn hide(&self, password: &Secret, Authenticator(mut last): Authenticator) -> Vec<u8> {
        let mut hidden = password.0.to_vec();
        hidden.resize(hidden.len().next_multiple_of(16).max(16), 0);
        for block in hidden.as_chunks_mut::<16>().0 {
            let key = Md5::new().chain_update(&self.0).chain_update(last).finalize();
            block.iter_mut().zip(key).for_each(|(octet, key)| *octet ^= key);
            last = *block;
        }
        hidden
    }

    fn digest(&self, packet: &[u8]) -> [u8; 16] {
        Md5::new().chain_update(packet).chain_update(&self.0).finalize().into()
    }

    fn hmac(&self, packet: &[u8]) -> [u8; 16] {
        let hmac = Hmac::<Md5>::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        hmac.chain_update(packet).finalize().into_bytes().into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// The Request Authenticator or the Response Authenticator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Authenticator(pub [u8; 16]);

/// Why a datagram is not a RADIUS packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the datagram is shorter than the header")]
    Truncated,
    #[error("the Length field is {0}, which is out of range or more than the datagram has")]
    Length(usize),
    #[error("the length of an attribute is wrong")]
    AttributeLength,
}

/// Why a packet fails [`Packet::verify`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum VerifyError {
    #[error("the Authenticator or the Message-Authenticator is wrong")]
    WrongAuthenticator,
    #[error("the Message-Authenticator is missing")]
    NoMessageAuthenticator,
}

/// A RADIUS packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub code: Code,
    pub identifier: u8,
    pub authenticator: Authenticator,
    pub attributes: Attributes,
}

/// Overwrites the passwords in a datagram, for a trace. They are encrypted, but anyone who has the
/// shared secret could decrypt them.
pub fn mask_passwords(datagram: &mut [u8]) {
    const TUNNEL_PASSWORD: u8 = 69;
    let mut rest = datagram.get_mut(HEADER_LEN..).unwrap_or_default();
    while let Some(&mut [number, len @ 2..=255]) = rest.first_chunk_mut() {
        let Some(attribute) = rest.split_off_mut(..usize::from(len).min(rest.len())) else {
            return;
        };
        if [kind::USER_PASSWORD.number, kind::CHAP_PASSWORD.number, TUNNEL_PASSWORD]
            .contains(&number)
        {
            attribute[2..].fill(b'*');
        }
    }
}

impl Packet {
    /// Decodes a datagram, and ignores any octets beyond its Length. It does not check the
    /// authenticators: [`Self::verify`] does.
    pub fn decode(datagram: &[u8]) -> Result<Self, Error> {
        let &[code, identifier, high, low, authenticator @ ..] =
            datagram.first_chunk::<HEADER_LEN>().ok_or(Error::Truncated)?;
        let len = usize::from(u16::from_be_bytes([high, low]));
        let attributes = datagram.get(HEADER_LEN..len).filter(|_| len <= MAX_LEN);
        Ok(Self {
            code: Code(code),
            identifier,
            authenticator: Authenticator(authenticator),
            attributes: Attributes::decode(attributes.ok_or(Error::Length(len))?)?,
        })
    }

    fn encode(&self, Authenticator(authenticator): Authenticator, first: &[u8]) -> Vec<u8> {
        let attributes = self.attributes.octets();
        let len = ((HEADER_LEN + first.len() + attributes.len()) as u16).to_be_bytes();
        [&[self.code.0, self.identifier], &len[..], &authenticator, first, attributes].concat()
    }

    /// Encodes and signs the packet. Set `authenticator` beforehand: to a random value in an
    /// Access-Request, to zero in any other request, and to that of the request in an answer.
    ///
    /// Message-Authenticator is added as the first attribute, so that no chosen prefix precedes it
    /// (CVE-2024-3596). Accounting packets get none.
    pub fn seal(&self, secret: &Secret) -> Vec<u8> {
        let mut blank = [0; 18];
        blank[..2].copy_from_slice(&[kind::MESSAGE_AUTHENTICATOR.number, 18]);
        let is_signed = ![Code::ACCOUNTING_REQUEST, Code::ACCOUNTING_RESPONSE].contains(&self.code);
        let mut octets = self.encode(self.authenticator, if is_signed { &blank } else { &[] });
        if is_signed {
            let signature = secret.hmac(&octets);
            octets[HEADER_LEN + 2..][..16].copy_from_slice(&signature);
        }
        if ![Code::ACCESS_REQUEST, Code::STATUS_SERVER].contains(&self.code) {
            let digest = secret.digest(&octets);
            octets[4..HEADER_LEN].copy_from_slice(&digest);
        }
        octets
    }

    /// Checks the authenticators. For an answer, `basis` is the authenticator of its request; for a
    /// request of RFC 5176, it is zero. `required` says whether the packet must have a
    /// Message-Authenticator. One that is present is checked in any case, except in an
    /// Accounting-Response.
    pub fn verify(
        &self,
        secret: &Secret,
        basis: Authenticator,
        required: bool,
    ) -> Result<(), VerifyError> {
        let mut octets = self.encode(basis, &[]);
        let mut is_right = secret.digest(&octets).ct_eq(&self.authenticator.0);
        let signature = self.attributes.get(kind::MESSAGE_AUTHENTICATOR);
        // What goes into the signature of an Accounting-Response is not standardised.
        if let Some(signature) = signature.filter(|_| self.code != Code::ACCOUNTING_RESPONSE)
            && let Some(offset) = self.attributes.offset_of(kind::MESSAGE_AUTHENTICATOR)
        {
            octets[HEADER_LEN + offset..][..signature.len()].fill(0);
            is_right &= secret.hmac(&octets)[..].ct_eq(signature);
        }
        match (bool::from(is_right), signature) {
            (false, _) => Err(VerifyError::WrongAuthenticator),
            (true, None) if required => Err(VerifyError::NoMessageAuthenticator),
            (true, _) => Ok(()),
        }
    }
}
