//! Authorisation: proofs that a principal may do something.
//!
//! Only this module can make an [`Authorized`] or a [`ServerAdmin`], and every operation of the engine demands one.
//! So a missing check is a compile error.

use std::marker::PhantomData;
use std::sync::Arc;

use super::account::{Account, Accounts};
use super::tokens::Principal;
use crate::error::Error;
use crate::resource::{Name, Role};

pub trait Permission: Send + Sync + 'static {
    /// The weakest role that has this permission.
    const ROLE: Role;
}

pub enum Read {}
pub enum Write {}
/// To make, list and revoke a tenant's tokens.
pub enum Manage {}

impl Permission for Read {
    const ROLE: Role = Role::Read;
}

impl Permission for Write {
    const ROLE: Role = Role::Write;
}

impl Permission for Manage {
    const ROLE: Role = Role::TenantAdmin;
}

/// Proof that a principal has the permission `R` for one sketch, model or tenant.
pub struct Authorized<R> {
    name: Name,
    /// The account of the tenant that the name belongs to.
    pub account: Arc<Account>,
    pub principal: Principal,
    permission: PhantomData<R>,
}

impl<R: Permission> Authorized<R> {
    /// Only a server admin is told whether another tenant exists.
    pub fn check(accounts: &Accounts, principal: &Principal, name: Name) -> Result<Self, Error> {
        let account = match principal.own_account() {
            Some(account) if account.tenant != name.tenant() => return Err(Error::OtherTenant),
            Some(account) => account.clone(),
            None => accounts.existing(name.tenant()).ok_or_else(|| Error::NotFound(name.of_its_tenant()))?,
        };
        principal.require(R::ROLE)?;
        Ok(Self { name, account, principal: principal.clone(), permission: PhantomData })
    }

    /// A proof may be kept for a whole stream, so each use checks that its token has not been revoked.
    pub fn name(&self) -> Result<&Name, Error> {
        self.principal.require(R::ROLE).map(|()| &self.name)
    }
}

/// Proof that a principal is a server admin.
pub struct ServerAdmin(());

impl ServerAdmin {
    pub fn check(principal: &Principal) -> Result<Self, Error> {
        principal.require(Role::ServerAdmin).map(|()| Self(()))
    }
}
