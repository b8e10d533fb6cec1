//! The names of tenants, sketches and models.

use std::fmt;
use std::sync::Arc;

use super::spelling::{self, MAX_REDIS_KEY_BYTES};

pub const MAX_TENANT_BYTES: usize = 63;
/// The limit on a model's name, and in release 0.1.0 on a sketch's.
const MAX_ID_BYTES: usize = 128;

/// Begins a model's id, and sorts after every character of a sketch's.
const MODEL_MARK: char = '~';

/// `tenant/sketch`, `tenant/~model`, or `tenant/` for the tenant itself, with each part valid. It is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

impl Name {
    pub fn new(tenant: &str, sketch: &str) -> Result<Self, String> {
        check_tenant(tenant)?;
        check_sketch(sketch)?;
        Ok(Self([tenant, sketch].join("/").into()))
    }

    pub fn of_model(tenant: &str, model: &str) -> Result<Self, String> {
        check_tenant(tenant)?;
        check_id("a model's name", model, MAX_ID_BYTES)?;
        Ok(Self(format!("{tenant}/{MODEL_MARK}{model}").into()))
    }

    pub fn of_tenant(tenant: &str) -> Result<Self, String> {
        check_tenant(tenant).map(|()| Self(format!("{tenant}/").into()))
    }

    pub fn of_its_tenant(&self) -> Self {
        Self(format!("{}/", self.tenant()).into())
    }

    pub fn is_tenant(&self) -> bool {
        self.0.ends_with('/')
    }

    pub fn is_sketch(&self) -> bool {
        !self.is_tenant() && !self.is_model()
    }

    pub fn is_model(&self) -> bool {
        self.0.contains(MODEL_MARK)
    }

    pub fn tenant(&self) -> &str {
        self.0.split_once('/').unwrap_or_default().0
    }

    /// Within the tenant.
    pub fn id(&self) -> &str {
        self.0.split_once('/').unwrap_or_default().1.trim_start_matches(MODEL_MARK)
    }

    /// Reads what `Display` writes.
    pub fn from_resource(resource: &str) -> Result<Self, String> {
        Self::split_resource(resource).and_then(|(tenant, sketch)| Self::new(tenant, sketch))
    }

    pub(super) fn split_resource(resource: &str) -> Result<(&str, &str), String> {
        let parts = resource.strip_prefix("tenants/").and_then(|rest| rest.split_once("/sketches/"));
        parts.ok_or_else(|| "it must look like tenants/{tenant}/sketches/{sketch}".into())
    }

    pub fn from_model_resource(resource: &str) -> Result<Self, String> {
        let parts = resource.strip_prefix("tenants/").and_then(|rest| rest.split_once("/models/"));
        let (tenant, model) = parts.ok_or("it must look like tenants/{tenant}/models/{model}")?;
        Self::of_model(tenant, model)
    }
}

#[cfg(feature = "server")]
impl Name {
    /// The short form that is stored. The names of one tenant sort together.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn from_stored(stored: &str) -> Result<Self, String> {
        let (tenant, id) = stored.split_once('/').unwrap_or_default();
        match id.strip_prefix(MODEL_MARK) {
            Some(model) => Self::of_model(tenant, model),
            None if id.is_empty() => Self::of_tenant(tenant),
            None => Self::new(tenant, id),
        }
    }

    /// The sketch that a Redis key names. `tenant` must be valid.
    pub fn of_redis_key(tenant: &str, key: &[u8]) -> Option<Self> {
        (key.len() <= MAX_REDIS_KEY_BYTES).then(|| Self([tenant, &spelling::spell(key)].join("/").into()))
    }

    /// Whether release 0.1.0 can read it.
    pub fn fits_format_1(&self) -> bool {
        self.id().len() <= MAX_ID_BYTES && !self.0.contains(spelling::ESCAPE)
    }

    /// What the short forms of a tenant's models begin with.
    pub fn first_of_models(tenant: &str) -> String {
        format!("{tenant}/{MODEL_MARK}")
    }
}

impl std::borrow::Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let collection = if self.is_model() {
            "/models/"
        } else if self.is_tenant() {
            ""
        } else {
            "/sketches/"
        };
        write!(f, "tenants/{}{collection}{}", self.tenant(), self.id())
    }
}

pub fn check_tenant(tenant: &str) -> Result<(), String> {
    check_id("a tenant's name", tenant, MAX_TENANT_BYTES)
}

fn check_sketch(id: &str) -> Result<(), String> {
    match check_id("a sketch's name", id, MAX_REDIS_KEY_BYTES) {
        Err(_) if spelling::is_spelt_key(id) => Ok(()),
        Err(reason) if (1..=MAX_ID_BYTES).contains(&id.len()) => {
            Err(format!("{reason}; a Redis key like this one is spelt {}", spelling::spell(id.as_bytes())))
        }
        checked => checked,
    }
}

fn check_id(what: &str, id: &str, max_bytes: usize) -> Result<(), String> {
    if !(1..=max_bytes).contains(&id.len()) {
        return Err(format!("{what} must be 1 to {max_bytes} characters long, not {}", id.len()));
    }
    match id
        .chars()
        .find(|&character| !u8::try_from(character).is_ok_and(|byte| spelling::is_plain(byte, false)))
    {
        Some(character) => {
            Err(format!("{what} may hold only ASCII letters, digits and _ - . :, not {character:?}"))
        }
        None if !spelling::is_plain(id.as_bytes()[0], true) => {
            Err(format!("{what} must begin with a letter, a digit or _"))
        }
        None => Ok(()),
    }
}
