//! The `grpc-timeout` header.

use std::time::Duration;

/// Up to eight digits and a unit, as in `1500m`.
pub fn of(headers: &http::HeaderMap) -> Option<Duration> {
    let value = headers.get("grpc-timeout")?;
    let (unit, digits) = value.as_bytes().split_last().filter(|(_, digits)| digits.len() <= 8)?;
    let unit = match unit {
        b'H' => Duration::from_secs(3600),
        b'M' => Duration::from_secs(60),
        b'S' => Duration::from_secs(1),
        b'm' => Duration::from_millis(1),
        b'u' => Duration::from_micros(1),
        b'n' => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * str::from_utf8(digits).ok()?.parse().ok()?)
}
