//! The numbers of a router's ports and channels, as user space holds them.

use core::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, BitXor, Not, Sub};

/// A channel's index in its router's config.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ChannelId(pub usize);

impl ChannelId {
    /// All of them in order, to be zipped with a list of channels.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..).map(Self)
    }
}

/// A node's number for one of its interfaces. A router's are below [`crate::MAX_PORTS`].
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Port(pub u8);

impl Port {
    /// All of them in order, to be zipped with a list of interfaces.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..=u8::MAX).map(Self)
    }

    /// Its index in such a list.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A set of a router's ports. Bit n is port n, as in the maps.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct PortSet(pub u64);

impl PortSet {
    /// No port.
    pub const EMPTY: Self = Self(0);
    /// Every port.
    pub const ALL: Self = Self(u64::MAX);

    /// Whether it has that port.
    pub fn contains(self, port: Port) -> bool {
        !(self & port).is_empty()
    }

    /// Whether it has no port.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The number of its ports.
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Its ports, the lowest first.
    pub fn iter(self) -> impl Iterator<Item = Port> {
        crate::set_bits(self.0).map(|bit| Port(bit as u8))
    }
}

impl From<Port> for PortSet {
    fn from(Port(port): Port) -> Self {
        Self(1 << (port % 64))
    }
}

impl<T: Into<Self>> FromIterator<T> for PortSet {
    fn from_iter<I: IntoIterator<Item = T>>(ports: I) -> Self {
        ports.into_iter().fold(Self::EMPTY, BitOr::bitor)
    }
}

impl Not for PortSet {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}

/// The right-hand side of each is a set or one port.
macro_rules! operators {
    ($($name:ident $method:ident($a:ident, $b:ident) $bits:expr;)*) => {$(
        impl<T: Into<Self>> $name<T> for PortSet {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                let ($a, $b) = (self.0, other.into().0);
                Self($bits)
            }
        }
    )*};
}

operators! {
    BitAnd bitand(a, b) a & b;
    BitOr bitor(a, b) a | b;
    BitXor bitxor(a, b) a ^ b;
    Sub sub(a, b) a & !b;
}

impl<T: Into<Self>> BitAndAssign<T> for PortSet {
    fn bitand_assign(&mut self, other: T) {
        *self = *self & other;
    }
}

impl<T: Into<Self>> BitOrAssign<T> for PortSet {
    fn bitor_assign(&mut self, other: T) {
        *self = *self | other;
    }
}
