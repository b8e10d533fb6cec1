//! Options as people give them. Each is both a flag of the command line and a field of the HTTP API.

mod create;
pub mod fields;
mod update;
pub mod values;

pub use create::CreateOptions;
pub use update::UpdateOptions;
pub use values::Window;

/// Each source of a merge with its weight, which is 1 if none are given.
pub fn weighted<T>(sources: Vec<T>, weights: Option<Vec<i64>>) -> Result<Vec<(T, i64)>, String> {
    let weights = weights.unwrap_or_else(|| vec![1; sources.len()]);
    if weights.len() != sources.len() {
        return Err(format!("--weights needs one weight for each of the {} sources", sources.len()));
    }
    Ok(sources.into_iter().zip(weights).collect())
}
