//! Who is calling, what they may do, and how much of the server each tenant may use.

mod account;
mod authorization;
mod rate;
mod shares;
mod tokens;
mod workers;

pub use account::{Account, Accounts, Charge};
pub use authorization::{Authorized, Manage, Permission, Read, ServerAdmin, Write};
pub use rate::Urgency;
pub use shares::{PoolSizes, Shares, max_resident_bytes};
pub use tokens::{Principal, Tokens, hash_token};
pub use workers::{Workers, run_in_turn};
