//! Diameter messages (RFC 6733 clause 3).

mod avps;
pub mod code;
pub mod flow;
#[cfg(test)]
mod tests;

use std::fmt;

pub use avps::{Avp, AvpError, Avps};
use bytes::BufMut;

use self::code::*;

pub const HEADER_LEN: usize = 20;
/// The longest message that is accepted. It is below 64 KiB so that a trace can show any message as
/// one packet.
pub const MAX_LEN: usize = 65_000;

const VERSION: u8 = 1;

/// Why octets are not a Diameter message. For what is wrong inside one, see [`AvpError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message is shorter than its header")]
    Truncated,
    #[error("the version is {0}, not 1")]
    Version(u8),
    #[error("the Message Length is {0}, which is out of range or not that of the message")]
    Length(usize),
}

/// The Command Flags of the header.
pub mod flag {
    pub const REQUEST: u8 = 0x80;
    pub const PROXIABLE: u8 = 0x40;
    pub const ERROR: u8 = 0x20;
    pub const RETRANSMITTED: u8 = 0x10;
}

/// A Command Code. A request and its answer have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command(pub u32);

impl Command {
    pub const CAPABILITIES: Self = Self(257);
    pub const RE_AUTH: Self = Self(258);
    pub const AA: Self = Self(265);
    pub const ACCOUNTING: Self = Self(271);
    pub const CREDIT_CONTROL: Self = Self(272);
    pub const ABORT: Self = Self(274);
    pub const TERMINATION: Self = Self(275);
    pub const WATCHDOG: Self = Self(280);
    pub const DISCONNECT: Self = Self(282);
}

/// An Application-ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Application(pub u32);

impl Application {
    pub const BASE: Self = Self(0);
    pub const NASREQ: Self = Self(1);
    pub const ACCOUNTING: Self = Self(3);
    pub const GMB: Self = Self(16_777_223);
    pub const GX: Self = Self(16_777_238);
    pub const RELAY: Self = Self(u32::MAX);
}

/// A Result-Code or an Experimental-Result-Code. In both, the thousands digit is the class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResultCode(pub u32);

impl ResultCode {
    pub const MULTI_ROUND: Self = Self(1001);
    pub const SUCCESS: Self = Self(2001);
    /// TS 29.061 16a.6.
    pub const CONTEXT_DELETED: Self = Self(2021);
    pub const COMMAND_UNSUPPORTED: Self = Self(3001);
    pub const UNABLE_TO_DELIVER: Self = Self(3002);

    pub const APPLICATION_UNSUPPORTED: Self = Self(3007);
    pub const AVP_UNSUPPORTED: Self = Self(5001);
    pub const UNKNOWN_SESSION: Self = Self(5002);
    pub const INVALID_VALUE: Self = Self(5004);
    pub const MISSING_AVP: Self = Self(5005);
    pub const UNABLE_TO_COMPLY: Self = Self(5012);
    pub const INVALID_LENGTH: Self = Self(5014);
    /// TS 29.212 5.5.3: some rules have failed.
    pub const RULE_EVENT: Self = Self(5142);
    /// These five are Gmb's: TS 29.061 17.8.
    pub const OUT_OF_RESOURCES: Self = Self(4121);
    pub const START_INDICATION: Self = Self(5120);
    pub const STOP_INDICATION: Self = Self(5121);
    pub const UNKNOWN_MBMS_SERVICE: Self = Self(5122);
    pub const SERVICE_AREA: Self = Self(5123);

    /// Whether it is one of 3GPP's that go into an Experimental-Result.
    pub fn is_experimental(self) -> bool {
        matches!(self.0, 4121 | 5120..=5123 | 5142)
    }

    pub fn is_success(self) -> bool {
        self.0 / 1000 == 2
    }

    /// Whether it is of class 3xxx: the request has not reached an application that could decide
    /// it.
    pub fn is_protocol_error(self) -> bool {
        self.0 / 1000 == 3
    }

    /// Whether the same request may succeed later: a transient failure (4xxx), or a protocol error.
    pub fn is_transient(self) -> bool {
        self.0 / 1000 == 4 || self.is_protocol_error()
    }
}

impl fmt::Display for ResultCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.0 {
            2001 => "success",
            3001 => "command unsupported",
            3002 => "unable to deliver",
            3003 => "realm not served",
            3004 => "too busy",
            3005 => "loop detected",
            3006 => "redirect",
            3007 => "application unsupported",
            3010 => "unknown peer",
            4001 => "authentication rejected",
            5001 => "AVP unsupported",
            5002 => "unknown session",
            5003 => "authorization rejected",
            5004 => "invalid AVP value",
            5005 => "missing AVP",
            5010 => "no common application",
            5012 => "unable to comply",
            5017 => "no common security",
            5030 => "user unknown",
            5122 => "unknown MBMS bearer service",
            5143 => "bearer not authorized",
            number => return write!(f, "result {number}"),
        };
        write!(f, "result {} ({name})", self.0)
    }
}

impl AvpError {
    /// The Result-Code of the answer to a request with this error.
    pub fn result_code(self) -> ResultCode {
        match self {
            Self::Length => ResultCode::INVALID_LENGTH,
            Self::Depth => ResultCode::UNABLE_TO_COMPLY,
            Self::Unknown(_) => ResultCode::AVP_UNSUPPORTED,
            Self::Value(_) => ResultCode::INVALID_VALUE,
            Self::Missing(_) => ResultCode::MISSING_AVP,
        }
    }

    /// The AVP to name in the Failed-AVP of that answer.
    pub fn failed_avp(self) -> Option<Code> {
        match self {
            Self::Length | Self::Depth => None,
            Self::Unknown(code) | Self::Value(code) | Self::Missing(code) => Some(code),
        }
    }
}

/// A request or an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub flags: u8,
    pub command: Command,
    pub application: Application,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
    pub avps: Avps,
}

/// The length of a message, from its first four octets. After an error the next message in the
/// stream cannot be found, so the connection has to be closed.
pub fn length([version, a, b, c]: [u8; 4]) -> Result<usize, Error> {
    match u32::from_be_bytes([0, a, b, c]) as usize {
        _ if version != VERSION => Err(Error::Version(version)),
        len @ HEADER_LEN..=MAX_LEN => Ok(len),
        len => Err(Error::Length(len)),
    }
}

/// Overwrites User-Password and CHAP-Response.
pub fn mask_passwords(message: &mut [u8]) {
    let top = || avps::walk(message.get(HEADER_LEN..).unwrap_or_default());
    let nested = top().filter(|avp| avp.code == CHAP_AUTH).flat_map(|avp| avps::walk(avp.value));
    let secrets =
        top().chain(nested).filter(|avp| matches!(avp.code, USER_PASSWORD | CHAP_RESPONSE));
    let places = secrets
        .filter_map(|avp| Some((message.element_offset(avp.value.first()?)?, avp.value.len())));
    for (start, len) in places.collect::<Vec<_>>() {
        message[start..][..len].fill(b'*');
    }
}

impl Message {
    /// A request whose Hop-by-Hop and End-to-End Identifiers are still to be set.
    pub fn request(command: Command, application: Application, avps: Avps) -> Self {
        let proxiable = if application == Application::BASE { 0 } else { flag::PROXIABLE };
        Self {
            flags: flag::REQUEST | proxiable,
            command,
            application,
            hop_by_hop: 0,
            end_to_end: 0,
            avps,
        }
    }

    /// Decodes exactly one message. It does not check the AVPs: [`Avps::check`] does.
    pub fn decode(octets: &[u8]) -> Result<Self, Error> {
        let (header, avps) = octets.split_first_chunk::<HEADER_LEN>().ok_or(Error::Truncated)?;
        let words = header.as_chunks::<4>().0;
        let word = |n: usize| u32::from_be_bytes(words[n]);
        let len = length(words[0])?;
        if len != octets.len() {
            return Err(Error::Length(len));
        }
        Ok(Self {
            flags: header[4],
            command: Command(word(1) & 0xff_ffff),
            application: Application(word(2)),
            hop_by_hop: word(3),
            end_to_end: word(4),
            avps: Avps(avps.into()),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let len = HEADER_LEN + self.avps.0.len();
        let mut octets = Vec::with_capacity(len);
        octets.put_u32(u32::from(VERSION) << 24 | len as u32);
        octets.put_u32(u32::from(self.flags) << 24 | self.command.0);
        [self.application.0, self.hop_by_hop, self.end_to_end]
            .into_iter()
            .for_each(|word| octets.put_u32(word));
        octets.put_slice(&self.avps.0);
        octets
    }

    pub fn is_request(&self) -> bool {
        self.flags & flag::REQUEST != 0
    }

    /// Whether the command, the End-to-End Identifier and the Session-Id match. The Hop-by-Hop
    /// Identifier is not compared, so the answer may come by any connection.
    pub fn is_answer_to(&self, request: &Self) -> bool {
        (self.command, self.end_to_end) == (request.command, request.end_to_end)
            && self.avps.get(SESSION_ID) == request.avps.get(SESSION_ID)
    }

    /// The usual abbreviation, such as "CCR" or "CCA".
    pub fn name(&self) -> String {
        let stem = match self.command {
            Command::CAPABILITIES => "CE",
            Command::RE_AUTH => "RA",
            Command::AA => "AA",
            Command::ACCOUNTING => "AC",
            Command::CREDIT_CONTROL => "CC",
            Command::ABORT => "AS",
            Command::TERMINATION => "ST",
            Command::WATCHDOG => "DW",
            Command::DISCONNECT => "DP",
            Command(number) => return format!("command {number}"),
        };
        format!("{stem}{}", if self.is_request() { 'R' } else { 'A' })
    }

    /// The Result-Code or, without one, the Experimental-Result-Code.
    pub fn result(&self) -> Option<ResultCode> {
        let experimental = || {
            self.avps.groups(EXPERIMENTAL_RESULT).next()?.integers(EXPERIMENTAL_RESULT_CODE).next()
        };
        self.avps.integers(RESULT_CODE).next().or_else(experimental).map(ResultCode)
    }

    /// The result and any Reply-Message or Error-Message, as text for a log.
    pub fn outcome(&self) -> String {
        let words = self.avps.text(REPLY_MESSAGE).or(self.avps.text(ERROR_MESSAGE));
        let words = words
            .map(|words| format!(", saying {:?}", words.chars().take(253).collect::<String>()));
        self.result().map_or("no result".into(), |result| result.to_string())
            + &words.unwrap_or_default()
    }

    /// Whether the Origin-Host is `host`, in upper or lower case.
    pub fn is_from(&self, host: &[u8]) -> bool {
        self.avps.get(ORIGIN_HOST).is_some_and(|own| own.eq_ignore_ascii_case(host))
    }

    /// The Origin-Host, if it is a valid host name.
    pub fn origin(&self) -> Option<Box<str>> {
        let name = str::from_utf8(self.avps.get(ORIGIN_HOST)?).ok()?;
        is_identity(name).then(|| name.into())
    }
}

/// Whether `name` is valid as a DiameterIdentity: the name of a host or a realm.
pub fn is_identity(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
    };
    name.len() <= 255 && name.split('.').all(is_label)
}
