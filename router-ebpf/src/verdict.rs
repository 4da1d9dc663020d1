//! The result of the XDP and TC paths.

/// The action for the original frame.
pub enum Verdict {
    /// It goes on, unchanged, to the next program and the kernel's own stack.
    Pass,
    Drop,
    Redirect,
}
