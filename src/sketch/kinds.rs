//! A module for each way of counting. Each is built from the shared parts, and knows neither the others nor `Spec`.

pub mod bubble;
pub mod cms;
pub mod compact;
pub mod count_sketch;
pub mod learned;
pub mod meta;
pub mod wcss;
