//! How any Redis key is spelt as a sketch's name.
//!
//! A byte that a name cannot hold becomes `%XX`, so `{user}:1` is `%7Buser%7D:1`. The empty key is `%`. Each key has
//! one spelling, and no other name with a `%` is valid.

use std::borrow::Cow;

pub const MAX_REDIS_KEY_BYTES: usize = 512;
pub(super) const ESCAPE: &str = "%";

pub(super) fn is_plain(byte: u8, is_first: bool) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || (!is_first && matches!(byte, b'-' | b'.' | b':'))
}

pub(super) fn spell(key: &[u8]) -> Cow<'_, str> {
    let bytes = || key.iter().enumerate().map(|(index, &byte)| (byte, is_plain(byte, index == 0)));
    match str::from_utf8(key) {
        Ok("") => ESCAPE.into(),
        Ok(text) if bytes().all(|(_, is_plain)| is_plain) => text.into(),
        _ => {
            let hex = |digit: u8| char::from(b"0123456789ABCDEF"[usize::from(digit)]);
            let mut name = String::with_capacity(3 * key.len());
            for (byte, is_plain) in bytes() {
                match is_plain {
                    true => name.push(byte.into()),
                    false => name.extend(['%', hex(byte >> 4), hex(byte & 15)]),
                }
            }
            name.into()
        }
    }
}

/// The key that a valid name spells.
pub fn redis_key_of(name: &str) -> Vec<u8> {
    let mut parts = name.split(ESCAPE);
    let mut key = Vec::from(parts.next().unwrap_or_default());
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(2)) {
        key.extend(u8::from_str_radix(digits, 16));
        key.extend(rest.bytes());
    }
    key
}

pub(super) fn is_spelt_key(name: &str) -> bool {
    let key = redis_key_of(name);
    key.len() <= MAX_REDIS_KEY_BYTES && spell(&key) == name
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_key_has_only_one_spelling() {
        assert_eq!([spell(b"{user}:1"), spell(b"-a-"), spell(b"")], ["%7Buser%7D:1", "%2Da-", "%"]);
        for name in ["%7buser", "%61", "a%", "%%", "%2", "%+5", "a b", "-%20", "%é", ""] {
            assert!(!is_spelt_key(name), "{name}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn every_key_comes_back(key in prop::collection::vec(prop_oneof![any::<u8>(), Just(b'%'), Just(b'2')], 0..12)) {
            prop_assert!(is_spelt_key(&spell(&key)));
            prop_assert_eq!(redis_key_of(&spell(&key)), key);
        }
    }
}
