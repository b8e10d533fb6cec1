//! x
pub mod sketch;
#[cfg(test)]
mod testing;
