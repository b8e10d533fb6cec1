//! The pages of a listing.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::Invalid;
use crate::resource::Name;

const DEFAULT_SIZE: usize = 100;
const MAX_SIZE: usize = 1000;

pub fn size(asked: i32) -> Result<usize, Invalid> {
    match usize::try_from(asked) {
        Ok(0) => Ok(DEFAULT_SIZE),
        Ok(size) => Ok(size.min(MAX_SIZE)),
        Err(_) => Err(Invalid::new("page_size", "it must not be negative")),
    }
}

/// The last name of a page, with a checksum so that a mangled token is an error and not a wrong page.
pub fn token(last: &Name) -> String {
    let name = last.as_str().as_bytes();
    URL_SAFE_NO_PAD.encode([&crc32fast::hash(name).to_le_bytes(), name].concat())
}

/// `None` for the first page.
pub fn read_token(text: &str, is_listed: impl Fn(&Name) -> bool) -> Result<Option<Name>, Invalid> {
    let bytes = URL_SAFE_NO_PAD.decode(text).unwrap_or_default();
    let name = bytes.get(4..).and_then(|name| Name::from_stored(str::from_utf8(name).ok()?).ok());
    match name.filter(|name| is_listed(name) && token(name) == text) {
        None if !text.is_empty() => Err(Invalid::new("page_token", "it is not one that this listing gave")),
        name => Ok(name),
    }
}

/// For a listing of this tenant's sketches.
pub fn read_sketch_token(text: &str, tenant: &Name) -> Result<Option<Name>, Invalid> {
    read_token(text, |name| name.tenant() == tenant.tenant() && name.is_sketch())
}
