//! Access Point Names (TS 23.003 clause 9).

use std::{fmt, str::FromStr};

/// The network identifier of an APN, in lower case. One from the network may hold any octets.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Apn(Box<[u8]>);

impl Apn {
    /// TS 23.003 9.1.1 allows 63 octets, one of which is the first label's length.
    const MAX_NAME_LEN: usize = 62;
    /// TS 24.008 10.5.6.1.
    const MAX_ENCODED_LEN: usize = 100;

    /// Reads length-prefixed labels, and leaves out any operator identifier.
    pub fn decode(mut labels: &[u8]) -> Option<Self> {
        if labels.len() > Self::MAX_ENCODED_LEN {
            return None;
        }
        let mut parts = Vec::new();
        while let [len, rest @ ..] = labels {
            let (label, rest) = rest.split_at_checked(usize::from(*len))?;
            parts.extend(Some(label).filter(|label| !label.is_empty()));
            labels = rest;
        }
        Some(Self::normalised(&parts.join(&b'.')))
    }

    /// Reads a name that is written with dots instead of length octets, as some SGSNs send it.
    pub fn decode_text(text: &[u8]) -> Option<Self> {
        let is_allowed = |octet: &u8| octet.is_ascii_alphanumeric() || b"-._".contains(octet);
        (text.len() <= Self::MAX_ENCODED_LEN && text.iter().all(is_allowed))
            .then(|| Self::normalised(text))
    }

    /// Reads a name that is only passed on to an SGSN, and so keeps any operator identifier.
    pub fn with_operator(text: &str) -> Option<Self> {
        let is_whole = text.split('.').all(|label| (1..64).contains(&label.len()))
            && text.len() < Self::MAX_ENCODED_LEN;
        Self::decode_text(text.as_bytes())
            .filter(|_| is_whole)
            .map(|_| Self(text.to_ascii_lowercase().into_bytes().into()))
    }

    pub fn without_operator(&self) -> Self {
        Self::normalised(&self.0)
    }

    /// The name as text. It is empty if a name from the network is not UTF-8.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }

    /// Encodes the name as length-prefixed labels.
    pub fn encode(&self) -> Vec<u8> {
        self.0
            .split(|&octet| octet == b'.')
            .flat_map(|label| [&[label.len() as u8], label].concat())
            .collect()
    }

    fn normalised(name: &[u8]) -> Self {
        let name = name.to_ascii_lowercase();
        let mut labels: Vec<_> = name.split(|&octet| octet == b'.').collect();
        // No network identifier ends in ".gprs", and some SGSNs append it twice.
        let whole = labels.len();
        while labels.len() > 1 && labels.pop_if(|label| *label == b"gprs").is_some() {}
        let is_code = |label: &[u8], kind: &[u8]| {
            label.strip_prefix(kind).is_some_and(|code| code.iter().all(u8::is_ascii_digit))
        };
        if let [network @ .., mnc, mcc] = &labels[..]
            && labels.len() < whole
            && is_code(mnc, b"mnc")
            && is_code(mcc, b"mcc")
        {
            labels.truncate(network.len());
        }
        Self(labels.join(&b'.').into())
    }
}

impl FromStr for Apn {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        // The standard has no spaces or underscores, but networks do.
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-._ ".contains(c);
        let has_empty_label =
            name.split('.').any(|label| label.is_empty() || label != label.trim());
        if has_empty_label || name.len() > Self::MAX_NAME_LEN || !name.chars().all(allowed) {
            return Err(format!(
                "{name:?} is no APN: use up to {} letters, digits, hyphens and dots",
                Self::MAX_NAME_LEN
            ));
        }
        let apn = Self::normalised(name.as_bytes());
        if apn.0.len() != name.len() {
            return Err(format!("{name:?} has an operator identifier: write \"{apn}\""));
        }
        Ok(apn)
    }
}

/// Safe for logs and terminals: all but printable ASCII is escaped.
impl fmt::Display for Apn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_network_identifier_is_what_is_left() {
        for (encoded, name) in [
            (&b"\x08InterNET"[..], "internet"),
            (b"\x03iot\x07example\x06mnc001\x06MCC262\x04gprs", "iot.example"),
            (b"\x03iot\x06mnc001\x06mcc001\x04gprs\x04gprs", "iot"),
            (b"\x0biot.example", "iot.example"),
            (b"\x03iot\x00", "iot"),
            (b"\x04gprs", "gprs"),
            (b"\x06mnc001\x06mcc001\x04gprs", ""),
            (b"\x00", ""),
            (b"", ""),
            (b"\x04a\n\x1b\xff", "a\\n\\x1b\\xff"),
        ] {
            assert_eq!(Apn::decode(encoded).unwrap().to_string(), name);
        }
        assert_eq!(Apn::decode(b"\x09internet"), None);
    }

    #[test]
    fn configured_names_are_checked() {
        assert_eq!("IoT.Example".parse(), Ok(Apn::decode(b"\x03iot\x07example").unwrap()));
        for bad in ["", "a..b", " a", "caf\u{e9}", &"a".repeat(63)] {
            let error =
                format!("{bad:?} is no APN: use up to 62 letters, digits, hyphens and dots");
            assert_eq!(bad.parse::<Apn>(), Err(error));
        }
        assert_eq!("a".repeat(62).parse::<Apn>().unwrap().encode().len(), 63);
        let error = r#""a.mnc001.mcc001.gprs" has an operator identifier: write "a""#;
        assert_eq!("a.mnc001.mcc001.gprs".parse::<Apn>(), Err(error.into()));
    }

    #[test]
    fn a_name_is_emitted_as_labels() {
        assert_eq!("iot.example".parse::<Apn>().unwrap().encode(), b"\x03iot\x07example");
    }

    #[test]
    fn plain_text_is_read_only_if_it_looks_like_a_name() {
        let read = |text: &[u8]| Apn::decode_text(text).map(|apn| apn.to_string());
        assert_eq!(read(b"IoT.example.mnc001.mcc001.gprs").as_deref(), Some("iot.example"));
        assert_eq!(read(b"\x03iot"), None);
        assert_eq!(read(b"a b"), None);
    }

    #[test]
    fn a_name_may_have_100_octets() {
        let label = |len: u8| [vec![len], vec![b'a'; len.into()]].concat();
        assert_eq!([99, 100].map(|len| Apn::decode(&label(len)).is_some()), [true, false]);
        assert_eq!(
            [100, 101].map(|len| Apn::decode_text(&vec![b'a'; len]).is_some()),
            [true, false]
        );
    }
}
