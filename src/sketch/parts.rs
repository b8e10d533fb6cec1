//! What the kinds are built from. Nothing here knows how any one kind counts.

pub mod answer;
pub mod batch;
pub mod chunk;
pub mod columns;
pub mod counting;
pub mod distinct;
pub mod error;
pub mod kernel;
mod key_index;
pub mod key_table;
pub mod kind;
pub mod linear;
pub mod median;
pub mod model_id;
pub mod noise;
pub mod packed;
pub mod pairs;
pub mod repeats;
pub mod rounded;
pub mod route;
pub mod rows;
pub mod sample;
pub mod time;
pub mod totals;
pub mod words;

pub use answer::{Estimate, InnerProduct};
pub use batch::Batch;
pub(crate) use columns::Columns;
pub(crate) use counting::{Contents, Counting, Dimensions, Evicted, Eviction, Input};
pub use error::Error;
pub(crate) use key_table::KeyTable;
pub use kind::Kind;
pub use model_id::ModelId;
pub(crate) use route::Route;
pub(crate) use totals::Totals;
pub(crate) use words::{Pause, Words};
