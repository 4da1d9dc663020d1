//! The PDUs that are interactions in HLA.

use dead_reckoning::Vector;
use dis_rs::collision::model::Collision;
use dis_rs::detonation::model::{Detonation, DetonationDescriptor};
use dis_rs::fire::model::{Fire, FireDescriptor};
use dis_rs::model::{EntityId, EventId, MunitionDescriptor, PduBody};
use dis_rs::start_resume::model::StartResume;
use dis_rs::stop_freeze::model::StopFreeze;

use super::encoding::Fields;
use super::signal::Signal;
use super::{is_finite, position};
use crate::names::Key;
use crate::pdu::{self, Raw};

#[derive(Clone)]
pub enum Event {
    Fire(Fire),
    Detonation(Detonation),
    Collision(Collision),
    Start(StartResume),
    Stop(StopFreeze),
    Signal(Signal),
}

impl Event {
    /// A blank one of each class.
    pub fn blanks() -> impl Iterator<Item = Self> {
        let others = [
            Self::Fire(Fire::default()),
            Self::Detonation(Detonation::default()),
            Self::Collision(Collision::default()),
            Self::Start(StartResume::default()),
            Self::Stop(StopFreeze::default()),
        ];
        others.into_iter().chain(Signal::blanks().map(Self::Signal))
    }

    pub fn class(&self) -> &'static str {
        match self {
            Self::Fire(_) => "WeaponFire",
            Self::Detonation(_) => "MunitionDetonation",
            Self::Collision(_) => "Collision",
            Self::Start(_) => "StartResume",
            Self::Stop(_) => "StopFreeze",
            Self::Signal(signal) => signal.class(),
        }
    }

    pub fn parse(raw: Raw) -> Option<Self> {
        if raw.kind() == pdu::SIGNAL {
            return Signal::parse(raw).map(Self::Signal);
        }
        let event = match raw.parse()? {
            PduBody::Fire(it) => Self::Fire(it),
            PduBody::Detonation(it) => Self::Detonation(it),
            PduBody::Collision(it) => Self::Collision(it),
            PduBody::StartResume(it) => Self::Start(it),
            PduBody::StopFreeze(it) => Self::Stop(it),
            _ => return None,
        };
        event.position().is_none_or(is_finite).then_some(event)
    }

    pub fn serialize(self) -> Option<Vec<u8>> {
        pdu::serialize(match self {
            Self::Fire(it) => PduBody::Fire(it),
            Self::Detonation(it) => PduBody::Detonation(it),
            Self::Collision(it) => PduBody::Collision(it),
            Self::Start(it) => PduBody::StartResume(it),
            Self::Stop(it) => PduBody::StopFreeze(it),
            Self::Signal(signal) => return signal.serialize(),
        })
    }

    pub fn position(&self) -> Option<Vector> {
        match self {
            Self::Fire(it) => Some(position(it.location_in_world)),
            Self::Detonation(it) => Some(position(it.location_in_world_coordinates)),
            _ => None,
        }
    }

    pub fn map(&mut self, fields: &mut Fields) {
        match self {
            Self::Fire(it) => map_fire(it, fields),
            Self::Detonation(it) => map_detonation(it, fields),
            Self::Collision(it) => {
                fields.entity("IssuingObjectIdentifier", &mut it.issuing_entity_id);
                fields.entity("CollidingObjectIdentifier", &mut it.colliding_entity_id);
                map_event_id(&mut it.event_id, it.issuing_entity_id, fields);
                fields.number::<u8, _>("CollisionType", &mut it.collision_type);
                fields.field("IssuingObjectVelocityVector", &mut it.velocity);
                fields.field("IssuingObjectMass", &mut it.mass);
                fields.field("CollisionLocation", &mut it.location);
            }
            Self::Start(it) => {
                fields.field("OriginatingEntity", &mut it.originating_id);
                fields.field("ReceivingEntity", &mut it.receiving_id);
                fields.field("RealWorldTime", &mut it.real_world_time);
                fields.field("SimulationTime", &mut it.simulation_time);
                fields.field("RequestIdentifier", &mut it.request_id);
            }
            Self::Stop(it) => {
                fields.field("OriginatingEntity", &mut it.originating_id);
                fields.field("ReceivingEntity", &mut it.receiving_id);
                fields.field("RealWorldTime", &mut it.real_world_time);
                fields.number::<u8, _>("Reason", &mut it.reason);
                fields.field(
                    "RunInternalSimulationClock",
                    &mut it.frozen_behavior.run_simulation_clock,
                );
                fields.field("UpdateAttributes", &mut it.frozen_behavior.transmit_updates);
                fields.field("ReflectValues", &mut it.frozen_behavior.process_updates);
                fields.field("RequestIdentifier", &mut it.request_id);
            }
            Self::Signal(signal) => signal.map(fields),
        }
    }
}

fn map_fire(it: &mut Fire, fields: &mut Fields) {
    fields.entity("FiringObjectIdentifier", &mut it.firing_entity_id);
    fields.entity("TargetObjectIdentifier", &mut it.target_entity_id);
    fields.entity("MunitionObjectIdentifier", &mut it.entity_id);
    map_event_id(&mut it.event_id, it.firing_entity_id, fields);
    fields.field("FireMissionIndex", &mut it.fire_mission_index);
    fields.field("FiringLocation", &mut it.location_in_world);
    fields.field("InitialVelocityVector", &mut it.velocity);
    fields.field("FireControlSolutionRange", &mut it.range);
    let entity_type = match &mut it.descriptor {
        FireDescriptor::Munition(munition) => return map_munition(munition, fields),
        FireDescriptor::Expendable(other) => other.entity_type,
    };
    map_munition(&mut MunitionDescriptor { entity_type, ..Default::default() }, fields);
}

fn map_detonation(it: &mut Detonation, fields: &mut Fields) {
    fields.entity("FiringObjectIdentifier", &mut it.source_entity_id);
    fields.entity("TargetObjectIdentifier", &mut it.target_entity_id);
    fields.entity("MunitionObjectIdentifier", &mut it.exploding_entity_id);
    map_event_id(&mut it.event_id, it.source_entity_id, fields);
    fields.field("FinalVelocityVector", &mut it.velocity);
    fields.field("DetonationLocation", &mut it.location_in_world_coordinates);
    fields.field("RelativeDetonationLocation", &mut it.location_in_entity_coordinates);
    fields.number::<u8, _>("DetonationResultCode", &mut it.detonation_result);
    fields.field("ArticulatedPartData", &mut it.variable_parameters);
    let entity_type = match &mut it.descriptor {
        DetonationDescriptor::Munition(munition) => return map_munition(munition, fields),
        DetonationDescriptor::Explosion(other) => other.entity_type,
        DetonationDescriptor::Expendable(other) => other.entity_type,
    };
    map_munition(&mut MunitionDescriptor { entity_type, ..Default::default() }, fields);
}

fn map_munition(it: &mut MunitionDescriptor, fields: &mut Fields) {
    fields.field("MunitionType", &mut it.entity_type);
    fields.number::<u16, _>("WarheadType", &mut it.warhead);
    fields.number::<u16, _>("FuseType", &mut it.fuse);
    fields.field("QuantityFired", &mut it.quantity);
    fields.field("RateOfFire", &mut it.rate);
}

/// DIS numbers an event within a simulation, and RPR within an object.
fn map_event_id(event: &mut EventId, source: EntityId, fields: &mut Fields) {
    let simulation_address = event.simulation_address;
    let is_sources = source.simulation_address == simulation_address;
    let mut issuer =
        Key::from(if is_sources { source } else { EntityId { simulation_address, entity_id: 0 } });
    fields.with("EventIdentifier", |cursor| cursor.record([&mut event.event_id, &mut issuer]));
    event.simulation_address = issuer.entity.simulation_address;
}
