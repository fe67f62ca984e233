//! The requests of a server: ASR (TS 29.061 16a.4.7), and RAR on Gx.

use ggsn_config::Identity;
use ggsn_core::aaa::{DiameterSession, ServerRequest, ServerRequestResult};
use ggsn_wire::{
    diameter::{Application, AvpError, Avps, Command, Message, ResultCode, code::*},
    identity::{Imsi, Nsapi},
};
use jiff::Timestamp;

use super::{ConnectionId, Diameter, decision, gx};

/// What a request is counted under.
#[derive(Clone, Copy, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Handled {
    Aborted,
    Applied,
    Malformed,
    Misdirected,
    Refused,
    RuleFailed,
    UnknownSession,
    Unsupported,
}

enum RequestError {
    Avp(AvpError),
    Other(ResultCode, Handled),
}

const UNKNOWN_SESSION: RequestError =
    RequestError::Other(ResultCode::UNKNOWN_SESSION, Handled::UnknownSession);

impl From<AvpError> for RequestError {
    fn from(error: AvpError) -> Self {
        Self::Avp(error)
    }
}

/// Accepts a hexadecimal digit (TS 29.061 16.4.7.2) or a binary octet.
fn nsapi(value: &[u8]) -> Result<Nsapi, AvpError> {
    let number = if let [octet] = *value {
        char::from(octet).to_digit(16).or(Some(octet.into()))
    } else {
        None
    };
    number
        .filter(|&number| number < 16)
        .and_then(|number| Nsapi::decode(&[number as u8]))
        .ok_or(AvpError::Value(NSAPI))
}

fn read(
    request: &Message,
    origin_host: &Identity,
    now: Timestamp,
) -> Result<(String, ServerRequest), RequestError> {
    let (avps, is_gx) = (&request.avps, request.application == Application::GX);
    if avps.get(DESTINATION_HOST).is_some_and(|host| !origin_host.is(host)) {
        return Err(RequestError::Other(ResultCode::UNABLE_TO_DELIVER, Handled::Misdirected));
    }
    // RFC 4005 has the base application in an ASR.
    if !is_gx
        && !matches!(
            request.application,
            Application::BASE | Application::NASREQ | Application::ACCOUNTING
        )
    {
        return Err(RequestError::Other(ResultCode::APPLICATION_UNSUPPORTED, Handled::Unsupported));
    }
    let request = match request.command {
        Command::ABORT => {
            ServerRequest::Abort(avps.check().and(avps.get(NSAPI).map(nsapi).transpose())?)
        }
        Command::RE_AUTH if is_gx => ServerRequest::Policy(decision::read(avps, now)?.into()),
        Command::RE_AUTH => {
            return Err(RequestError::Other(ResultCode::UNABLE_TO_COMPLY, Handled::Unsupported));
        }
        _ => {
            return Err(RequestError::Other(ResultCode::COMMAND_UNSUPPORTED, Handled::Unsupported));
        }
    };
    let id = avps.text(SESSION_ID).ok_or(AvpError::Missing(SESSION_ID))?;
    Ok((
        id.strip_suffix(if is_gx { DiameterSession::GX } else { "" })
            .ok_or(UNKNOWN_SESSION)?
            .into(),
        request,
    ))
}

impl Diameter {
    /// Answers an ASR or RAR, and returns the subscriber that it is about.
    pub(super) fn answer_server_request(
        &mut self,
        now: Timestamp,
        asked @ (_, request): (ConnectionId, &Message),
        handle_request: impl FnOnce(&str, ServerRequest) -> ServerRequestResult,
    ) -> Option<Imsi> {
        let node = self.node.as_mut()?;
        let handled = read(request, &node.settings().origin_host, now)
            .and_then(|(id, request)| handle_request(&id, request).ok_or(UNKNOWN_SESSION));
        let (subscriber, mut more) =
            (handled.as_ref().ok().map(|&(imsi, _)| imsi), Avps::default());
        let (result, name) = match handled {
            Ok(_) if request.command == Command::ABORT => {
                let deleted = ResultCode::CONTEXT_DELETED.0.to_be_bytes();
                more.put_some(
                    EXPERIMENTAL_RESULT_CODE,
                    (request.application != Application::GX).then_some(deleted),
                );
                (ResultCode::SUCCESS, Handled::Aborted)
            }
            Ok((_, failed)) if failed.is_empty() => (ResultCode::SUCCESS, Handled::Applied),
            Ok((_, failed)) => {
                more = gx::reports(&failed);
                (ResultCode::RULE_EVENT, Handled::RuleFailed)
            }
            Err(RequestError::Avp(error)) => {
                let (result, failed) = (error.result_code(), error.failed_avp());
                more.put(ERROR_MESSAGE, error.to_string());
                // RFC 6733 7.5: the value of the failed AVP is filled with zeros.
                more.put_some(FAILED_AVP, failed.map(|code| Avps::of(code, [0; 4])));
                (result, Handled::Malformed)
            }
            Err(RequestError::Other(result, name)) => (result, name),
        };
        *self.server_requests.entry(name.into()).or_default() += 1;
        node.answer(asked, result, &more, subscriber);
        subscriber
    }
}
