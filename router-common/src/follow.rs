//! Sampling for `[[follow]]`: deciding which records to report to the daemon.

use bytemuck::{Pod, Zeroable};

use crate::field::{Field, Payload, ZERO};
use crate::format::Format;
use crate::walk::{RecordRef, Walk, WalkStep};
use crate::{
    MAX_DIMENSIONS, MAX_FIELDS, MAX_LAYOUTS, MAX_PORTS, Word, compiler_barrier, mix, opaque,
    take_dimension,
};

/// Dimensions in an entity's identity.
pub const MAX_IDENTITY: usize = 4;
/// Dimensions in its position.
pub const MAX_AXES: usize = 3;

/// How the records of one layout locate an entity.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Locator {
    /// The series of the entity's id, from 1; one of the constants of this type; or 0 if the records
    /// are not reported.
    pub series: u32,
    /// A bit for each field to read. Each sampler has its own.
    pub dimensions: u32,
    /// Its velocity along each axis, or what the constant says.
    pub velocity: [Field; MAX_AXES],
}

impl Locator {
    /// Any record with an id, so that its sender gets what is addressed to that.
    pub const SENDER: u32 = 0xfffd;
    /// A radio's frequency, bandwidth and number. The number is also the upper half of its series.
    pub const RADIO: u32 = 0xfffe;
    /// A record with a target, and the last parts of its munition's id. Each is reported.
    pub const ENGAGEMENT: u32 = 0xffff;
}

/// Compares two keys at a coarse resolution. BPF has no float instructions.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Quantizer {
    /// 0 for an integer.
    mantissa: u32,
    /// For a float, the biased exponent at which its last bit is worth one step.
    shift: u32,
}

impl Quantizer {
    /// A quantizer for which values are never close if they differ by 2 to the `power` or more.
    /// `mantissa` is a float's number of mantissa bits, and 0 for an integer.
    pub fn new(mantissa: u32, power: i32) -> Self {
        // Values in the same or neighbouring steps are less than two steps apart.
        let step = power - 1;
        let shift = match mantissa {
            0 => u32::try_from(step).map_or(u64::BITS, |shift| shift.min(63)),
            23 => (127 + 23 + step).max(0).cast_unsigned(),
            _ => (1023 + 52 + step).max(0).cast_unsigned(),
        };
        Self { mantissa, shift }
    }

    #[inline(always)]
    fn are_close(self, a: u64, b: u64) -> bool {
        a == b || self.quantize(a).zip(self.quantize(b)).is_some_and(|(a, b)| a.abs_diff(b) <= 1)
    }

    /// The value in steps, or `None` if the type is coarser than a step there.
    #[inline(always)]
    fn quantize(self, key: u64) -> Option<u64> {
        if self.mantissa == 0 {
            return key.checked_shr(self.shift);
        }
        let (magnitude, mantissa) = (key.abs_diff(ZERO), self.mantissa & 63);
        let below = u64::from(self.shift).checked_sub(magnitude >> mantissa)?;
        let one = 1 << mantissa;
        let steps = (magnitude & (one - 1) | one) >> below.min(63);
        Some(if key < ZERO { ZERO - 1 - steps } else { ZERO + steps })
    }
}

/// How one channel is sampled on one port.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Sampler {
    /// Nanoseconds after which an entity is reported even if it has not changed.
    pub refresh: u64,
    /// The channel's number.
    pub channel: u32,
    /// A bit for each dimension in which any change is reported.
    pub class: u32,
    /// The dimensions of the identity, repeated to fill the array.
    pub identity: [u8; MAX_IDENTITY],
    /// The dimensions of the position, repeated likewise. The last is not used.
    pub position: [u8; MAX_AXES + 1],
    /// For each axis of the position, and then of the velocity.
    pub quantizers: [Quantizer; 2 * MAX_AXES],
    /// By layout.
    pub locators: [Locator; MAX_LAYOUTS],
}

/// An element of `SAMPLER_SLOTS`: a sampler, and when it last missed a record.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct SamplerSlot {
    /// Written once, before the programs are attached.
    pub sampler: Sampler,
    /// When the ring buffer last had no room for a report, or 0.
    pub last_overflow: Word,
    /// When a bundle last came in fragments, of which only the first is read, or 0.
    pub last_fragment: Word,
}

impl SamplerSlot {
    /// The key of a channel and port in `SLOT_NUMBERS`.
    #[inline(always)]
    pub fn key(channel: u32, port: u32) -> u32 {
        channel * MAX_PORTS as u32 + port
    }
}

/// Identifies an entity on one channel and port.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd, Pod, Zeroable)]
#[repr(C)]
pub struct EntityKey {
    /// The number of the [`SamplerSlot`].
    pub slot: u32,
    /// As in [`Locator`].
    pub series: u32,
    /// The keys of [`Sampler::identity`].
    pub identity: [u64; MAX_IDENTITY],
}

/// Tells the daemon of an entity that is new, or has moved or changed.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct EntityReport {
    /// The entity.
    pub entity_key: EntityKey,
    /// When it arrived, in nanoseconds of `CLOCK_MONOTONIC`.
    pub time: u64,
    /// Its source MAC address, as [`crate::maps::mac_word`] gives it, or 0 on a link without.
    pub source: u64,
    /// A bit for each of `keys` that the record has.
    present: u64,
    /// By dimension, and then the velocity.
    keys: [u64; MAX_DIMENSIONS + MAX_AXES],
}

impl EntityReport {
    /// The key of a dimension, if the record has it and the sampler reads it.
    #[inline(always)]
    pub fn key(&self, dimension: u8) -> Option<u64> {
        self.get(opaque(dimension.into()) as usize % MAX_DIMENSIONS)
    }

    /// The key of the velocity along an axis, if the record has it.
    #[inline(always)]
    pub fn velocity(&self, axis: usize) -> Option<u64> {
        self.get(MAX_DIMENSIONS + axis)
    }

    #[inline(always)]
    fn get(&self, index: usize) -> Option<u64> {
        self.keys.get(index).copied().filter(|_| self.present >> index & 1 != 0)
    }

    #[inline(always)]
    fn set(&mut self, index: usize, key: u64) {
        self.keys[index] = key;
        self.present |= 1 << index;
    }
}

/// What was last reported of an entity.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct ReportedState {
    time: u64,
    source: u64,
    /// A hash of [`Sampler::class`], or 0 if the record has none of it.
    class: u64,
    /// A bit for each of `motion` that the record has.
    present: u64,
    /// Position and velocity.
    motion: [u64; 2 * MAX_AXES],
}

impl ReportedState {
    /// Rebuilds the report, for a daemon that did not receive it.
    pub fn to_report(&self, entity_key: EntityKey, sampler: &Sampler) -> EntityReport {
        let mut report = EntityReport {
            entity_key,
            time: self.time,
            source: self.source,
            ..EntityReport::zeroed()
        };
        let identity = sampler.identity.iter().zip(entity_key.identity);
        identity.for_each(|(&dimension, key)| report.set(dimension.into(), key));
        let axes = sampler.position[..MAX_AXES].iter().map(|&dimension| usize::from(dimension));
        for (n, index) in axes.chain(MAX_DIMENSIONS..MAX_DIMENSIONS + MAX_AXES).enumerate() {
            if self.present >> n & 1 != 0 {
                report.set(index, self.motion[n]);
            }
        }
        report
    }

    /// A copy that makes the next record with any of [`Sampler::class`] be reported.
    pub fn without_class(self) -> Self {
        Self { class: 0, ..self }
    }
}

/// The result of [`Sampling::read`].
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum ReadOutcome {
    /// A record that gives an entity's position.
    Position,
    /// Any other record.
    Other,
    /// The end of the datagram.
    End,
}

/// The sampling of a datagram, in progress.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Sampling {
    /// The position in the datagram.
    pub walk: Walk,
    /// The report for the last record that had a position.
    pub report: EntityReport,
    /// To be stored once `report` has been queued.
    pub reported: ReportedState,
}

impl Sampling {
    /// Starts on a packet.
    #[inline(always)]
    pub fn start(&mut self, slot: u32, time: u64, source: u64) {
        (self.report.entity_key.slot, self.report.time, self.report.source) = (slot, time, source);
        (self.reported.time, self.reported.source) = (time, source);
        self.walk = Walk::default();
    }

    /// Reads one record. After the end it is ready for another datagram of the same packet.
    #[inline(always)]
    pub fn read<P: Payload + ?Sized>(
        &mut self,
        sampler: &Sampler,
        format: &Format,
        payload: &P,
    ) -> ReadOutcome {
        self.walk.lift_limit();
        match self.walk.step(format, payload) {
            WalkStep::Record(record) => {
                self.read_position(sampler, format, payload, record).unwrap_or(ReadOutcome::Other)
            }
            // Reading on after a wrong length at worst follows one entity too many.
            WalkStep::Skipped | WalkStep::WrongLength => ReadOutcome::Other,
            WalkStep::End | WalkStep::TooMany => {
                self.walk = Walk::default();
                ReadOutcome::End
            }
        }
    }

    #[inline(always)]
    fn read_position<P: Payload + ?Sized>(
        &mut self,
        sampler: &Sampler,
        format: &Format,
        payload: &P,
        RecordRef { extent, layout }: RecordRef,
    ) -> Option<ReadOutcome> {
        let (locator, fields) =
            (&sampler.locators[layout % MAX_LAYOUTS], &format.layouts[layout % MAX_LAYOUTS]);
        (locator.series != 0).then_some(())?;
        (self.report.entity_key.series, self.report.present, self.reported.class) =
            (locator.series, 0, 0);

        let mut dimensions = u64::from(locator.dimensions);
        for _ in 0..MAX_FIELDS {
            if dimensions == 0 {
                break;
            }
            let dimension = take_dimension(&mut dimensions);
            if let Some(key) = fields[dimension].key_by_call(payload, extent) {
                self.report.set(dimension, key);
                if sampler.class >> dimension & 1 != 0 {
                    self.reported.class = mix(mix(self.reported.class, dimension as u64 + 1), key);
                }
            }
            compiler_barrier();
        }
        for axis in 0..MAX_AXES {
            if let Some(key) = locator.velocity[axis].key_by_call(payload, extent) {
                self.report.set(MAX_DIMENSIONS + axis, key);
                if locator.series == Locator::RADIO {
                    self.reported.class = mix(!self.reported.class, key);
                    self.report.entity_key.series = Locator::RADIO | (key as u32) << 16;
                }
            }
            compiler_barrier();
        }
        for n in 0..MAX_IDENTITY {
            self.report.entity_key.identity[n] = self.report.key(sampler.identity[n])?;
        }
        Some(ReadOutcome::Position)
    }

    /// Whether the daemon should act on `report` at once.
    #[inline(always)]
    pub fn is_urgent(&self, last: Option<&ReportedState>) -> bool {
        self.report.entity_key.series >= Locator::SENDER
            && last.is_none_or(|last| last.class != self.reported.class)
    }

    /// Whether `report` must be sent, given what was `last` reported of the entity.
    #[inline(always)]
    pub fn needs_report(&mut self, sampler: &Sampler, last: Option<&ReportedState>) -> bool {
        let Self { report, reported, .. } = self;
        reported.present = 0;
        for n in 0..2 * MAX_AXES {
            let index = match n.checked_sub(MAX_AXES) {
                None => opaque(sampler.position[n].into()) as usize % MAX_DIMENSIONS,
                Some(axis) => MAX_DIMENSIONS + axis,
            };
            // The payload of a `None` would be a register that the verifier knows to be unset.
            let has = opaque(report.present >> index & 1);
            reported.motion[n] = report.keys[index] * has;
            reported.present |= has << n;
            compiler_barrier();
        }
        let Some(last) = last else { return true };
        if reported.class == 0 {
            reported.class = last.class;
        }
        if (reported.source ^ last.source)
            | (reported.class ^ last.class)
            | (reported.present ^ last.present)
            != 0
            || reported.time.saturating_sub(last.time) >= sampler.refresh
        {
            return true;
        }
        for n in 0..2 * MAX_AXES {
            if !sampler.quantizers[n].are_close(reported.motion[n], last.motion[n]) {
                return true;
            }
            compiler_barrier();
        }
        false
    }
}
