use std::process::ExitCode;
use std::ptr::null_mut;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Makes jemalloc give freed pages back promptly, even when the node is idle. By default it keeps them until
/// later allocations, so resident memory would stay above `--max-memory` after large values went.
///
/// There is one arena for all threads. With one for each, the gaps that eviction leaves in one could not be filled from
/// another, which cost a full node a quarter of its limit.
// SAFETY: jemalloc reads this symbol as a pointer to a NUL-terminated string, and nothing else defines it.
#[allow(unsafe_code)]
#[unsafe(export_name = "_rjem_malloc_conf")]
#[cfg(target_os = "linux")]
static ALLOCATOR_OPTIONS: &[u8; 77] = b"background_thread:true,max_background_threads:1,dirty_decay_ms:250,narenas:1\0";

/// Gives every page that jemalloc has freed back to the system at once.
fn release_freed_pages() {
    // The arena 4096 stands for all of them.
    let name = c"arena.4096.purge";
    // SAFETY: The name ends in a NUL, and this control neither reads nor writes a value.
    #[allow(unsafe_code)]
    unsafe {
        tikv_jemalloc_sys::mallctl(name.as_ptr(), null_mut(), null_mut(), null_mut(), 0);
    }
}

fn main() -> ExitCode {
    ringcache_node::main(release_freed_pages)
}
