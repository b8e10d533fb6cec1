//! Who is calling, and what they may do.
//!
//! A token gives a [`Caller`], and checking a caller against a name gives a [`Pass`]. Only this module can make
//! either, and the engine does nothing for anyone without a pass of the right strength.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::Arc;

use parking_lot::RwLock;
use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;

use super::account::{Account, Shares};
use super::{Engine, Error, Reservation};
use crate::resource::{Name, Role};

/// A token has 256 random bits, so a slow hash would add nothing.
pub type TokenHash = [u8; 32];

pub fn hash(token: &str) -> TokenHash {
    Sha256::digest(token).into()
}

/// Whom a token stands for.
struct Grant {
    role: Role,
    /// Absent for the server's own admin tokens, and for a call without a token to an open server.
    home: Option<(String, Arc<Account>)>,
    revoked: CancellationToken,
}

/// The tokens that work.
#[derive(Default)]
pub(super) struct Grants {
    by_hash: RwLock<HashMap<TokenHash, Arc<Grant>>>,
    /// For calls without a token, if they are taken.
    anonymous: RwLock<Option<Arc<Grant>>>,
}

impl Grants {
    /// Makes these the tokens of one tenant, or the server's own. Those that it had beside them are revoked.
    pub fn replace(&self, home: Option<(&str, &Arc<Account>)>, tokens: &[(TokenHash, Role)]) {
        let (mut grants, tenant) = (self.by_hash.write(), home.map(|(tenant, _)| tenant));
        let is_gone = |hash: &TokenHash, grant: &mut Arc<Grant>| {
            grant.home.as_ref().map(|(tenant, _)| tenant.as_str()) == tenant
                && tokens.iter().all(|(kept, _)| kept != hash)
        };
        grants.extract_if(is_gone).for_each(|(_, grant)| grant.revoked.cancel());
        Self::add(&mut grants, home, tokens);
    }

    /// Like [`Grants::replace`], for a tenant that has none yet. It takes no time for those of other tenants.
    pub fn load(&self, home: (&str, &Arc<Account>), tokens: &[(TokenHash, Role)]) {
        Self::add(&mut self.by_hash.write(), Some(home), tokens);
    }

    fn add(
        grants: &mut HashMap<TokenHash, Arc<Grant>>,
        home: Option<(&str, &Arc<Account>)>,
        tokens: &[(TokenHash, Role)],
    ) {
        for &(hash, role) in tokens {
            let home = home.map(|(tenant, account)| (tenant.into(), account.clone()));
            grants
                .entry(hash)
                .or_insert_with(|| Arc::new(Grant { role, home, revoked: CancellationToken::new() }));
        }
    }

    pub fn are_optional(&self) -> bool {
        self.anonymous.read().is_some()
    }
}

/// Someone who has been authenticated.
#[derive(Clone)]
pub struct Caller(Arc<Grant>);

/// The strength of a pass.
pub trait Right {
    const ROLE: Role;
}

pub enum Read {}
pub enum Write {}
pub enum Manage {}

impl Right for Read {
    const ROLE: Role = Role::Read;
}

impl Right for Write {
    const ROLE: Role = Role::Write;
}

impl Right for Manage {
    const ROLE: Role = Role::TenantAdmin;
}

/// Proof that a caller has this right over a sketch, a model or a tenant.
pub struct Pass<R> {
    name: Name,
    pub(super) account: Arc<Account>,
    caller: Caller,
    right: PhantomData<R>,
}

/// Proof that a caller is a server admin.
pub struct ServerPass(());

/// A streaming call. It counts against one tenant's quota, and must end when its token is revoked.
pub struct OpenStream {
    slot: Option<Reservation>,
    revoked: CancellationToken,
}

impl Engine {
    /// From now on a call without a token is a server admin's.
    pub fn open_to_all(&self) {
        let anonymous = Grant { role: Role::ServerAdmin, home: None, revoked: CancellationToken::new() };
        *self.grants.anonymous.write() = Some(anonymous.into());
    }

    /// Replaces the server's own admin tokens, which are not stored.
    pub fn set_admin_tokens(&self, tokens: &[String]) {
        let tokens: Vec<_> = tokens.iter().map(|token| (hash(token), Role::ServerAdmin)).collect();
        self.grants.replace(None, &tokens);
    }

    /// A token is checked even by a server that is open.
    pub fn authenticate(&self, token: Option<&str>) -> Result<Caller, Error> {
        match token {
            Some(token) => self.grants.by_hash.read().get(&hash(token)).cloned().ok_or(Error::BadToken),
            None => self.grants.anonymous.read().clone().ok_or(Error::NoToken),
        }
        .map(Caller)
    }

    /// Only a server admin is told whether another tenant exists.
    pub fn permit<R: Right>(&self, caller: &Caller, name: Name) -> Result<Pass<R>, Error> {
        let account = match caller.own_account() {
            Some((tenant, _)) if tenant != name.tenant() => return Err(Error::OtherTenant),
            Some((_, account)) => account.clone(),
            None => {
                self.accounts.existing(name.tenant()).ok_or_else(|| Error::NotFound(name.of_its_tenant()))?
            }
        };
        caller.require(R::ROLE)?;
        Ok(Pass { name, account, caller: caller.clone(), right: PhantomData })
    }

    /// What this caller's messages count against.
    pub fn shares_of<'a>(&'a self, caller: &'a Caller) -> &'a Shares {
        caller.own_account().map_or(&self.accounts.shares, |(_, account)| &account.shares)
    }
}

impl Caller {
    /// A server admin is confined to no tenant.
    fn own_account(&self) -> Option<&(String, Arc<Account>)> {
        self.0.home.as_ref().filter(|_| self.0.role < Role::ServerAdmin)
    }

    /// The one that it is confined to, if any.
    pub fn tenant(&self) -> Option<&str> {
        self.own_account().map(|(tenant, _)| tenant.as_str())
    }

    pub(super) fn require(&self, role: Role) -> Result<(), Error> {
        if self.0.revoked.is_cancelled() {
            return Err(Error::BadToken);
        }
        if self.0.role < role { Err(Error::WeakRole { has: self.0.role, needs: role }) } else { Ok(()) }
    }

    pub fn as_server_admin(&self) -> Result<ServerPass, Error> {
        self.require(Role::ServerAdmin).map(|()| ServerPass(()))
    }

    /// A server admin's stream counts once [`OpenStream::bind`] has said for which tenant.
    pub fn open_stream(&self) -> Result<OpenStream, Error> {
        let slot = self.own_account().map(|(_, account)| account.open_stream()).transpose()?;
        Ok(OpenStream { slot, revoked: self.0.revoked.clone() })
    }
}

impl<R: Right> Pass<R> {
    /// A pass may be kept for a whole stream, so each use checks that its token still works.
    pub(super) fn name(&self) -> Result<&Name, Error> {
        self.caller.require(R::ROLE).map(|()| &self.name)
    }

    pub(super) fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn not_found(&self) -> Error {
        Error::NotFound(self.name.clone())
    }

    pub fn shares(&self) -> &Shares {
        &self.account.shares
    }

    pub fn open_stream(&self) -> Result<OpenStream, Error> {
        let mut stream = self.caller.open_stream()?;
        stream.bind(self).map(|()| stream)
    }
}

impl OpenStream {
    pub fn bind<R>(&mut self, pass: &Pass<R>) -> Result<(), Error> {
        self.slot = Some(self.slot.take().map_or_else(|| pass.account.open_stream(), Ok)?);
        Ok(())
    }

    /// Ends when the token is revoked.
    pub fn revoked(&self) -> impl Future<Output = Error> + use<> {
        let revoked = self.revoked.clone();
        async move {
            revoked.cancelled().await;
            Error::BadToken
        }
    }
}
