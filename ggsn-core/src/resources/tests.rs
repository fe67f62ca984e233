use ggsn_common::{
    ids::{ApnId, Family, Mtu},
    layout::Geometry,
};
use ggsn_config::Config;
use ggsn_wire::pdp::ChargingId;

use super::{Resources, addresses::AddressRequest};
use crate::{
    aaa::Authorization, boot::Boot, cause::Cause, refusal::Refusal, session::Assigned, testing::rng,
};

const APN: ApnId = ApnId(0);

fn resources(last_charging_id: u32) -> Resources {
    let boot =
        Boot { charging_id: ChargingId(last_charging_id), ..Boot::example(Geometry::new(4)) };
    Resources::new(Config::example_with("max-contexts = 4", "").into(), &boot, rng())
}

fn used(resources: &Resources) -> [u64; 2] {
    [Family::V4, Family::V6].map(|family| resources.addresses(APN).pool_use(family).0)
}

#[test]
fn a_network_that_is_in_use_costs_the_second_mobile_no_address() {
    let (mut resources, request) = (resources(0), AddressRequest::any(None));
    let given = Authorization {
        networks: vec!["10.99.0.0/24".parse().unwrap()],
        ..Authorization::default()
    };
    let (first, cause) = resources.allocate(APN, request, &given, Assigned::default()).unwrap();
    assert_eq!(
        (cause, &first.networks, used(&resources)),
        (Cause::Accepted, &given.networks, [1, 1])
    );
    let second = resources.allocate(APN, request, &given, Assigned::default());
    assert_eq!(
        (second.err(), used(&resources)),
        (Some(Refusal::NetworkInUse(given.networks[0])), [1, 1])
    );
    resources.release(APN, first.assigned, &first.networks);
    assert_eq!((used(&resources), resources.networks().all().count()), ([0, 0], 0));
}

#[test]
fn charging_ids_wrap_past_zero_and_past_those_in_use() {
    let mut resources = resources(u32::MAX - 1);
    assert_eq!(
        [(); 3].map(|()| resources.new_charging_id(|id| id == ChargingId(1)).0),
        [u32::MAX, 2, 3]
    );
}

#[test]
fn a_loan_is_given_back_whole() {
    let mut resources = resources(0);
    let loan = resources.lend(APN, Family::V6, Mtu(1400)).unwrap();
    assert_eq!((resources.has_lent(APN), used(&resources)), (true, [0, 1]));
    resources.take_back(loan);
    assert_eq!((resources.has_lent(APN), used(&resources)), (false, [0, 0]));
    assert_eq!(
        std::iter::from_fn(|| resources.take_slot(None).ok()).count() as u32,
        resources.geometry().slots
    );
}
