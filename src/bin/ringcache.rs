use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Makes jemalloc give freed pages back promptly, even when the node is idle. By default it keeps them until
/// later allocations, so resident memory would stay above `--max-memory` after large values went.
// SAFETY: jemalloc reads this symbol as a pointer to a NUL-terminated string, and nothing else defines it.
#[allow(unsafe_code)]
#[unsafe(export_name = "_rjem_malloc_conf")]
#[cfg(target_os = "linux")]
static ALLOCATOR_OPTIONS: &[u8; 67] = b"background_thread:true,max_background_threads:1,dirty_decay_ms:250\0";

fn main() -> ExitCode {
    ringcache_node::main()
}
