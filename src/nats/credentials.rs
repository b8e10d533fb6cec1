//! The file that `--nats-credentials` names. It is read again for each connection, so it can be replaced at any time.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use async_nats::{Auth, AuthError, ConnectOptions};
use nkeys::KeyPair;
use parking_lot::Mutex;

use crate::secret;
use crate::telemetry::metrics;

const SEED_LEN: usize = 58;
const WHAT: &str = "NATS credentials";

#[derive(Clone)]
enum Credentials {
    Jwt(String, Arc<KeyPair>),
    Key(Arc<KeyPair>),
    Password(String, String),
    Token(String),
}

/// Fails if the file cannot be used now. If that happens later, the former credentials stay in use.
pub fn from_file(path: PathBuf) -> Result<ConnectOptions> {
    let current = Mutex::new(read(&path)?);
    Ok(ConnectOptions::with_auth_callback(move |nonce| {
        let (mut current, reread) = (current.lock(), read(&path));
        metrics().set_stale(WHAT, reread.is_err());
        match reread {
            Ok(credentials) => *current = credentials,
            Err(error) => {
                tracing::warn!(
                    error = format!("{error:#}"),
                    "cannot reload the {WHAT}, so the former stay in use"
                )
            }
        }
        std::future::ready(current.answer(&nonce).map_err(AuthError::new))
    }))
}

fn read(path: &Path) -> Result<Credentials> {
    parse(&secret::read(path)?).with_context(|| format!("cannot use {}", path.display()))
}

/// A `.creds` file, or one line: an NKey seed, `user:password` or a token.
fn parse(bytes: &[u8]) -> Result<Credentials> {
    let text = secret::text(bytes)?;
    let lines: Vec<_> = text
        .split(['\r', '\n'])
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect();
    // The library's own error could quote the seed.
    let key = |seed| KeyPair::from_seed(seed).ok().map(Arc::new).context("its NKey seed is not valid");
    let after = |heading| lines.windows(2).find(|pair| pair[0].contains(heading)).map(|pair| pair[1]);
    if let Some(jwt) = after("BEGIN NATS USER JWT") {
        let seed = after("BEGIN USER NKEY SEED").context("it has a JWT, but no NKey seed")?;
        return Ok(Credentials::Jwt(jwt.into(), key(seed)?));
    }
    let [line] = lines[..] else {
        bail!("it must be a .creds file, or one line with an NKey seed, user:password or a token");
    };
    Ok(match line.split_once(':') {
        Some((user, password)) => Credentials::Password(user.into(), password.into()),
        None if line.starts_with("SU") && line.len() == SEED_LEN => Credentials::Key(key(line)?),
        None => Credentials::Token(line.into()),
    })
}

impl Credentials {
    fn answer(&self, nonce: &[u8]) -> Result<Auth> {
        let mut auth = Auth::new();
        match self.clone() {
            Self::Jwt(jwt, key) => (auth.jwt, auth.signature) = (Some(jwt), Some(key.sign(nonce)?)),
            Self::Key(key) => (auth.nkey, auth.signature) = (Some(key.public_key()), Some(key.sign(nonce)?)),
            Self::Password(user, password) => (auth.username, auth.password) = (Some(user), Some(password)),
            Self::Token(token) => auth.token = Some(token),
        }
        Ok(auth)
    }
}
