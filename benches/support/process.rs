//! What Linux says about a process.
#![allow(dead_code)]

use rustix::process::Pid;

fn read(pid: Pid, file: &str) -> String {
    std::fs::read_to_string(format!("/proc/{}/{file}", pid.as_raw_nonzero()))
        .expect("the benchmarks need Linux")
}

/// User and system time of all its threads.
pub fn cpu_seconds(pid: Pid) -> f64 {
    let stat = read(pid, "stat");
    let after_name = stat.rsplit_once(") ").unwrap().1.split(' ');
    let ticks: u64 = after_name.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum();
    ticks as f64 / rustix::param::clock_ticks_per_second() as f64
}

fn mib(pid: Pid, label: &str) -> Option<f64> {
    let status = read(pid, "status");
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix(label)?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    Some(kib? / 1024.0)
}

pub fn resident_mib(pid: Pid) -> f64 {
    mib(pid, "VmRSS:").unwrap()
}

/// The most resident memory that it has had.
pub fn peak_mib(pid: Pid) -> f64 {
    peak_mib_if_running(pid).unwrap()
}

/// `None` for a child that has ended, and has not been waited for.
pub fn peak_mib_if_running(pid: Pid) -> Option<f64> {
    mib(pid, "VmHWM:")
}

pub fn reset_peak(pid: Pid) {
    std::fs::write(format!("/proc/{}/clear_refs", pid.as_raw_nonzero()), "5").unwrap();
}
