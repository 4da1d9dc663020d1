//! The C interface of the client library. `include/afsp.h` is made from these sources, so their
//! comments speak to C programmers.
//!
//! # Safety
//!
//! Every pointer is NULL or valid for what its function does with it, and every string ends in a
//! NUL. A handle is not used once it has been freed.

#![allow(unsafe_code, reason = "the C layer")]
#![allow(non_camel_case_types, reason = "these are the names in C")]
#![allow(clippy::missing_safety_doc, reason = "all functions have the one contract above")]

// In the order of the header.
mod outcome;

mod member;

mod declarations;

mod sending;

mod events;

mod descriptor;

mod host;

mod frames;

mod arguments;
