//! Records that take dimensions from an earlier record. `docs/guide/inherit.md` describes it.
//!
//! A [`Pass`] goes over a datagram before it is classified. It stores what providers state in the
//! [table](table), and notes what other records inherit for the search to use. Afterwards it stores
//! where the datagram has gone.

pub mod shape;
pub mod table;

use bytemuck::{Pod, Zeroable};

use self::shape::ShapeWalk;
use self::table::{Entry, Table};
use crate::field::{Field, Payload};
use crate::format::Format;
use crate::walk::{RecordRef, Walk, WalkStep};
use crate::{
    MAX_DIMENSIONS, MAX_LAYOUTS, MAX_PORTS, MAX_RECORDS, Word, compiler_barrier, lowest_bit, mix,
    opaque,
};

/// Dimensions in the key by which a record finds its provider.
pub const MAX_KEY: usize = 5;
/// Dimensions that one provider gives.
pub const MAX_VALUES: usize = 8;
/// Calls of [`Pass::step`] for one datagram.
pub const MAX_STEPS: u32 = 4096;

/// The part that the records of one layout play. All zeros is none.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Role {
    /// The constants of this type, combined.
    pub flags: u16,
    /// The number of its `[[inheritance]]`.
    pub series: u16,
    /// A bit for each of `dimensions` that the layout states.
    pub stated: u16,
    /// A bit for each that it does not.
    pub lacking: u16,
    /// The nanoseconds for which a provider's values hold.
    pub timeout: u64,
    /// What is inherited.
    pub dimensions: [u8; MAX_VALUES],
    /// The fields of the key, and then ones that do not exist.
    pub key: [Field; MAX_KEY],
    /// The field of each of `dimensions`, in a provider.
    pub values: [Field; MAX_VALUES],
}

impl Role {
    /// Its values are stored.
    pub const PROVIDES: u16 = 1;
    /// It takes those that it lacks.
    pub const INHERITS: u16 = 2;
    /// Whoever gets it gets the providers that follow.
    pub const NEEDS_PROVIDER: u16 = 4;
    /// Its position is that of its [shape](shape::Shape).
    pub const HAS_SHAPE: u16 = 8;
}

/// What the daemon knows of a channel's ports.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Ports {
    /// Those that get the next provider after one that they wanted.
    pub departures: Word,
    /// By port.
    pub upstream: [Upstream; MAX_PORTS],
}

/// What lies behind a port. An entry holds only while both words are as they were.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Upstream {
    /// One of the constants of this type, or else a number that the routers there have stated.
    pub routers: Word,
    /// Goes up whenever a provider may have been missed.
    pub gaps: Word,
}

impl Upstream {
    /// Every provider arrives.
    pub const NO_ROUTER: u64 = 0;
    /// A router may hold a provider back without a word.
    pub const UNCERTAIN: u64 = 1;
}

/// What [`Pass::step`] asks for next.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[repr(u32)]
pub enum Next {
    /// Nothing: the datagram has been read.
    End = 0,
    /// Another step.
    Step,
    /// [`Pass::consult`], and then another step.
    Consult,
    /// [`Pass::read_part`] until that gives `None`, and then another step.
    Parts,
}

/// What is known of one record.
#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C)]
struct Note {
    tag: u64,
    /// The ports that get it for the sake of the records that inherit from it.
    needing: u64,
    layout: u32,
    way: u32,
    /// A bit for each of `values` that the record states, and for each that it has taken.
    stated: u32,
    taken: u32,
    values: [u64; MAX_VALUES],
}

/// A pass over a datagram, in progress.
#[derive(Debug, Zeroable)]
#[repr(C)]
pub struct Pass {
    /// A bit for each record that has a note.
    noted: u64,
    now: u64,
    /// Keeps the keys of other channels and ports apart.
    salt: u64,
    routers: u64,
    gaps: u64,
    departures: u64,
    /// The ports that get the datagram whether their filters pass it or not.
    extra: u64,
    wanted: u64,
    candidates: u64,
    walk: Walk,
    /// Whether the datagram has been read to its end.
    is_whole: u64,
    shape: ShapeWalk,
    notes: [Note; MAX_RECORDS as usize],
}

impl Pass {
    /// Starts on a datagram that has arrived on a channel's port.
    #[inline(always)]
    pub fn start(&mut self, ports: &Ports, [channel, port]: [u32; 2], now: u64) {
        let Upstream { routers, gaps } = &ports.upstream[opaque(port.into()) as usize % MAX_PORTS];
        (self.routers, self.gaps, self.now) = (routers.get(), gaps.get(), now);
        (self.salt, self.departures) = (salt(channel, port), ports.departures.get());
        (self.noted, self.walk) = (0, Walk::default());
        // Several plain zeros in a row would be a call of `memset`.
        (self.extra, self.is_whole) = (opaque(0), opaque(0));
    }

    /// Reads one record.
    #[inline(always)]
    pub fn step<P: Payload + ?Sized>(&mut self, format: &Format, payload: &P) -> Next {
        match self.walk.step(format, payload) {
            WalkStep::Record(record) => self.read(format, payload, record).unwrap_or(Next::Step),
            WalkStep::Skipped => Next::Step,
            WalkStep::End => {
                self.is_whole = 1;
                Next::End
            }
            WalkStep::TooMany | WalkStep::WrongLength => Next::End,
        }
    }

    /// Ends the reading if no record is left, which saves a step.
    #[inline(always)]
    pub fn is_over<P: Payload + ?Sized>(&mut self, payload: &P) -> bool {
        self.is_whole = self.walk.is_over(payload).into();
        self.is_whole != 0
    }

    #[inline(always)]
    fn read<P: Payload + ?Sized>(
        &mut self,
        format: &Format,
        payload: &P,
        RecordRef { extent, layout }: RecordRef,
    ) -> Option<Next> {
        let (role, note) =
            (&format.roles[layout % MAX_LAYOUTS], &mut self.notes[self.walk.index()]);
        (role.flags != 0).then_some(())?;
        (note.layout, note.stated, note.taken) = (layout as u32, 0, 0);
        if role.flags & Role::HAS_SHAPE != 0 {
            return self.shape.start(&format.shape, payload, extent).map(|()| Next::Parts);
        }
        note.tag = mix(self.salt, role.series.into());
        for field in &role.key {
            if !field.exists() {
                break;
            }
            note.tag = mix(note.tag, field.key(payload, extent)?);
            compiler_barrier();
        }
        for n in 0..MAX_VALUES {
            if role.flags & Role::PROVIDES == 0 {
                break;
            }
            if let Some(key) = role.values[n].key(payload, extent) {
                (note.values[n], note.stated) = (key, note.stated | 1 << n);
            }
            compiler_barrier();
        }
        Some(Next::Consult)
    }

    /// Reads one part of the current record's shape.
    #[inline(always)]
    pub fn read_part<P: Payload + ?Sized>(&mut self, format: &Format, payload: &P) -> Option<()> {
        let Some(position) = self.shape.step(&format.shape, payload)? else { return Some(()) };
        let note = &mut self.notes[self.walk.index()];
        [note.values[0], note.values[1], note.values[2]] = position;
        (note.taken, self.noted) = (0b111, self.noted | 1 << self.walk.index());
        None
    }

    /// Takes the current record's values from the table, or stores them there.
    #[inline(always)]
    pub fn consult(&mut self, format: &Format, table: &impl Table) -> Option<()> {
        let (note, now) = (&mut self.notes[self.walk.index()], self.now);
        let role = &format.roles[opaque(note.layout.into()) as usize % MAX_LAYOUTS];
        self.noted |= 1 << self.walk.index();
        let bucket = table.bucket(table::home(note.tag))?;
        let is_stored = role.flags & (Role::PROVIDES | Role::NEEDS_PROVIDER) != 0;
        note.way = match bucket.find(note.tag) {
            None if is_stored => bucket.claim(note.tag),
            way => way?,
        };
        compiler_barrier();
        let (entry, seed) = (bucket.entry(note.way), seed(note.tag, self.routers, self.gaps));
        let is_recent = entry.is_within(role.timeout, now);
        if role.lacking != 0 && is_recent && self.routers != Upstream::UNCERTAIN {
            note.taken = entry.load(seed, role.lacking.into(), &mut note.values);
        }
        compiler_barrier();
        if role.flags & Role::PROVIDES != 0 {
            note.needing = entry.needing(now);
            let departed = if is_recent { entry.wanted.get() & self.departures } else { 0 };
            self.extra |= note.needing | departed;
            entry.store(seed, note.stated | note.taken, &note.values, now);
        }
        Some(())
    }

    /// Adds what the record `index` has taken to its `keys`, of which `present` has a bit for each.
    #[inline(always)]
    pub fn supply(
        &self,
        format: &Format,
        index: usize,
        keys: &mut [u64; MAX_DIMENSIONS],
        present: &mut u64,
    ) {
        let note = &self.notes[index];
        let role = &format.roles[opaque(note.layout.into()) as usize % MAX_LAYOUTS];
        if self.noted >> index & 1 == 0 || role.flags & (Role::INHERITS | Role::HAS_SHAPE) == 0 {
            return;
        }
        for n in 0..MAX_VALUES {
            if note.taken >> n & 1 != 0 {
                let dimension = opaque(role.dimensions[n].into()) as usize % MAX_DIMENSIONS;
                (keys[dimension], *present) = (note.values[n], *present | 1 << dimension);
            }
            compiler_barrier();
        }
    }

    /// Gives the ports that get the datagram, of `candidates`, if the filters of `wanted` pass it.
    #[inline(always)]
    pub fn decide(&mut self, wanted: u64, candidates: u64) -> u64 {
        (self.wanted, self.candidates) = (wanted, candidates);
        wanted | self.extra & candidates
    }

    /// Whether that was more than `wanted`.
    #[inline(always)]
    pub fn has_added_ports(&self) -> bool {
        self.extra & self.candidates & !self.wanted != 0
    }

    /// Voids what is known of a port's providers, if the datagram may have hidden one.
    #[inline(always)]
    pub fn note_gap(&self, ports: &Ports, port: u32) {
        if self.is_whole == 0 {
            ports.upstream[opaque(port.into()) as usize % MAX_PORTS].gaps.set(self.gaps + 1);
        }
    }

    /// Whether [`Self::commit`] has more to do.
    #[inline(always)]
    pub fn has_notes(&self) -> bool {
        self.noted != 0
    }

    /// Stores where one more of the records has gone. If it is one that only inherits, this gives
    /// whether it has found its provider.
    #[inline(always)]
    pub fn commit(&mut self, format: &Format, table: &impl Table) -> Option<bool> {
        let note = &self.notes[lowest_bit(self.noted)];
        self.noted &= self.noted.wrapping_sub(1);
        let flags = format.roles[opaque(note.layout.into()) as usize % MAX_LAYOUTS].flags;
        if flags & Role::PROVIDES != 0 {
            let wanted = self.wanted | note.needing & self.candidates;
            let entry = entry_of(note, table)?;
            entry.wanted.set(wanted);
            // The router upstream sends the next provider only if this one was wanted here.
            if wanted == 0 && self.routers != Upstream::NO_ROUTER {
                entry.void();
            }
            return None;
        }
        if flags & Role::NEEDS_PROVIDER != 0 {
            entry_of(note, table)?.note_inheritor(self.wanted, note.taken != 0, self.now);
        }
        Some(note.taken != 0)
    }

    /// Does all the reading of a datagram, as the kernel does.
    pub fn run(&mut self, format: &Format, payload: &[u8], table: &impl Table) {
        for _ in 0..MAX_STEPS {
            match self.step(format, payload) {
                Next::End => break,
                Next::Step => {}
                Next::Consult => _ = self.consult(format, table),
                Next::Parts => while self.read_part(format, payload).is_some() {},
            }
        }
    }
}

/// Another CPU may have given the entry to another key.
#[inline(always)]
fn entry_of<'a>(note: &Note, table: &'a impl Table) -> Option<&'a Entry> {
    let bucket = table.bucket(table::home(note.tag))?;
    bucket.holds(note.way, note.tag).then(|| bucket.entry(note.way))
}

#[inline(always)]
fn salt(channel: u32, port: u32) -> u64 {
    mix(u64::MAX, u64::from(channel) << 32 | u64::from(port))
}

#[inline(always)]
fn seed(tag: u64, routers: u64, gaps: u64) -> u64 {
    mix(mix(tag, routers), gaps)
}

/// What a record of `role` would inherit now, by the keys of its [`Role::key`]. It changes nothing.
pub fn peek(
    (role, key): (&Role, &[u64]),
    (ports, [channel, port]): (&Ports, [u32; 2]),
    table: &impl Table,
    now: u64,
) -> impl Iterator<Item = (u8, u64)> {
    let tag =
        key.iter().fold(mix(salt(channel, port), role.series.into()), |tag, &it| mix(tag, it));
    let (Upstream { routers, gaps }, mut values) =
        (&ports.upstream[port as usize], [0; MAX_VALUES]);
    let entry = table.bucket(table::home(tag)).and_then(|it| Some(it.entry(it.find(tag)?)));
    let entry = entry.filter(|it| it.is_within(role.timeout, now));
    let taken = entry.filter(|_| routers.get() != Upstream::UNCERTAIN).map_or(0, |entry| {
        entry.load(seed(tag, routers.get(), gaps.get()), role.lacking.into(), &mut values)
    });
    let dimensions = role.dimensions;
    crate::set_bits(taken.into()).map(move |n| (dimensions[n], values[n]))
}
