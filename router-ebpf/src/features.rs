//! The features that the config uses. The daemon sets these, and the verifier removes the code for
//! the rest.

use aya_ebpf::Global;

#[unsafe(no_mangle)]
static USES_IPV6: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static USES_GATEWAYS: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static USES_ADDRESSES: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static FOLLOWED_PORTS: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static USES_REMEMBER: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static USES_INHERITANCE: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static LAST_CHANNEL: Global<u64> = Global::new(0);

#[inline(always)]
pub fn has_one_channel() -> bool {
    LAST_CHANNEL.load() == 0
}

#[inline(always)]
pub fn uses_ipv6() -> bool {
    USES_IPV6.load() != 0
}

#[inline(always)]
pub fn uses_gateways() -> bool {
    USES_GATEWAYS.load() != 0
}

/// Whether any interface has `addresses`.
#[inline(always)]
pub fn uses_addresses() -> bool {
    USES_ADDRESSES.load() != 0
}

#[inline(always)]
pub fn uses_remember() -> bool {
    USES_REMEMBER.load() != 0
}

#[inline(always)]
pub fn uses_inheritance() -> bool {
    USES_INHERITANCE.load() != 0
}

/// The ports on which any channel is followed.
#[inline(always)]
pub fn followed_ports() -> u64 {
    FOLLOWED_PORTS.load()
}
