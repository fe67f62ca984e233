//! A list of attributes (RFC 2865 clause 5).

use std::net::IpAddr;

use bytes::BufMut;

use super::{
    Error,
    kind::{Kind, VENDOR_SPECIFIC},
};

/// Well-formed attributes, as they are on the wire.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(Vec<u8>);

/// The type and value of each attribute, up to the first malformed one.
fn walk(mut rest: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let len = usize::from(*rest.get(1).filter(|&&len| len >= 2)?);
        let attribute = rest.split_off(..len)?;
        Some((attribute[0], &attribute[2..]))
    })
}

fn is_whole(octets: &[u8]) -> bool {
    walk(octets).map(|(_, value)| 2 + value.len()).sum::<usize>() == octets.len()
}

impl Attributes {
    /// Checks that `octets` are a sequence of whole attributes.
    pub fn decode(octets: &[u8]) -> Result<Self, Error> {
        is_whole(octets).then(|| Self(octets.into())).ok_or(Error::AttributeLength)
    }

    pub fn octets(&self) -> &[u8] {
        &self.0
    }

    /// Appends an attribute, inside Vendor-Specific if it is a vendor's. A value that is empty or
    /// too long is left out.
    pub fn put(&mut self, Kind { vendor, number }: Kind, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        // TS 29.061 16.4.7.2 allows a vendor's value one octet less than would fit.
        if value.is_empty() || value.len() > if vendor == 0 { 253 } else { 246 } {
            return;
        }
        if vendor != 0 {
            self.0.extend([VENDOR_SPECIFIC.number, value.len() as u8 + 8]);
            self.0.put_u32(vendor);
        }
        self.0.extend([number, value.len() as u8 + 2]);
        self.0.put_slice(value);
    }

    /// Appends an attribute if there is a value.
    pub fn put_some(&mut self, kind: Kind, value: Option<impl AsRef<[u8]>>) {
        value.into_iter().for_each(|value| self.put(kind, value));
    }

    pub fn put_integer(&mut self, kind: Kind, value: u32) {
        self.put(kind, value.to_be_bytes());
    }

    /// Appends `address` as the first of two attribute types if it is IPv4, and else as the second.
    pub fn put_address(&mut self, [ipv4, ipv6]: [Kind; 2], address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.put(ipv4, address.octets()),
            IpAddr::V6(address) => self.put(ipv6, address.octets()),
        }
    }

    pub fn append(&mut self, other: &Self) {
        self.0.extend(&other.0);
    }

    /// Each attribute's type and value. A Vendor-Specific attribute in the format that RFC 2865
    /// 5.26 recommends is replaced by its sub-attributes.
    pub fn iter(&self) -> impl Iterator<Item = (Kind, &[u8])> {
        walk(&self.0).flat_map(|(number, value)| {
            let nested =
                value.split_first_chunk().map(|(id, rest)| (u32::from_be_bytes(*id), rest));
            let nested = nested.filter(|&(vendor, rest)| {
                number == VENDOR_SPECIFIC.number && vendor != 0 && is_whole(rest)
            });
            let (vendor, rest) = nested.unwrap_or_default();
            let plain = nested.is_none().then_some((Kind { vendor: 0, number }, value));
            walk(rest).map(move |(number, value)| (Kind { vendor, number }, value)).chain(plain)
        })
    }

    pub fn all(&self, kind: Kind) -> impl Iterator<Item = &[u8]> {
        self.iter().filter(move |(other, _)| *other == kind).map(|(_, value)| value)
    }

    /// The value of the first attribute of a type.
    pub fn get(&self, kind: Kind) -> Option<&[u8]> {
        self.all(kind).next()
    }

    /// Decodes the first attribute of a type. `Err` names the type if `decode` cannot read the
    /// value.
    pub fn read<'a, T>(
        &'a self,
        kind: Kind,
        decode: impl FnOnce(&'a [u8]) -> Option<T>,
    ) -> Result<Option<T>, Kind> {
        self.get(kind).map(|value| decode(value).ok_or(kind)).transpose()
    }

    /// [`Self::read`] for a value of exactly `N` octets.
    pub fn fixed<const N: usize, T: From<[u8; N]>>(&self, kind: Kind) -> Result<Option<T>, Kind> {
        self.read(kind, |value| <[u8; N]>::try_from(value).ok().map(T::from))
    }

    /// [`Self::read`] for a 32-bit integer.
    pub fn integer(&self, kind: Kind) -> Result<Option<u32>, Kind> {
        Ok(self.fixed::<4, _>(kind)?.map(u32::from_be_bytes))
    }

    /// Where the value of the first attribute of a standard `kind` starts.
    pub(super) fn offset_of(&self, kind: Kind) -> Option<usize> {
        let before = walk(&self.0).take_while(|&(number, _)| number != kind.number);
        let offset: usize = before.map(|(_, value)| 2 + value.len()).sum();
        (offset < self.0.len()).then_some(offset + 2)
    }
}
