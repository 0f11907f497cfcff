/// Under glibc's allocator, sled's short-lived pages fragment the heap to twice its content.
#[cfg(feature = "jemalloc")]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    metafresh::cli::main()
}
