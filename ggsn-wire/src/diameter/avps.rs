//! A list of AVPs (RFC 6733 clause 4).

use std::net::IpAddr;

use bytes::BufMut;
use jiff::Timestamp;

use super::code::Code;

/// Of the groups that the gateway reads. It needs three.
pub const MAX_DEPTH: usize = 8;

const HAS_VENDOR: u8 = 0x80;
const MANDATORY: u8 = 0x40;
/// From 1900 to 1970.
const EPOCH_SECONDS: u32 = 2_208_988_800;

/// As they are on the wire. What follows a broken one is not read; [`Self::check`] finds that.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Avps(pub Vec<u8>);

#[derive(Clone, Copy, Debug)]
pub struct Avp<'a> {
    pub code: Code,
    is_mandatory: bool,
    pub value: &'a [u8],
}

/// Why a message cannot be acted on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AvpError {
    #[error("the length of an AVP is wrong")]
    Length,
    #[error("its groups are nested more than {MAX_DEPTH} deep")]
    Depth,
    #[error("{0} is mandatory and unknown")]
    Unknown(Code),
    #[error("{0} is malformed")]
    Value(Code),
    #[error("{0} is missing")]
    Missing(Code),
}

fn split(octets: &[u8]) -> Option<(Avp<'_>, &[u8])> {
    let (&[a, b, c, d, flags, high, middle, low], mut rest) = octets.split_first_chunk()?;
    let (len, mut vendor) = (u32::from_be_bytes([0, high, middle, low]) as usize, 0);
    if flags & HAS_VENDOR != 0 {
        vendor = u32::from_be_bytes(*rest.split_off(..4)?.first_chunk()?);
    }
    let value = octets.get(octets.len() - rest.len()..len)?;
    let code = Code { vendor, number: u32::from_be_bytes([a, b, c, d]) };
    // Some leave the padding of a group's last one out.
    let rest = octets.get(len.next_multiple_of(4)..).unwrap_or_default();
    Some((Avp { code, is_mandatory: flags & MANDATORY != 0, value }, rest))
}

pub(super) fn walk(mut rest: &[u8]) -> impl Iterator<Item = Avp<'_>> {
    std::iter::from_fn(move || {
        let avp;
        (avp, rest) = split(rest)?;
        Some(avp)
    })
}

fn check(mut rest: &[u8], depth: usize) -> Result<(), AvpError> {
    while !rest.is_empty() {
        let avp;
        (avp, rest) = split(rest).ok_or(AvpError::Length)?;
        match avp.code {
            code if avp.is_mandatory && !code.is_known() => return Err(AvpError::Unknown(code)),
            code if code.is_group() && depth == MAX_DEPTH => return Err(AvpError::Depth),
            code if code.is_group() => check(avp.value, depth + 1)?,
            _ => {}
        }
    }
    Ok(())
}

impl Avps {
    pub fn check(&self) -> Result<(), AvpError> {
        check(&self.0, 0)
    }

    pub fn put(&mut self, code: Code, value: impl AsRef<[u8]>) {
        let (value, has_vendor) = (value.as_ref(), code.vendor != 0);
        let flags = if has_vendor { HAS_VENDOR } else { 0 }
            | if code.is_mandatory() { MANDATORY } else { 0 };
        self.0.put_u32(code.number);
        self.0.put_u32(
            u32::from(flags) << 24 | (8 + 4 * usize::from(has_vendor) + value.len()) as u32,
        );
        if has_vendor {
            self.0.put_u32(code.vendor);
        }
        self.0.put_slice(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    pub fn with(mut self, code: Code, value: impl AsRef<[u8]>) -> Self {
        self.put(code, value);
        self
    }

    pub fn of(code: Code, value: impl AsRef<[u8]>) -> Self {
        Self::default().with(code, value)
    }

    pub fn put_some(&mut self, code: Code, value: Option<impl AsRef<[u8]>>) {
        value.into_iter().for_each(|value| self.put(code, value));
    }

    pub fn put_integer(&mut self, code: Code, value: u32) {
        self.put(code, value.to_be_bytes());
    }

    pub fn with_integer(self, code: Code, value: u32) -> Self {
        self.with(code, value.to_be_bytes())
    }

    /// With its address family.
    pub fn put_address(&mut self, code: Code, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.put(code, [&[0, 1][..], &address.octets()].concat()),
            IpAddr::V6(address) => self.put(code, [&[0, 2][..], &address.octets()].concat()),
        }
    }

    pub fn put_time(&mut self, code: Code, time: Timestamp) {
        self.put_integer(code, (time.as_second() as u32).wrapping_add(EPOCH_SECONDS));
    }

    pub fn append(&mut self, other: &Self) {
        self.0.extend(&other.0);
    }

    pub fn iter(&self) -> impl Iterator<Item = Avp<'_>> {
        walk(&self.0)
    }

    pub fn all(&self, code: Code) -> impl Iterator<Item = &[u8]> {
        self.iter().filter(move |avp| avp.code == code).map(|avp| avp.value)
    }

    pub fn get(&self, code: Code) -> Option<&[u8]> {
        self.all(code).next()
    }

    pub fn groups(&self, code: Code) -> impl Iterator<Item = Self> {
        self.all(code).map(|value| Self(value.into()))
    }

    pub fn text(&self, code: Code) -> Option<String> {
        self.get(code).map(|value| String::from_utf8_lossy(value).into())
    }

    /// For a value of `N` octets.
    pub fn fixed<const N: usize>(&self, code: Code) -> Result<Option<[u8; N]>, AvpError> {
        self.get(code).map(|value| value.try_into().map_err(|_| AvpError::Value(code))).transpose()
    }

    pub fn integer(&self, code: Code) -> Result<Option<u32>, AvpError> {
        Ok(self.fixed(code)?.map(u32::from_be_bytes))
    }

    /// Those that have the length of one.
    pub fn integers(&self, code: Code) -> impl Iterator<Item = u32> {
        self.all(code).filter_map(|value| value.try_into().ok()).map(u32::from_be_bytes)
    }

    /// How many seconds after `now` it is. The count wraps in 2036, so the nearest such time is meant.
    pub fn seconds_from(&self, code: Code, now: Timestamp) -> Result<Option<i32>, AvpError> {
        let now = (now.as_second() as u32).wrapping_add(EPOCH_SECONDS);
        Ok(self.integer(code)?.map(|time| time.wrapping_sub(now) as i32))
    }
}

impl AsRef<[u8]> for Avps {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
