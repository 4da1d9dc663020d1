//! Entity State and Entity State Update, and `PhysicalEntity`.

use std::time::Duration;

use dead_reckoning::{Algorithm, State, Vector};
use dis_rs::entity_state::model::EntityState;
use dis_rs::model::{Location, Orientation, PduBody, VariableParameter, VectorF32};

use super::appearance::{self, DEACTIVATED, FROZEN};
use super::encoding::{Coded, Cursor, Fields};
use super::{is_finite, position};
use crate::pdu::{self, Raw};

pub const SPATIAL: &str = "Spatial";

/// Offsets in an Entity State PDU.
const APPEARANCE: usize = 84;
const MARKING: usize = 128;
const CAPABILITIES: usize = 140;
const APPEARANCE_IN_UPDATE: usize = 68;

/// It keeps three fields as they were sent: dis-rs trims markings, and drops bits that it does not know.
#[derive(Clone, Default)]
pub struct Entity {
    pub pdu: EntityState,
    appearance: u32,
    marking: [u8; 12],
    capabilities: u32,
}

impl Entity {
    pub fn parse(raw: Raw) -> Option<Self> {
        let PduBody::EntityState(pdu) = raw.parse()? else { return None };
        is_finite(position(pdu.entity_location)).then_some(Self {
            pdu,
            appearance: u32::from_be_bytes(raw.bytes(APPEARANCE)?),
            marking: raw.bytes(MARKING)?,
            capabilities: u32::from_be_bytes(raw.bytes(CAPABILITIES)?),
        })
    }

    /// This after an Entity State Update, which may leave out parts that have not changed.
    pub fn updated(&self, raw: Raw) -> Option<Self> {
        let PduBody::EntityStateUpdate(update) = raw.parse()? else { return None };
        let mut new = self.clone();
        new.appearance = u32::from_be_bytes(raw.bytes(APPEARANCE_IN_UPDATE)?);
        new.pdu.entity_linear_velocity = update.entity_linear_velocity;
        new.pdu.entity_location = update.entity_location;
        new.pdu.entity_orientation = update.entity_orientation;
        let parts = &mut new.pdu.variable_parameters;
        for part in update.variable_parameters {
            match parts.iter().position(|old| is_same_part(old, &part)) {
                Some(index) => parts[index] = part,
                None if parts.len() < u8::MAX.into() => parts.push(part),
                None => return None,
            }
        }
        is_finite(position(update.entity_location)).then_some(new)
    }

    pub fn blanks() -> impl Iterator<Item = Self> {
        let sorts = (0..=5).map(|domain| (1, domain)).chain([(0, 0), (2, 0), (3, 0)]);
        sorts.map(|(kind, domain): (u8, u8)| {
            let mut blank = Self::default();
            (blank.pdu.entity_type.kind, blank.pdu.entity_type.domain) =
                (kind.into(), domain.into());
            blank
        })
    }

    fn sort(&self) -> (u8, u8) {
        (self.pdu.entity_type.kind.into(), self.pdu.entity_type.domain.into())
    }

    pub fn class(&self) -> &'static str {
        match self.sort() {
            (1, 1) => "BaseEntity.PhysicalEntity.Platform.GroundVehicle",
            (1, 2) => "BaseEntity.PhysicalEntity.Platform.Aircraft",
            (1, 3) => "BaseEntity.PhysicalEntity.Platform.SurfaceVessel",
            (1, 4) => "BaseEntity.PhysicalEntity.Platform.SubmersibleVessel",
            (1, 5) => "BaseEntity.PhysicalEntity.Platform.Spacecraft",
            (1, _) => "BaseEntity.PhysicalEntity.Platform.MultiDomainPlatform",
            (2, _) => "BaseEntity.PhysicalEntity.Munition",
            (3, _) => "BaseEntity.PhysicalEntity.Lifeform.Human",
            _ => "BaseEntity.PhysicalEntity",
        }
    }

    pub fn is_deactivated(&self) -> bool {
        self.appearance & DEACTIVATED != 0
    }

    pub fn is_stationary(&self) -> bool {
        vector(self.pdu.entity_linear_velocity) == [0.0; 3]
    }

    /// RPR has no variant for any algorithm but the nine.
    fn algorithm(&self) -> Algorithm {
        Algorithm::from_number(self.pdu.dead_reckoning_parameters.algorithm.into())
            .unwrap_or(Algorithm::Fpw)
    }

    fn motion(&self) -> State {
        let Orientation { psi, theta, phi } = self.pdu.entity_orientation;
        State {
            position: position(self.pdu.entity_location),
            velocity: vector(self.pdu.entity_linear_velocity),
            acceleration: vector(self.pdu.dead_reckoning_parameters.linear_acceleration),
            orientation: [psi, theta, phi].map(f64::from),
            angular_velocity: vector(self.pdu.dead_reckoning_parameters.angular_velocity),
        }
    }

    pub fn reach(&self, time: Duration) -> f64 {
        let (motion, seconds) = (self.motion(), time.as_secs_f64());
        let length = |[x, y, z]: Vector| (x * x + y * y + z * z).sqrt();
        let gain = if self.algorithm().accelerates() { length(motion.acceleration) } else { 0.0 };
        (length(motion.velocity) + gain * seconds / 2.0) * seconds
    }

    pub fn map(&mut self, fields: &mut Fields) {
        let pdu = &mut self.pdu;
        fields.field("EntityIdentifier", &mut pdu.entity_id);
        fields.field("EntityType", &mut pdu.entity_type);
        if fields.lacks("AlternateEntityType") {
            pdu.alternative_entity_type = pdu.entity_type;
        }
        fields.field("AlternateEntityType", &mut pdu.alternative_entity_type);
        fields.number::<u8, _>("ForceIdentifier", &mut pdu.force_id);
        fields.field("ArticulatedParametersArray", &mut pdu.variable_parameters);
        fields.with("Marking", |cursor| cursor.bytes(&mut self.marking));
        fields.with(SPATIAL, |cursor| self.code_spatial(cursor));
        appearance::map(fields, self.sort(), &mut self.appearance, &mut self.capabilities);
    }

    /// `SpatialVariantStruct`.
    fn code_spatial(&mut self, cursor: &mut Cursor) {
        let (mut number, mut is_frozen) = (self.algorithm() as u8, self.appearance & FROZEN != 0);
        let pdu = &mut self.pdu;
        cursor.record([
            &mut number,
            &mut pdu.entity_location,
            &mut is_frozen,
            &mut pdu.entity_orientation,
        ]);
        self.appearance |= if is_frozen { FROZEN } else { 0 };
        let Some(algorithm) = Algorithm::from_number(number) else { return cursor.require(false) };
        let rates = &mut pdu.dead_reckoning_parameters;
        rates.algorithm = number.into();
        let optional = [
            (algorithm != Algorithm::Static, &mut pdu.entity_linear_velocity),
            (algorithm.accelerates(), &mut rates.linear_acceleration),
            (algorithm.rotates(), &mut rates.angular_velocity),
        ];
        optional.into_iter().filter(|it| it.0).for_each(|(_, rate)| rate.code(cursor));
    }

    pub fn serialize(&self, age: Duration, has_gone: bool) -> Option<Vec<u8>> {
        let seconds = if self.appearance & FROZEN == 0 { age.as_secs_f64() } else { 0.0 };
        let State { position: [x, y, z], velocity, orientation, .. } =
            self.motion().after(self.algorithm(), seconds);
        let ([u, v, w], [psi, theta, phi]) =
            (velocity.map(|it| it as f32), orientation.map(|it| it as f32));
        let mut bytes = pdu::serialize(PduBody::EntityState(EntityState {
            entity_location: Location::new(x, y, z),
            entity_linear_velocity: VectorF32::new(u, v, w),
            entity_orientation: Orientation::new(psi, theta, phi),
            ..self.pdu.clone()
        }))?;
        let appearance = self.appearance | if has_gone { DEACTIVATED } else { 0 };
        bytes[APPEARANCE..][..4].copy_from_slice(&appearance.to_be_bytes());
        bytes[MARKING..][..12].copy_from_slice(&self.marking);
        bytes[CAPABILITIES..][..4].copy_from_slice(&self.capabilities.to_be_bytes());
        Some(bytes)
    }
}

fn is_same_part(a: &VariableParameter, b: &VariableParameter) -> bool {
    use VariableParameter::{Articulated, Attached};
    match (a, b) {
        (Articulated(a), Articulated(b)) => {
            (a.type_class, a.type_metric) == (b.type_class, b.type_metric)
        }
        (Attached(a), Attached(b)) => a.parameter_type == b.parameter_type,
        _ => std::mem::discriminant(a) == std::mem::discriminant(b),
    }
}

fn vector(it: VectorF32) -> Vector {
    [it.first_vector_component, it.second_vector_component, it.third_vector_component]
        .map(f64::from)
}
