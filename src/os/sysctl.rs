//! Reading the kernel's named values on macOS.

use sysctl::{Ctl, Sysctl};

/// The value with this name, as text. Returns `None` if it cannot be read.
pub fn value(name: &str) -> Option<String> {
    Ctl::new(name).and_then(|ctl| ctl.value_string()).ok()
}
