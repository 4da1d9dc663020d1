//! Turning errors and panics into codes.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use afsp::Error;

/// Success.
pub const AFSP_OK: c_int = 0;
/// An argument is wrong, or does not suit what was declared before.
pub const AFSP_ERROR_INVALID: c_int = -1;
/// It would go past a limit.
pub const AFSP_ERROR_LIMIT: c_int = -2;
/// A router refused the subscriptions or publications.
pub const AFSP_ERROR_REFUSED: c_int = -3;
/// The time given has passed.
pub const AFSP_ERROR_TIMED_OUT: c_int = -4;
/// The member has left the channel.
pub const AFSP_ERROR_CLOSED: c_int = -5;
/// The operating system failed it.
pub const AFSP_ERROR_SYSTEM: c_int = -6;
/// A fault in the library. The member is fit only to be freed.
pub const AFSP_ERROR_INTERNAL: c_int = -7;

thread_local! {
    static LAST: RefCell<CString> = RefCell::default();
}

/// The cause of this thread's last failure, which is valid until its next. It is never NULL.
#[unsafe(no_mangle)]
pub extern "C" fn afsp_error() -> *const c_char {
    LAST.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

pub struct Failure {
    pub code: c_int,
    pub text: String,
}

pub fn invalid(text: impl ToString) -> Failure {
    Failure { code: AFSP_ERROR_INVALID, text: text.to_string() }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Invalid(_) => AFSP_ERROR_INVALID,
            Error::OverLimit(_) => AFSP_ERROR_LIMIT,
            Error::Refused(_) => AFSP_ERROR_REFUSED,
            Error::TimedOut(_) => AFSP_ERROR_TIMED_OUT,
            Error::Closed => AFSP_ERROR_CLOSED,
            Error::Io(_) => AFSP_ERROR_SYSTEM,
            _ => AFSP_ERROR_INTERNAL,
        };
        Self { code, text: error.to_string() }
    }
}

pub fn c_string(text: impl ToString) -> CString {
    CString::new(text.to_string().replace('\0', " ")).unwrap_or_default()
}

/// Runs the body of a function, so that no panic reaches C.
pub fn guard(body: impl FnOnce() -> Result<(), Failure>) -> c_int {
    let outcome = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let formatted = panic.downcast_ref::<String>().map(String::as_str);
        let cause = formatted.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
        Err(Failure { code: AFSP_ERROR_INTERNAL, text: format!("a fault in libafsp: {cause}") })
    });
    let Err(Failure { code, text }) = outcome else { return AFSP_OK };
    // A destructor may call in while the thread ends, when there is nowhere to keep the text.
    let _ = LAST.try_with(|last| last.replace(c_string(text)));
    code
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error() {
        assert_eq!(guard(|| panic!("out of {}", String::from("\0order"))), AFSP_ERROR_INTERNAL);
        assert_eq!(LAST.take(), c"a fault in libafsp: out of  order");
    }
}
