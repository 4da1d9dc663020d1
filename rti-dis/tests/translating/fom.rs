//! A FOM with only the names that are translated. `RPR_FOM` names a folder of the real modules to use.

use std::path::{Path, PathBuf};

/// Each line is a class, with a dot for each superclass, and then its attributes or parameters.
/// A line that begins with `+` has more of those.
const OBJECTS: &str = "
BaseEntity EntityType EntityIdentifier Spatial
.PhysicalEntity AlternateEntityType ArticulatedParametersArray CamouflageType DamageState Marking
+ EngineSmokeOn FirePowerDisabled FlamesPresent ForceIdentifier HasAmmunitionSupplyCap TentDeployed
+ HasFuelSupplyCap HasRecoveryCap HasRepairCap Immobilized IsConcealed PowerPlantOn
+ SmokePlumePresent TrailingEffectsCode
..Munition LauncherFlashPresent
..Lifeform FlashLightsOn StanceCode PrimaryWeaponState SecondaryWeaponState ComplianceState
...Human
..Platform AfterburnerOn AntiCollisionLightsOn BlackOutBrakeLightsOn BlackOutLightsOn BrakeLightsOn
+ FormationLightsOn HatchState HeadLightsOn InteriorLightsOn LandingLightsOn LauncherRaised
+ NavigationLightsOn RampDeployed RunningLightsOn SpotLightsOn TailLightsOn
...Aircraft
...AmphibiousVehicle
...GroundVehicle
...MultiDomainPlatform
...Spacecraft
...SubmersibleVessel
...SurfaceVessel
EmbeddedSystem EntityIdentifier HostObjectIdentifier RelativePosition
.RadioTransmitter AntennaPatternData CryptographicMode CryptoSystem EncryptionKeyIdentifier Frequency
+ FrequencyBandwidth RadioIndex RadioInputSource RadioSystemType RFModulationSystemType StreamTag
+ RFModulationType TimeHopInUse TransmittedPower TransmitterOperationalStatus WorldLocation";

const INTERACTIONS: &str = "
Collision CollidingObjectIdentifier IssuingObjectMass IssuingObjectVelocityVector CollisionType
+ CollisionLocation EventIdentifier IssuingObjectIdentifier
MunitionDetonation ArticulatedPartData DetonationLocation DetonationResultCode EventIdentifier
+ FiringObjectIdentifier FinalVelocityVector FuseType MunitionObjectIdentifier MunitionType
+ QuantityFired RateOfFire RelativeDetonationLocation TargetObjectIdentifier WarheadType
WeaponFire EventIdentifier FireControlSolutionRange FireMissionIndex FiringLocation FuseType
+ FiringObjectIdentifier InitialVelocityVector MunitionObjectIdentifier MunitionType QuantityFired
+ RateOfFire TargetObjectIdentifier WarheadType
RadioSignal
.EncodedAudioRadioSignal AudioData
.RawBinaryRadioSignal HostRadioIndex DataRate SignalDataLength SignalData TacticalDataLinkType
+ TDLMessageCount
.ApplicationSpecificRadioSignal HostRadioIndex DataRate SignalDataLength SignalData UserProtocolID
+ TacticalDataLinkType TDLMessageCount
.DatabaseIndexRadioSignal HostRadioIndex DatabaseIndex Duration StartOffset TacticalDataLinkType
+ TDLMessageCount
StartResume OriginatingEntity ReceivingEntity RealWorldTime RequestIdentifier SimulationTime
StopFreeze OriginatingEntity ReceivingEntity RequestIdentifier RealWorldTime Reason ReflectValues
+ RunInternalSimulationClock UpdateAttributes";

fn classes(lines: &str, root: &str, class: &str, field: &str) -> String {
    const BEST_EFFORT: &str = "<transportation>HLAbestEffort</transportation>";
    let (of_class, of_field) =
        if field == "attribute" { ("", BEST_EFFORT) } else { (BEST_EFFORT, "") };
    let (mut xml, mut open, end) =
        (format!("<{class}><name>{root}</name>"), 0, format!("</{class}>"));
    for line in lines.replace("\n+", "").lines().skip(1) {
        let (depth, mut names) =
            (line.matches('.').count(), line.trim_start_matches('.').split(' '));
        xml += &end.repeat(open - depth);
        xml += &format!("<{class}><name>{}</name>{of_class}", names.next().unwrap());
        xml.extend(names.map(|name| format!("<{field}><name>{name}</name>{of_field}</{field}>")));
        open = depth + 1;
    }
    xml + &end.repeat(open + 1)
}

/// The folder to give to `--fom`.
pub fn write(folder: &Path) -> PathBuf {
    let objects = classes(OBJECTS, "HLAobjectRoot", "objectClass", "attribute");
    let interactions = classes(INTERACTIONS, "HLAinteractionRoot", "interactionClass", "parameter");
    let xml = format!(
        "<objectModel><objects>{objects}</objects><interactions>{interactions}</interactions></objectModel>"
    );
    std::fs::write(folder.join("rpr.xml"), xml).unwrap();
    std::env::var_os("RPR_FOM").map_or(folder.into(), PathBuf::from)
}
