//! The built-in space against PDUs from an independent encoder.

use bytes::BytesMut;
use dis_rs::aggregate_state::model::{AggregateState, AggregateType};
use dis_rs::enumerations::{
    AggregateStateAggregateKind, EntityKind, ForceId, PduType, PlatformDomain,
};
use dis_rs::model::{EntityId, EntityType, Location, Pdu, PduBody, PduHeader};
use dis_rs::timestamp::Timestamp;
use dis_rs::{BodyInfo, BodyRaw};
use interest::{Filter, SpaceExt};

use self::common::{dis, read};

mod common;

const ID: &str = "site=258 application=772 entity=65000";
const PLACE: &str = "x=-2707000.5 y=-4353000.25 z=3781000";

fn id() -> EntityId {
    EntityId::new(258, 772, 65_000)
}

fn place() -> Location {
    Location::new(-2_707_000.5, -4_353_000.25, 3_781_000.0)
}

fn encode(header: fn(u8, PduType) -> PduHeader, body: PduBody) -> Vec<u8> {
    let pdu = Pdu::finalize_from_parts(header(9, body.body_type()), body, Timestamp::default());
    let mut bytes = BytesMut::with_capacity(1500);
    pdu.serialize(&mut bytes).unwrap();
    bytes.to_vec()
}

/// A body of the type `$module::model::$body`, made by those calls to its builder.
macro_rules! body {
    ($module:ident::$body:ident $(.$with:ident($value:expr))*) => {
        dis_rs::$module::model::$body::builder()$(.$with($value))*.build().into_pdu_body()
    };
}

fn entity_state(force: ForceId) -> PduBody {
    let (kind, domain) = (EntityKind::LifeForm, PlatformDomain::Subsurface);
    body!(
        entity_state::EntityState
            .with_entity_id(id())
            .with_force_id(force)
            .with_entity_type(EntityType { kind, domain, ..EntityType::default() })
            .with_location(place())
    )
}

#[track_caller]
fn assert_reads(body: PduBody, fields: &str) {
    let expected = format!("exercise=9 pdu={} {fields}", u8::from(body.body_type()));
    for header in [PduHeader::new_v6, PduHeader::new_v7] {
        let mut pdu = encode(header, body.clone());
        assert_eq!(read(&dis(), &pdu), [expected.trim_end()]);
        if matches!(pdu[2], 1..=3 | 24 | 25 | 67) {
            // The space knows how long these are.
            pdu[8..10].fill(0);
            assert_eq!(read(&dis(), &pdu), [expected.trim_end()]);
            assert_eq!(dis().records(&pdu.repeat(2)), None);
            let both = 2 * pdu.len() as u16;
            pdu[8..10].copy_from_slice(&both.to_be_bytes());
            assert_eq!(dis().records(&pdu.repeat(2)), None);
        }
    }
}

#[test]
fn states_have_a_force_a_type_and_a_place() {
    let aggregate = AggregateState::builder()
        .with_aggregate_id(id())
        .with_force_id(ForceId::Opposing)
        .with_aggregate_type(AggregateType {
            aggregate_kind: AggregateStateAggregateKind::from(3),
            domain: PlatformDomain::Subsurface,
            ..AggregateType::default()
        })
        .with_center_of_mass(place());
    for body in [entity_state(ForceId::Opposing), aggregate.build().into_pdu_body()] {
        assert_reads(body, &format!("{ID} force=2 kind=3 domain=4 {PLACE}"));
    }
}

#[test]
fn events_and_updates_have_a_place() {
    for body in [
        body!(fire::Fire.with_firing_entity_id(id()).with_location_in_world(place())),
        body!(detonation::Detonation.with_source_entity_id(id()).with_world_location(place())),
        body!(designator::Designator.with_designating_entity_id(id()).with_spot_location(place())),
        body!(entity_state_update::EntityStateUpdate.with_entity_id(id()).with_location(place())),
    ] {
        assert_reads(body, &format!("{ID} {PLACE}"));
    }
}

#[test]
fn a_transmitter_has_a_frequency_but_no_place() {
    let body = body!(
        transmitter::Transmitter
            .with_radio_reference_id(id())
            .with_antenna_location(place())
            .with_frequency(9_400_000_001)
    );
    assert_reads(body, &format!("{ID} frequency=9400000001"));
}

#[test]
fn other_pdus_have_just_their_first_id() {
    for body in [
        body!(collision::Collision.with_issuing_entity_id(id())),
        body!(collision_elastic::CollisionElastic.with_issuing_entity_id(id())),
        body!(service_request::ServiceRequest.with_requesting_id(id())),
        body!(comment::Comment.with_origination_id(id())),
        body!(comment_r::CommentR.with_origination_id(id())),
        body!(electromagnetic_emission::ElectromagneticEmission.with_emitting_entity_id(id())),
        body!(iff::Iff.with_emitting_entity_id(id())),
        body!(underwater_acoustic::UnderwaterAcoustic.with_emitting_entity_id(id())),
        body!(sees::SEES.with_originating_entity_id(id())),
        body!(signal::Signal.with_radio_reference_id(id()).with_data(vec![1; 5])),
        body!(receiver::Receiver.with_radio_reference_id(id())),
        body!(is_group_of::IsGroupOf.with_group_id(id())),
        body!(transfer_ownership::TransferOwnership.with_originating_id(id())),
        body!(is_part_of::IsPartOf.with_originating_simulation_id(id())),
    ] {
        assert_reads(body, ID);
    }
    assert_reads(body!(attribute::Attribute), "");
}

#[test]
fn bundles_pass_for_any_pdu_but_an_attribute() {
    let v7 = |body| encode(PduHeader::new_v7, body);
    let [friend, foe] = [ForceId::Friendly, ForceId::Opposing].map(entity_state).map(v7);
    let attribute = v7(body!(attribute::Attribute));
    let signal = v7(body!(signal::Signal.with_data(vec![1; 4])));
    assert_eq!(signal.len() % 8, 4);

    let dis = dis();
    let passes =
        |text, pdus: &[&[u8]]| Filter::parse(text, &dis).unwrap().matches(&dis, &pdus.concat());
    assert!(passes("force = 1", &[&foe, &attribute, &friend]));
    assert!(!passes("force = 1", &[&foe, &attribute, &foe, &attribute]));
    assert!(passes("force = 1", &[&attribute]));
    for padding in [&[][..], &[0; 4]] {
        assert!(passes("pdu = 1 and force = 1", &[&signal, padding, &friend]));
        assert!(!passes("pdu = 1 and force = 1", &[&signal, padding, &foe]));
    }
    assert!(passes("near(36.6, -121.9, 5km)", &[&foe]));
    assert!(!passes("near(36.8, -121.9, 5km)", &[&foe]));
    assert!(passes("near(36.8, -121.9, 5km)", &[&signal]));
}
