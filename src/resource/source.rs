//! The sources of a merge, which are sketches' names or patterns of them.

use std::fmt;

use super::name::Name;

const WILDCARD: char = '*';

#[derive(Clone, Debug)]
pub enum Source {
    Named(Name),
    Pattern(Pattern),
}

/// A sketch's name in which each `*` stands for any text.
#[derive(Clone, Debug)]
pub struct Pattern {
    tenant: String,
    text: String,
}

impl Source {
    pub fn new(tenant: &str, text: &str) -> Result<Self, String> {
        if !text.contains(WILDCARD) {
            return Name::new(tenant, text).map(Self::Named);
        }
        // A pattern is valid if some name matches it.
        Name::new(tenant, &text.replace(WILDCARD, "0"))?;
        Ok(Self::Pattern(Pattern { tenant: tenant.into(), text: text.into() }))
    }

    /// Reads what `Display` writes.
    pub fn from_resource(resource: &str) -> Result<Self, String> {
        let (tenant, text) = Name::split_resource(resource)?;
        Self::new(tenant, text)
    }
}

impl Pattern {
    pub fn tenant(&self) -> &str {
        &self.tenant
    }

    /// What every name that matches begins with.
    pub fn prefix(&self) -> &str {
        self.text.split(WILDCARD).next().unwrap_or_default()
    }

    pub fn matches(&self, id: &str) -> bool {
        let mut parts = self.text.split(WILDCARD);
        let (first, last) = (parts.next().unwrap_or_default(), parts.next_back().unwrap_or_default());
        let middle = id.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
        middle
            .and_then(|middle| parts.try_fold(middle, |rest, part| Some(rest.split_once(part)?.1)))
            .is_some()
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => name.fmt(f),
            Self::Pattern(Pattern { tenant, text }) => write!(f, "tenants/{tenant}/sketches/{text}"),
        }
    }
}
