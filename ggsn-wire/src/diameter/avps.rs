//! A list of AVPs (RFC 6733 clause 4).

use std::net::IpAddr;

use bytes::BufMut;
use jiff::Timestamp;

use super::code::Code;

/// How deep grouped AVPs may be nested. The gateway itself needs three levels.
pub const MAX_DEPTH: usize = 8;

const HAS_VENDOR: u8 = 0x80;
const MANDATORY: u8 = 0x40;
/// The seconds from 1900, where Diameter's time starts, to 1970.
const EPOCH_SECONDS: u32 = 2_208_988_800;

/// A list of AVPs in their wire format. The getters stop at a malformed AVP, and [`Self::check`]
/// reports it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Avps(pub Vec<u8>);

/// One AVP of a list. Its value has no padding.
#[derive(Clone, Copy, Debug)]
pub struct Avp<'a> {
    pub code: Code,
    is_mandatory: bool,
    pub value: &'a [u8],
}

/// What is wrong with the AVPs of a message.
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
    /// Checks every length, and that no mandatory AVP is unknown, also inside the known groups.
    pub fn check(&self) -> Result<(), AvpError> {
        check(&self.0, 0)
    }

    /// Appends an AVP. Its V and M flags follow from `code`.
    pub fn put(&mut self, code: Code, value: impl AsRef<[u8]>) {
        self.put_avp(Avp { code, is_mandatory: code.is_mandatory(), value: value.as_ref() });
    }

    /// Appends an AVP with the M flag, for an application that wants it where others do not.
    pub fn put_mandatory(&mut self, code: Code, value: impl AsRef<[u8]>) {
        self.put_avp(Avp { code, is_mandatory: true, value: value.as_ref() });
    }

    /// Appends an AVP of another list, with its M flag.
    pub fn put_avp(&mut self, Avp { code, is_mandatory, value }: Avp) {
        let has_vendor = code.vendor != 0;
        let flags =
            if has_vendor { HAS_VENDOR } else { 0 } | if is_mandatory { MANDATORY } else { 0 };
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

    /// A list of one AVP.
    pub fn of(code: Code, value: impl AsRef<[u8]>) -> Self {
        Self::default().with(code, value)
    }

    /// Appends an AVP if there is a value.
    pub fn put_some(&mut self, code: Code, value: Option<impl AsRef<[u8]>>) {
        value.into_iter().for_each(|value| self.put(code, value));
    }

    pub fn put_integer(&mut self, code: Code, value: u32) {
        self.put(code, value.to_be_bytes());
    }

    pub fn with_integer(self, code: Code, value: u32) -> Self {
        self.with(code, value.to_be_bytes())
    }

    /// Appends an AVP of type Address, which starts with the address family.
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

    /// The value of the first AVP with `code`.
    pub fn get(&self, code: Code) -> Option<&[u8]> {
        self.all(code).next()
    }

    /// The members of each grouped AVP with `code`.
    pub fn groups(&self, code: Code) -> impl Iterator<Item = Self> {
        self.all(code).map(|value| Self(value.into()))
    }

    /// The value of the first AVP with `code`, with any invalid UTF-8 replaced.
    pub fn text(&self, code: Code) -> Option<String> {
        self.get(code).map(|value| String::from_utf8_lossy(value).into())
    }

    /// The value of the first AVP with `code`, which must have exactly `N` octets.
    pub fn fixed<const N: usize>(&self, code: Code) -> Result<Option<[u8; N]>, AvpError> {
        self.get(code).map(|value| value.try_into().map_err(|_| AvpError::Value(code))).transpose()
    }

    pub fn integer(&self, code: Code) -> Result<Option<u32>, AvpError> {
        Ok(self.fixed(code)?.map(u32::from_be_bytes))
    }

    /// The values of all 32-bit AVPs with `code`. One of another length is skipped.
    pub fn integers(&self, code: Code) -> impl Iterator<Item = u32> {
        self.all(code).filter_map(|value| value.try_into().ok()).map(u32::from_be_bytes)
    }

    /// The seconds from `now` to the time in an AVP. Diameter's time wraps in 2036, so the value is
    /// read as the time that is nearest to `now`.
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
