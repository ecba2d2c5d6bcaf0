//! The size of a slow unit test, which depends on the tier that runs it.

/// Returns `full` under `scripts/test --long`, and `usual` otherwise.
pub fn pick<T>(usual: T, full: T) -> T {
    if std::env::var_os("GT_TEST_LONG").is_some() { full } else { usual }
}
