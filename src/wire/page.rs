//! The pages of a listing.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::Invalid;
use crate::resource::Name;
use crate::sketch::GroupPage;

const DEFAULT_SIZE: usize = 100;
const MAX_SIZE: usize = 1000;

pub fn size(asked: i32) -> Result<usize, Invalid> {
    unsigned(asked).map(|size| if size == 0 { DEFAULT_SIZE } else { size.min(MAX_SIZE) })
}

fn unsigned(size: i32) -> Result<usize, Invalid> {
    size.try_into().map_err(|_| Invalid::new("page_size", "it must not be negative"))
}

/// The last name of a page, with a checksum so that a mangled token is an error and not a wrong page.
pub fn token_of(last: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode([&crc32fast::hash(last).to_le_bytes(), last].concat())
}

#[cfg(feature = "server")]
pub fn token(last: &Name) -> String {
    token_of(last.as_str().as_bytes())
}

/// `None` for the first page.
fn read<T>(text: &str, parse: impl FnOnce(&[u8]) -> Option<T>) -> Result<Option<T>, Invalid> {
    let bytes = URL_SAFE_NO_PAD.decode(text).unwrap_or_default();
    match bytes.get(4..).filter(|last| token_of(last) == text).and_then(parse) {
        None if !text.is_empty() => Err(Invalid::new("page_token", "it is not one that this listing gave")),
        last => Ok(last),
    }
}

#[cfg(feature = "server")]
pub fn read_token(text: &str, is_listed: impl Fn(&Name) -> bool) -> Result<Option<Name>, Invalid> {
    read(text, |name| Name::from_stored(str::from_utf8(name).ok()?).ok().filter(is_listed))
}

pub fn of_groups(size: i32, token: &str) -> Result<GroupPage, Invalid> {
    Ok(GroupPage { after: read(token, |name| Some(name.into()))?, size: unsigned(size)? })
}

/// For a listing of this tenant's sketches.
#[cfg(feature = "server")]
pub fn read_sketch_token(text: &str, tenant: &Name) -> Result<Option<Name>, Invalid> {
    read_token(text, |name| name.tenant() == tenant.tenant() && name.is_sketch())
}
