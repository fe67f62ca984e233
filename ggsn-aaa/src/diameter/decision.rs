//! Reads what a PCRF decides, in a CCA or an RAR: TS 29.212 5.6.3 and 5.6.4.

use std::time::Duration;

use ggsn_common::police::BitRate;
use ggsn_core::aaa::policy::{
    Decision, Flow, Grant, Install, MAX_FLOWS, MAX_RULES, RuleFailure, RuleReport, Triggers,
};
use ggsn_wire::{
    diameter::{AvpError, Avps, code::*, flow},
    identity::Nsapi,
    qos::Qci,
    tft::Components,
};
use jiff::Timestamp;

const MAX_NAME_LEN: usize = 128;
/// The value of Flow-Status that takes a rule away.
const REMOVED: u32 = 4;

/// A PCRF sends 0 for a rate that it leaves unspecified.
fn rates(avps: &Avps, codes: [Code; 2]) -> Result<[Option<BitRate>; 2], AvpError> {
    let rate = |code| {
        Ok(avps
            .integer(code)?
            .filter(|&bits| bits > 0)
            .map(|bits| BitRate { kbit: bits.div_ceil(1000) }))
    };
    Ok([rate(codes[0])?, rate(codes[1])?])
}

fn grant(avps: &Avps) -> Result<Grant, AvpError> {
    Ok(Grant {
        qci: avps.integer(QOS_CLASS)?.and_then(Qci::new),
        maximum: rates(avps, [MAX_BANDWIDTH_UP, MAX_BANDWIDTH_DOWN])?,
        guaranteed: rates(avps, [GUARANTEED_UP, GUARANTEED_DOWN])?,
    })
}

/// `Err` means that the gateway never issued this Bearer-Identifier.
fn bearer(avps: &Avps) -> Result<Option<Nsapi>, RuleFailure> {
    let nsapi = |value: &[u8]| {
        Nsapi::decode(value)
            .filter(|nsapi| value == [nsapi.value()])
            .ok_or(RuleFailure::UnknownBearer)
    };
    avps.get(BEARER_IDENTIFIER).map(nsapi).transpose()
}

/// Reads one Flow-Information AVP.
fn flows(information: &Avps) -> Option<Vec<Flow>> {
    let flow::IpFilterRule { is_out, filters } = match information.get(FLOW_DESCRIPTION) {
        Some(text) => flow::parse(str::from_utf8(text).ok()?).ok()?,
        None => flow::IpFilterRule { is_out: true, filters: vec![Components::default()] },
    };
    let ways = match information.integer(FLOW_DIRECTION).ok()? {
        None => [!is_out, is_out],
        Some(0) => [true; 2],
        Some(direction @ 1..=3) => [direction & 2 != 0, direction & 1 != 0],
        Some(_) => return None,
    };
    let tos = information.fixed(TOS_TRAFFIC_CLASS).ok()?;
    let spi = information
        .integer(SECURITY_PARAMETER_INDEX)
        .ok()?
        .map(|spi| [(spi >> 16) as u16, spi as u16]);
    let flow_label = information
        .fixed(FLOW_LABEL)
        .ok()?
        .map(|[a, b, c]| u32::from_be_bytes([0, a & 0x0f, b, c]));
    let whole = |filter| {
        let components = Components { tos, spi, flow_label, ..filter };
        components.filter().ok().map(|_| Flow { ways, components })
    };
    filters.into_iter().map(whole).collect()
}

fn install(list: &Avps, definition: &Avps, mut rule: Install) -> Result<Install, RuleFailure> {
    if list.get(RULE_ACTIVATION_TIME).or(list.get(RULE_DEACTIVATION_TIME)).is_some() {
        return Err(RuleFailure::Unsupported);
    }
    // In Release 7, Flow-Description is not wrapped in Flow-Information.
    let bare = definition.all(FLOW_DESCRIPTION).map(|text| Avps::of(FLOW_DESCRIPTION, text));
    for information in definition.groups(FLOW_INFORMATION).chain(bare) {
        rule.flows.extend(flows(&information).ok_or(RuleFailure::WrongFlow)?);
        if rule.flows.len() > MAX_FLOWS {
            return Err(RuleFailure::NoRoom);
        }
    }
    match rule.name.len() {
        ..=MAX_NAME_LEN => Ok(Install { bearer: bearer(list)?, ..rule }),
        _ => Err(RuleFailure::NoRoom),
    }
}

fn fail(decision: &mut Decision, name: &[u8], is_base_name: bool, failure: RuleFailure) {
    let name = name[..name.len().min(2 * MAX_NAME_LEN)].into();
    let report = RuleReport { name, is_base_name, failure, is_active: false };
    decision.failures.extend((decision.failures.len() < MAX_RULES).then_some(report));
}

/// Reads one Charging-Rule-Install AVP.
fn read_rules(decision: &mut Decision, list: &Avps) -> Result<(), AvpError> {
    for code in [RULE_NAME, RULE_BASE_NAME] {
        list.all(code).for_each(|name| {
            fail(decision, name, code == RULE_BASE_NAME, RuleFailure::UnknownName)
        });
    }
    for definition in list.groups(RULE_DEFINITION) {
        let name = definition.get(RULE_NAME).ok_or(AvpError::Missing(RULE_NAME))?;
        let gates = match definition.integer(FLOW_STATUS)? {
            None => None,
            Some(REMOVED) => {
                decision.removals.push(name.into());
                continue;
            }
            Some(status @ 0..=3) => Some([matches!(status, 0 | 2), matches!(status, 1 | 2)]),
            Some(_) => return Err(AvpError::Value(FLOW_STATUS)),
        };
        let qos = definition.groups(QOS_INFORMATION).next().map(|qos| grant(&qos)).transpose()?;
        let rule = Install {
            name: name.into(),
            precedence: definition.integer(PRECEDENCE)?,
            gates,
            qos,
            ..Install::default()
        };
        match install(list, &definition, rule) {
            Ok(rule) => decision.installs.push(rule),
            Err(failure) => fail(decision, name, false, failure),
        }
    }
    Ok(())
}

pub fn read(avps: &Avps, now: Timestamp) -> Result<Decision, AvpError> {
    avps.check()?;
    let mut decision = Decision::default();
    for list in avps.groups(RULE_REMOVE) {
        decision.removals.extend(list.all(RULE_NAME).map(Into::into));
    }
    avps.groups(RULE_INSTALL).try_for_each(|list| read_rules(&mut decision, &list))?;
    decision.default_grant = grant(&avps.groups(DEFAULT_BEARER_QOS).next().unwrap_or_default())?;
    for qos in avps.groups(QOS_INFORMATION) {
        let session = rates(&qos, [APN_MAX_UP, APN_MAX_DOWN])?;
        decision.session_rates = [0, 1].map(|way| session[way].or(decision.session_rates[way]));
        let (named, grant) =
            (bearer(&qos).map_err(|_| AvpError::Value(BEARER_IDENTIFIER))?, grant(&qos)?);
        decision.grants.extend((grant != Grant::default()).then_some((named, grant)));
    }
    // A new list replaces the previous one. NO_EVENT_TRIGGERS is kept as a trigger that never
    // fires.
    let bits = avps.integers(EVENT_TRIGGER).map(|number| 1u32.checked_shl(number).unwrap_or(0));
    decision.triggers = bits.reduce(|all, bit| all | bit).map(Triggers);
    // At least a second, or a PCRF with a slow clock would be asked without a pause.
    decision.revalidate_in = avps
        .seconds_from(REVALIDATION_TIME, now)?
        .map(|seconds| Duration::from_secs(seconds.max(1) as u64));
    decision.ends_session = avps.get(SESSION_RELEASE_CAUSE).is_some();
    Ok(decision)
}
