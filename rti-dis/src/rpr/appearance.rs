//! The bits of an entity's appearance and capabilities (SISO-REF-010), as attributes.

use super::encoding::{Coded, Fields};

/// An attribute, its lowest bit, and how many it has. One bit is a boolean, and more an enumeration.
type Bits = (&'static str, u32, u32);

pub const FROZEN: u32 = 1 << 21;
pub const DEACTIVATED: u32 = 1 << 23;

const CAPABILITIES: &[Bits] = &[
    ("HasAmmunitionSupplyCap", 0, 1),
    ("HasFuelSupplyCap", 1, 1),
    ("HasRecoveryCap", 2, 1),
    ("HasRepairCap", 3, 1),
];
const DAMAGE: &[Bits] = &[("DamageState", 3, 2)];
const POWERED: &[Bits] = &[
    ("SmokePlumePresent", 5, 1),
    ("EngineSmokeOn", 6, 1),
    ("FlamesPresent", 15, 1),
    ("PowerPlantOn", 22, 1),
];
const PLATFORM: &[Bits] = &[("Immobilized", 1, 1)];
const TRAIL: &[Bits] = &[("TrailingEffectsCode", 7, 2)];
const HATCH: &[Bits] = &[("HatchState", 9, 3)];
const LIGHTS: &[Bits] = &[("SpotLightsOn", 28, 1), ("InteriorLightsOn", 29, 1)];
const VESSEL: &[Bits] = &[("RunningLightsOn", 12, 1)];
const LAND: &[Bits] = &[
    ("FirePowerDisabled", 2, 1),
    ("HeadLightsOn", 12, 1),
    ("TailLightsOn", 13, 1),
    ("BrakeLightsOn", 14, 1),
    ("LauncherRaised", 16, 1),
    ("IsConcealed", 19, 1),
    ("TentDeployed", 24, 1),
    ("RampDeployed", 25, 1),
    ("BlackOutLightsOn", 26, 1),
    ("BlackOutBrakeLightsOn", 27, 1),
];
const AIR: &[Bits] = &[
    ("LandingLightsOn", 12, 1),
    ("NavigationLightsOn", 13, 1),
    ("AntiCollisionLightsOn", 14, 1),
    ("AfterburnerOn", 16, 1),
    ("FormationLightsOn", 24, 1),
];
const MUNITION: &[Bits] = &[("LauncherFlashPresent", 16, 1)];
const LIFE_FORM: &[Bits] = &[
    ("ComplianceState", 5, 4),
    ("FlashLightsOn", 12, 1),
    ("StanceCode", 16, 4),
    ("PrimaryWeaponState", 24, 2),
    ("SecondaryWeaponState", 26, 2),
    ("IsConcealed", 30, 1),
];

/// The bits' meaning depends on the entity's kind and domain.
pub fn map(fields: &mut Fields, sort: (u8, u8), appearance: &mut u32, capabilities: &mut u32) {
    let tables: &[&[Bits]] = match sort {
        (1, 1) => &[DAMAGE, POWERED, PLATFORM, TRAIL, HATCH, LIGHTS, LAND],
        (1, 2) => &[DAMAGE, POWERED, PLATFORM, TRAIL, HATCH, LIGHTS, AIR],
        (1, 3) => &[DAMAGE, POWERED, PLATFORM, TRAIL, LIGHTS, VESSEL],
        (1, 4) => &[DAMAGE, POWERED, PLATFORM, HATCH, VESSEL],
        (1, _) => &[DAMAGE, POWERED, PLATFORM],
        (2, _) => &[DAMAGE, POWERED, TRAIL, MUNITION],
        (3, _) => &[DAMAGE, LIFE_FORM],
        // An environmental entity has other things in those bits.
        (4, _) => &[],
        _ => &[DAMAGE],
    };
    tables.iter().copied().flatten().for_each(|bits| map_bits(fields, *bits, appearance));
    CAPABILITIES.iter().for_each(|bits| map_bits(fields, *bits, capabilities));
    match sort {
        (1, 1) => map_camouflage(fields, Some(17), appearance),
        (3, _) => map_camouflage(fields, Some(28), appearance),
        (1, _) => map_camouflage(fields, None, appearance),
        _ => {}
    }
}

fn map_bits(fields: &mut Fields, (name, lowest, count): Bits, word: &mut u32) {
    let mask = (1 << count) - 1;
    let mut value = *word >> lowest & mask;
    fields.with(name, |cursor| {
        if count == 1 {
            let mut is_set = value != 0;
            is_set.code(cursor);
            value = is_set.into();
        } else {
            value.code(cursor);
            cursor.require(value <= mask);
        }
    });
    *word = *word & !(mask << lowest) | (value & mask) << lowest;
}

/// RPR has one enumeration for the paint scheme, bit 0, and for the two bits of the pattern.
fn map_camouflage(fields: &mut Fields, lowest: Option<u32>, word: &mut u32) {
    const GENERIC: u32 = 4;
    let pattern = lowest.map_or(GENERIC, |lowest| 1 + (*word >> lowest & 3));
    let mut value = pattern * (*word & 1);
    fields.field("CamouflageType", &mut value);
    if value != 0 {
        *word |= 1 | lowest.map_or(0, |lowest| (value.min(GENERIC) - 1) << lowest);
    }
}
