//! After a loss in the store: bills what the pinned maps know of, and nothing that is in a file already.

use std::{
    collections::{HashMap, HashSet},
    net::{Ipv4Addr, Ipv6Addr},
};

use anyhow::Result;
use ggsn_common::{
    ids::{ApnId, Family, Tid},
    ip::is_alias,
};
use ggsn_config::Config;
use ggsn_core::{
    aaa::{Authority, DiameterSession, SessionAttributes},
    charging::Account,
    session::{Assigned, ReleaseReason},
};
use ggsn_dataplane::PreviousMaps;
use ggsn_wire::{identity::Imsi, pdp::ChargingId};
use tracing::warn;

use super::{billing::wall_time, orphans};
use crate::store::{CdrWriter, Database};

/// Brings the accounts up to date in one commit. The takeover then closes them, as after any cold start.
pub fn recover(config: &Config, database: &mut Database) -> Result<()> {
    let mut filed = HashMap::<_, Vec<_>>::new();
    CdrWriter::latest(config, database)
        .into_iter()
        .for_each(|record| filed.entry(record.charging_id).or_default().push(record));
    let (mut known, mut changed, mut read) = (HashSet::new(), Vec::new(), Ok(()));
    for mut account in orphans::stored(database, &mut read) {
        known.extend(account.teid);
        let records = filed.get(&account.attrs.charging_id.0).into_iter().flatten();
        if records.filter(|record| account.skip(record)).count() > 0 {
            changed.push(account);
        }
    }
    read?;
    for (key, mut row) in database.mbms_rows()? {
        if let Some(records) = row.charging_id().and_then(|id| filed.get(&id)) {
            records.iter().for_each(|record| row.skip(record));
            database.save_mbms_row(key, &row);
        }
    }

    let (previous_maps, mut last, mut found) =
        (PreviousMaps::open(&config.pin_dir), database.reserved_charging_ids()?, 0);
    for (teid, tid, apn, addresses) in
        previous_maps.live().filter(|(teid, ..)| known.insert(teid.0))
    {
        found += 1;
        last = ChargingId(last.0.checked_add(1).unwrap_or(1));
        let Some((apn, attrs)) = attrs(config, (tid, last), apn, addresses) else { continue };
        let ggsn_config::Billing {
            has_accounting_server: is_reported,
            has_charging_records: has_records,
            ..
        } = config.billing_of(apn);
        let mut account = Account::new(teid, attrs.into(), wall_time(), is_reported, has_records);
        account.end = Some(ReleaseReason::StoreLost.for_accounts(true).into());
        changed.push(account);
    }
    if found > 0 {
        warn!(
            contexts = found,
            "the pinned maps have contexts that the store has no account for; those of APNs with billing are billed under new charging IDs, as `store-lost`"
        );
    }
    changed.into_iter().for_each(|account| database.save(account));
    database.reserve_charging_ids(last);
    database.note_recovery();
    database.commit()
}

/// `None` unless its APN has accounts.
fn attrs(
    config: &Config,
    (tid, charging_id): (Tid, ChargingId),
    number: ApnId,
    [ipv4, ipv6]: [u64; 2],
) -> Option<(ApnId, SessionAttributes)> {
    let assigned = Assigned {
        ipv4: (ipv4 != 0).then(|| Ipv4Addr::from_bits(ipv4 as u32)),
        ipv6: (ipv6 != 0 && !is_alias(Family::V6, ipv6))
            .then(|| Ipv6Addr::from_bits(u128::from(ipv6) << 64)),
    };
    // Reloads may have given the APNs other numbers than they have now.
    let likely = config.numbered_apns().min_by_key(|&(id, apn)| {
        (!assigned.prefixes().any(|prefix| apn.has(prefix.addr())), id != number)
    });
    let (id, apn) = likely.filter(|&(id, _)| config.keeps_accounts(id))?;
    let (imsi, nsapi) = Imsi::from_tid(tid);
    let ggsn = config.gn.advertised(config.gn.families().next().unwrap_or(Family::V4)).control;
    let diameter = apn.diameter.as_ref().zip(config.diameter.as_ref());
    let diameter_session = diameter.map(|(settings, general)| {
        DiameterSession::new(
            general.origin_host.as_str(),
            rand::random(),
            charging_id,
            settings.uses(),
        )
    });
    let attrs = SessionAttributes {
        pdp_type: assigned.end_user_address().pdp_type,
        ipv4: assigned.ipv4,
        ipv6: assigned.ipv6,
        user_name: apn
            .user_name_settings()
            .map(|settings| {
                settings.user_name.fill(&imsi.to_string(), "unknown").into_bytes().into()
            })
            .unwrap_or_default(),
        authority: diameter_session
            .map_or(Authority::Gateway, |session| Authority::Diameter(session.into())),
        ..SessionAttributes::bare(apn.name.as_str(), (imsi, nsapi), charging_id, ggsn)
    };
    Some((id, attrs))
}
