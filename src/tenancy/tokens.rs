//! Authentication: which tokens work, and for whom each stands.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;
use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;

use super::account::Account;
use crate::error::Error;
use crate::resource::Role;
use crate::state::tenant::TokenHash;

/// A token has 256 random bits, so a slow hash would add nothing.
pub fn hash_token(token: &str) -> TokenHash {
    Sha256::digest(token).into()
}

/// Someone who has been authenticated.
#[derive(Clone)]
pub struct Principal(Arc<Grant>);

struct Grant {
    role: Role,
    /// The tenant whose token it is. It is absent for the server's own admin tokens, and for a call without a token.
    home: Option<Arc<Account>>,
    revoked: CancellationToken,
}

impl Principal {
    fn new(role: Role, home: Option<Arc<Account>>) -> Self {
        Self(Arc::new(Grant { role, home, revoked: CancellationToken::new() }))
    }

    /// The account of the one tenant that it may use. A server admin is not confined to any.
    pub fn own_account(&self) -> Option<&Arc<Account>> {
        self.0.home.as_ref().filter(|_| self.0.role < Role::ServerAdmin)
    }

    /// Checks that its token still works, and has at least this role.
    pub fn require(&self, role: Role) -> Result<(), Error> {
        if self.0.revoked.is_cancelled() {
            return Err(Error::BadToken);
        }
        if self.0.role < role { Err(Error::WeakRole { has: self.0.role, needs: role }) } else { Ok(()) }
    }

    /// Ends when its token is revoked.
    pub async fn revoked(&self) -> Error {
        self.0.revoked.cancelled().await;
        Error::BadToken
    }
}

/// The tokens that work.
#[derive(Default)]
pub struct Tokens(RwLock<Known>);

#[derive(Default)]
struct Known {
    by_hash: HashMap<TokenHash, Principal>,
    /// The tokens of each tenant, and under `None` the server's own.
    by_owner: HashMap<Option<String>, Vec<TokenHash>>,
    /// Who a call without a token is, if such calls are taken.
    anonymous: Option<Principal>,
}

impl Tokens {
    /// From now on a call without a token is a server admin's.
    pub fn open_to_all(&self) {
        self.0.write().anonymous = Some(Principal::new(Role::ServerAdmin, None));
    }

    pub fn are_optional(&self) -> bool {
        self.0.read().anonymous.is_some()
    }

    /// Replaces the server's own admin tokens, which are not stored.
    pub fn set_admin_tokens(&self, tokens: &[String]) {
        let tokens: Vec<_> = tokens.iter().map(|token| (hash_token(token), Role::ServerAdmin)).collect();
        self.replace(None, &tokens);
    }

    /// Makes these the tokens of one tenant, or with `None` of the server. Its other tokens are revoked.
    pub fn replace(&self, home: Option<&Arc<Account>>, tokens: &[(TokenHash, Role)]) {
        let (mut known, owner) = (self.0.write(), home.map(|account| account.tenant.clone()));
        let (mut owned, gone): (Vec<_>, Vec<_>) = (known.by_owner.remove(&owner).into_iter().flatten())
            .partition(|hash| tokens.iter().any(|(kept, _)| kept == hash));
        for principal in gone.iter().filter_map(|hash| known.by_hash.remove(hash)) {
            principal.0.revoked.cancel();
        }
        for &(hash, role) in tokens {
            // A token that already has an owner stays that owner's.
            known.by_hash.entry(hash).or_insert_with(|| {
                owned.push(hash);
                Principal::new(role, home.cloned())
            });
        }
        if !owned.is_empty() {
            known.by_owner.insert(owner, owned);
        }
    }

    /// A token is checked even by a server that takes calls without one.
    pub fn authenticate(&self, token: Option<&str>) -> Result<Principal, Error> {
        match token.map(hash_token) {
            Some(hash) => self.0.read().by_hash.get(&hash).cloned().ok_or(Error::BadToken),
            None => self.0.read().anonymous.clone().ok_or(Error::NoToken),
        }
    }
}
