//! The octets of a row.

use std::{
    convert::Infallible,
    net::{IpAddr, Ipv6Addr},
};

use ipnet::{IpNet, Ipv6Net};
use jiff::Timestamp;
use minicbor::{
    Decode, Decoder, Encode, Encoder,
    bytes::{ByteArray, ByteSlice},
    decode, encode,
};
use serde::de::DeserializeOwned;

use super::{
    Account, ContainerTime, Digits, Ipv6Prefix, Octets, Prefix, Response, Session, Time, Tunnel,
};
use crate::time::Stamp;

/// A row in CBOR begins with these. No row in postcard does: that would read them as a zero in two octets,
/// which it never writes. So each row tells its own encoding, and an upgrade has to rewrite none.
const CBOR: [u8; 2] = [0x80, 0x00];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Cbor(#[from] decode::Error),
    #[error(transparent)]
    Postcard(#[from] postcard::Error),
    #[error("it goes on after its last field")]
    TooLong,
}

/// The encoder writes one or two octets at a time. minicbor's own `Write` for a vector is not inlined, and
/// its calls would take longer than all the rest of the encoding.
struct Buffer(Vec<u8>);

impl encode::Write for Buffer {
    type Error = Infallible;

    #[inline(always)]
    fn write_all(&mut self, octets: &[u8]) -> Result<(), Infallible> {
        self.0.extend_from_slice(octets);
        Ok(())
    }
}

/// A field with `#[cbor(skip_if = "is_default")]` is left out of a row if this holds. That keeps the row of a
/// plain session short, and the length of the rows decides how fast sessions can be stored.
pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A record that has a row of the store to itself.
pub trait Row: Encode<()> + for<'a> Decode<'a, ()> + DeserializeOwned {
    /// How many of the last fields of format 3 a row of format 1 or 2 may lack.
    const LATER_FIELDS: usize = 0;

    fn to_row(&self) -> Vec<u8> {
        let mut row = Buffer(Vec::with_capacity(512));
        row.0.extend(CBOR);
        minicbor::encode(self, &mut row)
            .expect("a buffer takes all octets, and every value has an encoding");
        row.0
    }

    /// Reads a row of any format.
    fn from_row(row: &[u8]) -> Result<Self, Error> {
        if let Some(cbor) = row.strip_prefix(&CBOR) {
            let mut decoder = Decoder::new(cbor);
            let record = decoder.decode()?;
            return if decoder.position() == cbor.len() { Ok(record) } else { Err(Error::TooLong) };
        }
        // Each zero stands for one field, which is empty.
        let padded = [row, &vec![0; Self::LATER_FIELDS]].concat();
        let (record, rest) = postcard::take_from_bytes(&padded)?;
        if rest.len() <= Self::LATER_FIELDS { Ok(record) } else { Err(Error::TooLong) }
    }
}

impl Row for Session {
    const LATER_FIELDS: usize = 5;
}

impl Row for Account {
    const LATER_FIELDS: usize = 3;
}

impl Row for Tunnel {}

/// The responses of one commit.
impl Row for Vec<Response> {}

/// Implements `Encode` and `Decode` for a type that is encoded as another.
macro_rules! encoded_as {
    ($($own:ty: |$value:pat_param| $encoded:expr, |$decoded:tt: $other:ty| $checked:expr;)*) => {$(
        impl<C> Encode<C> for $own {
            fn encode<W: encode::Write>(&self, encoder: &mut Encoder<W>, context: &mut C) -> Result<(), encode::Error<W::Error>> {
                let $value = self;
                $encoded.encode(encoder, context)
            }
        }

        impl<'a, C> Decode<'a, C> for $own {
            fn decode(decoder: &mut Decoder<'a>, context: &mut C) -> Result<Self, decode::Error> {
                let $decoded: $other = decoder.decode_with(context)?;
                $checked.ok_or_else(|| decode::Error::message(concat!("no valid ", stringify!($own))))
            }
        }
    )*};
}

encoded_as! {
    Stamp: |Stamp(ms)| ms, |ms: u64| Some(Self(ms));
    Octets: |Octets(octets)| <&ByteSlice>::from(&octets[..]), |octets: &ByteSlice| Some(Self(octets[..].into()));
    Digits: |&Digits(octets)| ByteArray::from(octets), |octets: ByteArray<8>| Some(Self(*octets));
    Prefix: |Prefix(prefix)| (prefix.addr(), prefix.prefix_len()),
        |(address, len): (IpAddr, u8)| IpNet::new(address, len).ok().map(Self);
    Ipv6Prefix: |Ipv6Prefix(prefix)| (prefix.addr(), prefix.prefix_len()),
        |(address, len): (Ipv6Addr, u8)| Ipv6Net::new(address, len).ok().map(Self);
    Time: |Time(time)| time.as_millisecond(), |ms: i64| Timestamp::from_millisecond(ms).ok().map(Self);
    ContainerTime: |&ContainerTime(time)| Time(time), |time: Time| Some(Self(time.0));
}
