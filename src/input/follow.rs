//! Following a log as it grows and is rotated.
//!
//! A [`Tail`] gives the log's new lines in blocks. Its [`Position`] after a block is all that another process needs to
//! go on from there, so a follower that stores the position together with the block's counts takes each line once.
//! A [`Parser`] turns a block into keys without help from earlier blocks, since a restart may fall between any two.

mod check;
mod generation;
mod heading;
mod log_file;
mod parser;
mod position;
mod rotated;
mod search;
mod tail;

pub use check::check_followable;
pub use generation::Block;
pub use parser::Parser;
pub use position::Position;
pub use tail::Tail;
