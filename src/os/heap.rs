//! Keeping glibc's allocator from holding on to what was freed. Other allocators need no help.
//!
//! The only unsafe code in `gt`: two calls that take no pointer and have no safe wrapper.

#![allow(unsafe_code)]

/// Before the first thread starts. Each thread would otherwise keep its own peak, about 0.7 MB, for good.
pub fn share_among_threads() {
    // SAFETY: it sets a number in the allocator, under the allocator's lock.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1);
    }
}

pub fn return_free_pages() {
    // SAFETY: it touches only free blocks, under the allocator's lock.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
