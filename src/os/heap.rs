//! Making glibc's allocator give freed memory back to the system. Other allocators need no help.
//!
//! This module has unsafe code: two calls that take no pointer and have no safe wrapper.

#![allow(unsafe_code)]

/// Makes all threads share one malloc arena. Call it before the first thread starts. Each thread would otherwise keep
/// its own peak allocation, about 0.7 MB, for ever.
pub fn use_one_arena() {
    // SAFETY: `mallopt` only sets a number in the allocator, under the allocator's lock.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1);
    }
}

/// Returns the heap's unused pages to the operating system.
pub fn return_free_pages() {
    // SAFETY: `malloc_trim` touches only free blocks, under the allocator's lock.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
