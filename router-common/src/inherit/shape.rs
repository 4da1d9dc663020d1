//! The position of a record that is a list of parts, some of which are geometry.
//!
//! It has one only if all of its geometry is close to the first point. The index widens boxes by
//! that distance for such records, so none is lost by a region that touches it.

use bytemuck::{Pod, Zeroable};

use crate::field::{Extent, Field, Payload, ZERO};
use crate::geodetic::{fixed, metres};
use crate::{compiler_barrier, opaque};

/// Kinds of part that a space can describe.
pub const MAX_GEOMETRIES: usize = 8;
/// Points, and sizes, in one.
pub const MAX_POINTS: usize = 2;
/// Likewise.
pub const MAX_SIZES: usize = 3;
/// A record with more parts has no position.
pub const MAX_PARTS: u32 = 255;

/// How to find a record's parts, and the geometry in them.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Shape {
    /// The number of parts, in the record.
    pub count: Field,
    /// A part's kind.
    pub kind: Field,
    /// A part's length in bits.
    pub bits: Field,
    /// A coordinate at offset 0.
    pub coordinate: Field,
    /// An `f32` of metres at offset 0.
    pub size: Field,
    /// The greatest kind that is no geometry.
    pub last_other: u64,
    /// How far geometry may reach from the first point along each axis, as [`fixed`] gives it.
    pub reach: u64,
    /// The offset of the first part.
    pub start: u32,
    /// A coordinate's mantissa bits.
    pub mantissa: u32,
    /// Unused ones are zeros.
    pub geometries: [Geometry; MAX_GEOMETRIES],
}

/// One kind of part. An offset of 0 stands for none.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Geometry {
    /// The key of [`Shape::kind`].
    pub kind: u32,
    /// Its bytes, whatever it states: some senders leave the header out of the length.
    pub length: u16,
    /// The offset of each point.
    pub points: [u16; MAX_POINTS],
    /// The offset of each size. It reaches no further from a point than their sum.
    pub sizes: [u16; MAX_SIZES],
}

/// A position among a record's parts.
#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C)]
pub(super) struct ShapeWalk {
    rest: Extent,
    left: u32,
    /// The number of the current part's geometry.
    geometry: u32,
    radius: u64,
    /// The bytes that the sender leaves out of each part's length, to judge by its geometry.
    uncounted: u64,
    /// The keys of the first point. That of x is 0 until there is one.
    first: [u64; 3],
}

impl ShapeWalk {
    #[inline(always)]
    pub fn start<P: Payload + ?Sized>(
        &mut self,
        shape: &Shape,
        payload: &P,
        record: Extent,
    ) -> Option<()> {
        let count = shape.count.integer_key(payload, record)?;
        (self.left, self.uncounted, self.first[0]) = (count as u32, opaque(0), 0);
        self.rest = Extent { start: record.start + shape.start, ..record };
        (1..=MAX_PARTS.into()).contains(&count).then_some(())
    }

    /// Reads one part, and after the last gives the position. It fails if there is none.
    #[inline(always)]
    pub fn step<P: Payload + ?Sized>(
        &mut self,
        shape: &Shape,
        payload: &P,
    ) -> Option<Option<[u64; 3]>> {
        let kind = shape.kind.key_by_call(payload, self.rest)?;
        let stated = (shape.bits.key_by_call(payload, self.rest)? / 8).min(u16::MAX.into());
        if kind > shape.last_other {
            self.geometry = shape.geometries.iter().position(|it| kind == it.kind.into())? as u32;
            compiler_barrier();
            let geometry =
                &shape.geometries[opaque(self.geometry.into()) as usize % MAX_GEOMETRIES];
            self.measure(shape, geometry, payload)?;
            self.uncounted = u64::from(geometry.length).saturating_sub(stated);
        }
        let length = stated + self.uncounted;
        (length >= shape.bits.end().into()).then_some(())?;
        (self.rest.start, self.left) = (self.rest.start + length as u32, self.left.wrapping_sub(1));
        if self.left != 0 {
            return Some(None);
        }
        // Unless the parts fill the record, a wrong length may have hidden one.
        (self.rest.end.wrapping_sub(self.rest.start) < shape.bits.end()).then_some(())?;
        // What is everywhere, such as the weather, is put at the earth's centre or at 0°N 0°E.
        let is_placed = |key| distance(key, ZERO, shape.mantissa) > metres(2);
        let [x, y, z] = self.first;
        (x != 0 && (is_placed(y) || is_placed(z))).then_some(Some(self.first))
    }

    #[inline(always)]
    fn measure<P: Payload + ?Sized>(
        &mut self,
        shape: &Shape,
        geometry: &Geometry,
        payload: &P,
    ) -> Option<()> {
        self.radius = 0;
        for offset in geometry.sizes {
            if offset != 0 {
                let key = Field { offset, ..shape.size }.key_by_call(payload, self.rest)?;
                self.radius += distance(key, ZERO, f32::MANTISSA_DIGITS - 1);
            }
            compiler_barrier();
        }
        for point in 0..MAX_POINTS {
            let (start, is_first) = (geometry.points[point], self.first[0] == 0);
            for axis in 0..if start == 0 { 0 } else { 3 } {
                let offset = start.wrapping_add(axis as u16 * u16::from(shape.coordinate.width));
                let key = Field { offset, ..shape.coordinate }.key_by_call(payload, self.rest)?;
                if is_first {
                    self.first[axis] = key;
                }
                let reach = self.radius + distance(key, self.first[axis], shape.mantissa);
                (reach <= shape.reach).then_some(())?;
                compiler_barrier();
            }
        }
        Some(())
    }
}

#[inline(always)]
fn distance(a: u64, b: u64, mantissa: u32) -> u64 {
    opaque(afsp_distance(a, b, mantissa.into()))
}

/// Between two floats' keys, as [`fixed`] gives it, or more than any reach. It is a global function
/// so that the verifier checks it only once.
#[allow(unsafe_code, reason = "the BPF layer: only a function with a name is global")]
#[cfg_attr(target_arch = "bpf", unsafe(no_mangle), inline(never))]
extern "C" fn afsp_distance(a: u64, b: u64, mantissa: u64) -> u64 {
    // The payload of a `None` would be a register that the verifier knows to be unset.
    let value = |key, far: i64| opaque(fixed(key, mantissa).unwrap_or(far).cast_unsigned());
    value(a, 1 << 59).cast_signed().abs_diff(value(b, -1 << 59).cast_signed())
}
