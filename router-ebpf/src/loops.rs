//! Loops by `bpf_loop`, whose body the verifier checks once. It checks every iteration of a plain
//! loop.

use core::ffi::{c_long, c_void};
use core::ops::ControlFlow;

use aya_ebpf::helpers::generated::bpf_loop;
use router_common::{MAX_PORTS, lowest_bit};

/// Calls `body` with the numbers below `times`, until it breaks.
#[inline(always)]
pub fn repeat<F: FnMut(u32) -> ControlFlow<()>>(times: u32, mut body: F) {
    extern "C" fn callback<F: FnMut(u32) -> ControlFlow<()>>(number: u64, body: &mut F) -> c_long {
        body(number as u32).is_break().into()
    }
    // SAFETY: `callback` takes the closure that it is given here.
    unsafe { bpf_loop(times, callback::<F> as *mut c_void, (&raw mut body).cast(), 0) };
}

/// Calls `body` with each member of a set of ports, which is not empty.
#[inline(always)]
pub fn for_each_port(mut ports: u64, mut body: impl FnMut(usize)) {
    repeat(MAX_PORTS as u32, move |_| {
        body(lowest_bit(ports));
        ports &= ports.wrapping_sub(1);
        if ports == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
}
