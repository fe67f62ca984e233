//! The MBMS requests of an SGSN.

use std::net::IpAddr;

use ggsn_common::ids::Teid;

use super::{EnhancedNsapi, RouteingArea, Service, TraceInfo};
use crate::{
    gtp::{self, Cause, Fault, Ie, MessageType, RestartCounter, values::decode_gsn_address},
    identity::{Imei, Imsi, Msisdn},
    location::AccessNetworkInfo,
    pdp::{EndUserAddress, SelectionMode},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Why the mobile has activated no MBMS UE context for the service.
    NotificationReject(Cause, Service),
    Create {
        context: ContextRequest,
        service: Service,
        /// It may be missing if the header has a TEID of the subscriber's.
        imsi: Option<Imsi>,
        msisdn: Option<Msisdn>,
        imei: Option<Imei>,
        selection_mode: Option<SelectionMode>,
    },
    Update(ContextRequest),
    Delete(EnhancedNsapi),
    /// The SGSN's address and TEID are missing if it has registered before.
    Registration {
        service: Service,
        address: Option<IpAddr>,
        teid: Option<Teid>,
    },
    DeRegistration(Service),
    SessionStop(Service),
}

/// What the requests to create and to update an MBMS UE context both have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ContextRequest {
    pub nsapi: EnhancedNsapi,
    /// The SGSN's address for signalling, and its TEID unless the gateway has used that already.
    pub address: IpAddr,
    pub teid: Option<Teid>,
    pub recovery: Option<RestartCounter>,
    pub routeing_area: RouteingArea,
    pub access_network: AccessNetworkInfo,
    pub trace: Option<TraceInfo>,
}

const SERVICE: &[Ie] = &[Ie::END_USER_ADDRESS, Ie::APN];
const CONTEXT: &[Ie] = &[Ie::ROUTEING_AREA, Ie::GSN_ADDRESS, Ie::ENHANCED_NSAPI];

impl gtp::Request<'_> {
    /// Decodes a request whose type [is one of MBMS](MessageType::is_mbms_request).
    pub fn mbms(&self) -> Result<Request, Fault> {
        let elements = &self.elements;
        match self.header.kind {
            MessageType::MBMS_NOTIFICATION_REJECT_REQUEST => {
                self.checked(&[&[Ie::CAUSE], SERVICE], || {
                    let cause = elements.mandatory(Ie::CAUSE, |value| value.first().copied())?;
                    Ok(Request::NotificationReject(Cause(cause), self.service()?))
                })
            }
            MessageType::CREATE_MBMS_CONTEXT_REQUEST => self.checked(&[CONTEXT, SERVICE], || {
                Ok(Request::Create {
                    context: self.context()?,
                    service: self.service()?,
                    imsi: self.imsi(),
                    msisdn: elements.optional(Ie::MSISDN, Msisdn::decode),
                    imei: elements.optional(Ie::IMEI, Imei::decode),
                    selection_mode: elements.optional(Ie::SELECTION_MODE, SelectionMode::decode),
                })
            }),
            MessageType::UPDATE_MBMS_CONTEXT_REQUEST => {
                self.checked(&[CONTEXT], || self.context().map(Request::Update))
            }
            MessageType::DELETE_MBMS_CONTEXT_REQUEST => self.checked(&[], || {
                elements.mandatory(Ie::ENHANCED_NSAPI, EnhancedNsapi::decode).map(Request::Delete)
            }),
            MessageType::MBMS_REGISTRATION_REQUEST => self.checked(&[SERVICE], || {
                let address = elements.nth(Ie::GSN_ADDRESS, 0).map(|_| self.control_address());
                let (service, address) = (self.service()?, address.transpose()?);
                Ok(Request::Registration { service, address, teid: self.control_teid() })
            }),
            MessageType::MBMS_DE_REGISTRATION_REQUEST => {
                self.checked(&[SERVICE], || self.service().map(Request::DeRegistration))
            }
            _ => self.checked(&[SERVICE], || self.service().map(Request::SessionStop)),
        }
    }

    fn service(&self) -> Result<Service, Fault> {
        let group = |value| {
            let EndUserAddress { ipv4, ipv6, .. } = EndUserAddress::decode(value)?;
            ipv4.map(IpAddr::V4).xor(ipv6.map(IpAddr::V6))
        };
        Ok(Service {
            group: self.elements.mandatory(Ie::END_USER_ADDRESS, group)?,
            apn: self.apn().ok_or(Fault::Incorrect(Ie::APN))?,
        })
    }

    fn control_teid(&self) -> Option<Teid> {
        self.control_tunnel_id().map(|id| Teid(id.value()))
    }

    /// The first GSN Address or, if only that is of the sender's IP version, its alternative.
    fn control_address(&self) -> Result<IpAddr, Fault> {
        let first = self.elements.mandatory(Ie::GSN_ADDRESS, decode_gsn_address)?;
        let alternative = self.elements.nth(Ie::GSN_ADDRESS, 1).and_then(decode_gsn_address);
        let fits = |address: &IpAddr| address.is_ipv4() == self.source.is_ipv4();
        Ok([first].into_iter().chain(alternative).find(fits).unwrap_or(first))
    }

    fn context(&self) -> Result<ContextRequest, Fault> {
        let elements = &self.elements;
        let routeing_area = |value: &[u8]| {
            value.try_into().ok().map(RouteingArea).filter(|area| area.text().is_some())
        };
        Ok(ContextRequest {
            nsapi: elements.mandatory(Ie::ENHANCED_NSAPI, EnhancedNsapi::decode)?,
            address: self.control_address()?,
            teid: self.control_teid(),
            recovery: elements
                .optional(Ie::RECOVERY, |value| Some(RestartCounter(*value.first()?))),
            routeing_area: elements.mandatory(Ie::ROUTEING_AREA, routeing_area)?,
            access_network: AccessNetworkInfo::decode(elements),
            trace: elements.optional(Ie::MBMS_TRACE_INFO, TraceInfo::decode),
        })
    }
}
