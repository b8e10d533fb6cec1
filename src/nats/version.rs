//! The versions of NATS that oftener refuses.

use std::io;

use super::incurable;

type Version = [u32; 3];

/// Each range of versions, without its end, and what is wrong with it.
const REFUSED: [(Version, Version, &str); 3] = [
    ([0, 0, 0], [2, 11, 0], "lacks features that oftener needs"),
    // nats-server's pull request 7065.
    ([2, 11, 0], [2, 11, 7], "can skip a compare-and-set, so that a revoked token comes back"),
    // Its pull request 7458.
    ([2, 12, 0], [2, 12, 2], "deadlocks on oftener's reads"),
];

pub fn check(server: &str, version: &str) -> io::Result<()> {
    let fault = match parse(version) {
        Some((number, is_preview)) => {
            // A preview of the version that mends a fault may still have it.
            let has_it = |from, to| (from..to).contains(&number) || (is_preview && number == to);
            REFUSED.iter().find(|&&(from, to, _)| has_it(from, to)).map(|&(.., fault)| fault)
        }
        None => Some("is unknown"),
    };
    fault.map_or(Ok(()), |fault| {
        Err(incurable(format!(
            "the NATS server {} runs version {}, which {fault}; use 2.11.7 or later, but not 2.12.0 or 2.12.1",
            server.escape_default(),
            version.escape_default()
        )))
    })
}

/// The numbers, and whether a suffix such as `-RC.1` follows them.
fn parse(version: &str) -> Option<(Version, bool)> {
    let release = version.trim_start_matches('v').split('+').next()?;
    let mut numbers = release.split('-').next()?.split('.').map(|number| number.parse().ok());
    Some(([numbers.next()??, numbers.next()??, numbers.next()??], release.contains('-')))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_faulty_versions_are_refused() {
        for version in
            ["2.10.29", "2.11.0", "2.11.6", "2.11.7-RC.1", "2.12.0-preview.2", "2.12.0", "2.12.1", "x"]
        {
            assert!(check("n0", version).unwrap_err().to_string().contains(version));
        }
        for version in ["2.11.7", "2.11.10", "2.11.8-RC.1", "2.12.2", "v2.12.2+build", "2.15.1", "3.0.0"] {
            check("n0", version).unwrap();
        }
    }
}
