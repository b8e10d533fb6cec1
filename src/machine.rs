//! What the machine, its cgroups and its resource limits allow this process.

use bytesize::ByteSize;
use rustix::process::{Resource, getrlimit};
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The memory of the machine, or less if this process's cgroup or one above it has a limit.
pub fn memory() -> u64 {
    const IF_UNKNOWN: u64 = 4 << 30;
    measure().map_or(IF_UNKNOWN, |measured| measured.limit)
}

/// glibc gives threads up to eight arenas for each core, and what is freed in one stays resident there. On a small
/// server that could pass the stated bound on memory, so it gets fewer arenas. It must be called before threads start.
pub fn tune_allocator(max_memory: u64, largest_message: usize) {
    const MEMORY_PER_ARENA: u64 = 256 << 20;
    let arenas = (2 + max_memory / MEMORY_PER_ARENA).min(8 * cores() as u64);
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        set_max_arenas(arenas as i32);
    }
    // glibc returns large freed buffers to the system, and the page faults on reuse are an eighth of a Redis pipeline's cost.
    // Freeing one buffer of the largest message's size raises its mmap and trim thresholds, so that it keeps such buffers.
    drop(std::hint::black_box(Vec::<u8>::with_capacity(largest_message)));
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
fn set_max_arenas(arenas: i32) {
    const M_ARENA_MAX: i32 = -8;
    // SAFETY: this is glibc's signature, and the function takes any values.
    unsafe extern "C" {
        safe fn mallopt(parameter: i32, value: i32) -> i32;
    }
    mallopt(M_ARENA_MAX, arenas);
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn set_max_arenas(_: i32) {}

/// How much more this process can allocate before an allocation fails or the kernel kills it.
fn free_memory() -> Option<u64> {
    let Measured { limit, available, resident, mapped } = measure()?;
    let within = |resource, used| getrlimit(resource).current.unwrap_or(u64::MAX).saturating_sub(used);
    let rooms = [
        limit.saturating_sub(resident),
        available,
        within(Resource::As, mapped),
        within(Resource::Data, resident),
    ];
    rooms.into_iter().min()
}

/// Stops a command that gathers a stream with an error, before a failed allocation would abort it.
#[derive(Default)]
pub struct Headroom {
    /// The need for which memory was last found to be free.
    granted: u64,
}

impl Headroom {
    /// `needed` is what the command would still allocate if its input ended now, with room for its vectors to double.
    /// Measuring takes a while, so it is done only when the need has grown by an eighth.
    pub fn check(&mut self, needed: u64) -> Result<(), String> {
        const BUFFER_BYTES: u64 = 16 << 20;
        if needed <= self.granted {
            return Ok(());
        }
        self.granted = (needed + needed / 8).max(1 << 20);
        let wanted = self.granted + BUFFER_BYTES;
        match free_memory().filter(|&free| free < wanted) {
            Some(free) => Err(format!(
                "needs more memory than there is: {} more, and {} is free; give fewer keys, or more memory",
                ByteSize(wanted),
                ByteSize(free)
            )),
            None => Ok(()),
        }
    }
}

struct Measured {
    limit: u64,
    /// What the machine has free, or could free.
    available: u64,
    resident: u64,
    /// The size of this process's address space.
    mapped: u64,
}

fn measure() -> Option<Measured> {
    let (mut system, id) = (System::new().ok()?, sysinfo::get_current_pid().ok()?);
    system.refresh_memory();
    system.refresh_processes_specifics(
        ProcessesToUpdate::Some(&[id]),
        false,
        ProcessRefreshKind::nothing().with_memory(),
    );
    let process = system.process(id)?;
    // A container may show its limit at the root of the cgroup tree, and hide the process's path.
    let cgroup = process.cgroup_limits().or_else(|| system.cgroup_limits());
    Some(Measured {
        limit: cgroup.map_or(system.total_memory(), |limits| limits.total_memory),
        available: system.available_memory(),
        resident: process.memory(),
        mapped: process.virtual_memory(),
    })
}
