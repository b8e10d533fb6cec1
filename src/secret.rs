//! Reading small files that hold secrets or settings, whose contents no error quotes; and what TLS is built on.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};

const MAX_BYTES: u64 = 1 << 20;

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds minutes sooner than aws-lc")]
pub fn cryptography() -> CryptoProvider {
    ring::default_provider()
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let reading = std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    reading.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "{} is larger than the limit of 1 MiB", path.display());
    Ok(bytes)
}

/// UTF-8, or what a byte-order mark says, as Windows saves it.
pub fn text(bytes: &[u8]) -> Result<String> {
    let (text, _, has_errors) = encoding_rs::UTF_8.decode(bytes);
    ensure!(!has_errors && !text.contains('\0'), "it is not UTF-8 text");
    Ok(text.into())
}

/// One on each line that is neither empty nor a comment. There is at least one.
pub fn tokens(bytes: &[u8]) -> Result<Vec<String>> {
    let text = text(bytes)?;
    let lines =
        text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let tokens: Vec<_> = lines.map(String::from).collect();
    ensure!(!tokens.is_empty(), "it holds no token");
    let is_plain = |token: &String| token.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(tokens.iter().all(is_plain), "a token must be printable ASCII without spaces, alone on its line");
    Ok(tokens)
}
