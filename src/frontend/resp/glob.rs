//! Redis's patterns: `*`, `?`, sets such as `[a-c]` and `[^a]`, and `\` before any of these.
//!
//! Libraries for globs treat `/` and `{}` specially or need UTF-8, and keys hold all of those.

/// It takes at most as many steps as the product of the two lengths.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // What follows the last star, and the text that this was last tried on.
    let mut retry = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, retry) = (rest, Some((rest, text)));
            continue;
        }
        let Some((&byte, rest_of_text)) = text.split_first() else { return pattern.is_empty() };
        (pattern, text) = match (after_byte(pattern, byte), retry) {
            (Some(rest), _) => (rest, rest_of_text),
            (None, Some((after_star, [_, shorter @ ..]))) => *retry.insert((after_star, shorter)),
            (None, _) => return false,
        };
    }
}

/// The rest of the pattern, if its first element matches this byte.
fn after_byte(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', set @ ..] => Some(scan_set(set, byte)).filter(|(has, _)| !has).map(|(_, rest)| rest),
        [b'[', set @ ..] => Some(scan_set(set, byte)).filter(|(has, _)| *has).map(|(_, rest)| rest),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

/// Whether the set has the byte, and what follows the set.
fn scan_set(mut set: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut has = false;
    loop {
        let (is_this, rest) = match set {
            [] => return (has, set),
            [b']', rest @ ..] => return (has, rest),
            [b'\\', literal, rest @ ..] => (*literal == byte, rest),
            [from, b'-', to, rest @ ..] => ((from.min(to)..=from.max(to)).contains(&&byte), rest),
            [literal, rest @ ..] => (*literal == byte, rest),
        };
        (has, set) = (has || is_this, rest);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn patterns_match_as_in_redis() {
        let cases = [
            ("*", "", true),
            ("h?llo", "hello", true),
            ("h*llo", "hllo", true),
            ("h*l*o", "hello world", false),
            ("*a*b", "xaxbab", true),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hallo", true),
            ("h[c-a]llo", "hbllo", true),
            ("{u}/\\*", "{u}/*", true),
            ("a\\*", "ab", false),
            ("[a", "a", true),
            ("a?", "a", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(super::matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
    }
}
