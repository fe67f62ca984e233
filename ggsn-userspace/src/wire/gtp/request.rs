//! The requests of an SGSN, checked in the order of GSM 09.60 10.1 and TS 29.060 11.1.

use std::net::IpAddr;

use ggsn_common::ids::{Label, Version};

use super::{
    Cause, EndUserAddress, Header, Message, Qos, RestartCounter,
    element::{Elements, Ie},
    values::{decode_gsn_address, decode_label},
};
use crate::wire::{
    apn::Apn,
    identity::{Imei, Imsi, Msisdn, Nsapi},
    pco::Pco,
};

/// What is wrong with the form of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the length in the header is not that of the datagram")]
    WrongLength,
    #[error("an extension header has length 0 or overruns the message")]
    BrokenExtension,
    #[error("an extension header that must be understood is unknown")]
    UnknownExtension,
    #[error("{0} overruns the message")]
    Truncated(Ie),
    #[error("{0} is unknown and has no length field")]
    UnknownElement(Ie),
    #[error("{0} is out of sequence")]
    OutOfSequence(Ie),
    #[error("{0} is missing")]
    Missing(Ie),
    #[error("{0} is incorrect")]
    Incorrect(Ie),
}

impl Fault {
    pub fn cause(self) -> Cause {
        match self {
            Self::Missing(_) => Cause::MANDATORY_IE_MISSING,
            Self::Incorrect(_) => Cause::MANDATORY_IE_INCORRECT,
            Self::UnknownExtension => Cause::UNKNOWN_MANDATORY_EXTENSION,
            _ => Cause::INVALID_MESSAGE_FORMAT,
        }
    }
}

/// A request whose elements are found but not yet judged.
pub struct Request<'a> {
    pub header: Header,
    elements: Elements<'a>,
    fault: Option<Fault>,
}

/// The SGSN's end of a context, as Create and Update both give it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SgsnEnd {
    pub recovery: Option<RestartCounter>,
    pub control_address: IpAddr,
    /// In GTPv1 it is left out once the GGSN has used it.
    pub control_label: Option<Label>,
    pub user_address: IpAddr,
    pub data_label: Label,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Create {
    pub nsapi: Nsapi,
    pub sgsn: SgsnEnd,
    pub qos: Qos,
    /// `None` in a secondary activation, which shares these with the linked context.
    pub primary: Option<Primary>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    pub imsi: Imsi,
    pub msisdn: Option<Msisdn>,
    pub imei: Option<Imei>,
    pub apn: Apn,
    pub address: EndUserAddress,
    /// Every SGSN that the mobile may move to can carry an IPv4v6 context.
    pub dual_address_bearer: bool,
    pub pco: Option<Pco>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Update {
    /// Always there in GTPv0. In GTPv1 it names the mobile after a move from GTPv0.
    pub imsi: Option<Imsi>,
    pub nsapi: Nsapi,
    pub sgsn: SgsnEnd,
    pub qos: Qos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delete {
    pub nsapi: Nsapi,
    /// All contexts that share the address go. A GTPv0 context shares it with none.
    pub teardown: bool,
}

const V0_SGSN_END: [Ie; 5] =
    [Ie::QOS_V0, Ie::DATA_LABEL, Ie::CONTROL_LABEL, Ie::GSN_ADDRESS, Ie::GSN_ADDRESS];
const V1_SGSN_END: [Ie; 5] =
    [Ie::DATA_LABEL, Ie::NSAPI, Ie::GSN_ADDRESS, Ie::GSN_ADDRESS, Ie::QOS_V1];

impl<'a> Request<'a> {
    pub fn new(message: Message<'a>) -> Self {
        let elements = Elements::decode(message.body, message.header.version());
        Self { header: message.header, fault: message.fault.or(elements.cut), elements }
    }

    /// Where the sender wants the response, if it says so. Even a faulty request may.
    pub fn control_label(&self) -> Option<Label> {
        self.elements.optional(Ie::CONTROL_LABEL, decode_label)
    }

    /// The mobile that the request names, if it names one.
    pub fn imsi(&self) -> Option<Imsi> {
        match self.header.version() {
            Version::V0 => Some(Imsi::from_tid(self.header.tid).0),
            Version::V1 => self.elements.optional(Ie::IMSI, Imsi::decode),
        }
    }

    pub fn create(&self) -> Result<Create, Fault> {
        let secondary =
            self.header.version() == Version::V1 && self.elements.nth(Ie::NSAPI, 1).is_some();
        // GSM 09.60 makes the MSISDN mandatory too, but a SIM for data alone may have none.
        let mandatory: &[_] = match self.header.version() {
            Version::V0 => &[Ie::SELECTION_MODE, Ie::END_USER_ADDRESS, Ie::APN],
            Version::V1 if secondary => &[],
            Version::V1 => &[Ie::IMSI, Ie::CONTROL_LABEL, Ie::END_USER_ADDRESS],
        };
        self.checked(&[self.sgsn_end_elements(), mandatory], || {
            let primary = if secondary { None } else { Some(self.primary()?) };
            Ok(Create { nsapi: self.nsapi()?, sgsn: self.sgsn_end()?, qos: self.qos()?, primary })
        })
    }

    pub fn update(&self) -> Result<Update, Fault> {
        // A context that comes from GTPv0 has no TEID on either side yet (TS 29.060 7.3.3).
        let from_v0 = self.header.label == Label::new(Version::V1, 0);
        let mandatory: &[_] =
            if from_v0 && self.imsi().is_some() { &[Ie::CONTROL_LABEL] } else { &[] };
        self.checked(&[self.sgsn_end_elements(), mandatory], || {
            let (nsapi, sgsn, qos) = (self.nsapi()?, self.sgsn_end()?, self.qos()?);
            Ok(Update { imsi: self.imsi(), nsapi, sgsn, qos })
        })
    }

    pub fn delete(&self) -> Result<Delete, Fault> {
        let teardown = self.header.version() == Version::V0
            || self.elements.optional(Ie::TEARDOWN, flag(0x01)).unwrap_or(false);
        self.checked(&[], || Ok(Delete { nsapi: self.nsapi()?, teardown }))
    }

    /// Runs `decode` between the checks that outrank an incorrect element and those that do not.
    fn checked<T>(
        &self,
        mandatory: &[&[Ie]],
        decode: impl FnOnce() -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.fault.map_or(Ok(()), Err)?;
        mandatory.iter().try_for_each(|list| self.elements.require(list))?;
        let decoded = decode()?;
        self.elements.out_of_sequence().map_or(Ok(decoded), |ie| Err(Fault::OutOfSequence(ie)))
    }

    fn sgsn_end_elements(&self) -> &'static [Ie] {
        match self.header.version() {
            Version::V0 => &V0_SGSN_END,
            Version::V1 => &V1_SGSN_END,
        }
    }

    fn nsapi(&self) -> Result<Nsapi, Fault> {
        match self.header.version() {
            Version::V0 => Ok(Imsi::from_tid(self.header.tid).1),
            Version::V1 => self.elements.mandatory(Ie::NSAPI, Nsapi::decode),
        }
    }

    fn qos(&self) -> Result<Qos, Fault> {
        let version = self.header.version();
        let ie = if version == Version::V0 { Ie::QOS_V0 } else { Ie::QOS_V1 };
        self.elements.mandatory(ie, |value| Qos::decode(value, version))
    }

    fn sgsn_end(&self) -> Result<SgsnEnd, Fault> {
        let elements = &self.elements;
        Ok(SgsnEnd {
            recovery: elements
                .optional(Ie::RECOVERY, |value| Some(RestartCounter(*value.first()?))),
            control_address: elements.mandatory_nth(Ie::GSN_ADDRESS, 0, decode_gsn_address)?,
            control_label: self.control_label(),
            user_address: elements.mandatory_nth(Ie::GSN_ADDRESS, 1, decode_gsn_address)?,
            data_label: elements.mandatory(Ie::DATA_LABEL, decode_label)?,
        })
    }

    fn primary(&self) -> Result<Primary, Fault> {
        const DUAL_ADDRESS_BEARER: u8 = 0x80;
        let elements = &self.elements;
        // Without the element the APN is empty, which the default APN or cause 219 answers.
        let apn = Apn::decode(elements.nth(Ie::APN, 0).unwrap_or_default());
        let dual = elements.optional(Ie::COMMON_FLAGS, flag(DUAL_ADDRESS_BEARER));
        Ok(Primary {
            imsi: self.imsi().ok_or(Fault::Incorrect(Ie::IMSI))?,
            msisdn: elements.optional(Ie::MSISDN, Msisdn::decode),
            imei: elements.optional(Ie::IMEI, Imei::decode),
            apn: apn.ok_or(Fault::Incorrect(Ie::APN))?,
            address: elements.mandatory(Ie::END_USER_ADDRESS, EndUserAddress::decode)?,
            dual_address_bearer: self.header.version() == Version::V1 && dual == Some(true),
            pco: elements.nth(Ie::PCO, 0).map(Pco::decode),
        })
    }
}

/// Reads one bit of an element's first octet.
fn flag(bit: u8) -> impl Fn(&[u8]) -> Option<bool> {
    move |value| Some(value.first()? & bit != 0)
}
