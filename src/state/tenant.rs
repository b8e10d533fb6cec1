//! A tenant's record, with its quotas and tokens, and what makes one valid.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use super::heads::{StoredToken, TenantRecord};
use crate::error::Error;
use crate::format::invalid_data;
use crate::resource::{Quota, Quotas, Role, TokenInfo};
use crate::sketch::system_time;
use crate::sketch::{Millis, YEAR_10_000};

const MAX_TOKENS: usize = 100;
const MAX_DESCRIPTION_BYTES: usize = 128;

/// The SHA-256 of a token's secret.
pub type TokenHash = [u8; 32];

pub fn check_description(description: &str) -> Result<(), Error> {
    if description.len() <= MAX_DESCRIPTION_BYTES && !description.contains(char::is_control) {
        return Ok(());
    }
    let reason = format!("it may have up to {MAX_DESCRIPTION_BYTES} bytes, and no control characters");
    Err(Error::Invalid { field: "description", reason })
}

impl TenantRecord {
    pub fn new(created: Millis, quotas: Quotas) -> Self {
        let mut record = Self { created, ..Self::default() };
        record.set_quotas(quotas);
        record
    }

    pub fn create_time(&self) -> SystemTime {
        system_time(self.created)
    }

    pub fn quotas(&self) -> Quotas {
        let set = |quotas: Quotas, &quota: &Quota| quotas.with(quota, self.limits.get(quota.name()).copied());
        Quota::ALL.iter().fold(Quotas::default(), set)
    }

    pub fn set_quotas(&mut self, quotas: Quotas) {
        let limits = Quota::ALL.iter().filter_map(|&quota| Some((quota.name().into(), quotas.get(quota)?)));
        self.limits = limits.collect();
    }

    /// Checks what a request can get wrong.
    pub fn check(&self) -> Result<(), Error> {
        if self.quotas().get(Quota::KeysPerSecond) == Some(0) {
            let field = Quota::KeysPerSecond.name();
            return Err(Error::Invalid { field, reason: "it must be at least 1".into() });
        }
        if self.tokens.len() > MAX_TOKENS {
            return Err(Error::TooManyTokens(MAX_TOKENS));
        }
        Ok(())
    }

    /// For a record that was read from a file or a log. An unknown quota is refused, since to skip it would lift it.
    pub fn validated(self) -> io::Result<Arc<Self>> {
        let is_known = |name: &String| Quota::ALL.iter().any(|quota| quota.name() == name);
        let is_valid = self.created < YEAR_10_000
            && self.limits.keys().all(is_known)
            && self.check().is_ok()
            && self.tokens.iter().all(StoredToken::is_valid);
        if is_valid { Ok(Arc::new(self)) } else { Err(invalid_data("its tenant's record is not valid")) }
    }
}

impl StoredToken {
    fn is_valid(&self) -> bool {
        self.created < YEAR_10_000
            && self.hash.len() == size_of::<TokenHash>()
            && self.role().name() == self.role_name
            && check_description(&self.description).is_ok()
    }

    pub fn role(&self) -> Role {
        Role::ALL.iter().copied().find(|role| role.name() == self.role_name).unwrap_or(Role::Read)
    }

    pub fn token_hash(&self) -> TokenHash {
        self.hash[..].try_into().expect("a stored token has a whole hash")
    }

    pub fn info(&self, tenant: &str) -> TokenInfo {
        TokenInfo {
            tenant: tenant.into(),
            id: format!("{:016x}", self.id),
            role: self.role(),
            description: self.description.clone(),
            create_time: system_time(self.created),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_with_a_quota_or_a_role_of_a_later_version_is_refused() {
        let token = StoredToken { hash: vec![0; 32], role_name: "write".into(), ..StoredToken::default() };
        let quotas = Quotas::default().with(Quota::Sketches, 3);
        let record = TenantRecord { tokens: vec![token], ..TenantRecord::new(1, quotas) };
        assert_eq!(record.clone().validated().unwrap().quotas(), quotas);

        let (mut later_quota, mut later_role) = (record.clone(), record);
        later_quota.limits.insert("max_groups".into(), 1);
        later_role.tokens[0].role_name = "auditor".into();
        assert!(later_quota.validated().is_err() && later_role.validated().is_err());
    }
}
