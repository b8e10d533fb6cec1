//! How often did a key occur, and which keys occur most? A frequency-estimation service in fixed memory.
//!
//! [`sketch`] counts in process, and `client` talks to a server. Imports point only down this list:
//!
//! | Module | Job | Feature |
//! |---|---|---|
//! | `cli` | One file per command; reading users' files; output | `server` |
//! | `server` | The gRPC services, their limits, and the admin port with its console | `server` |
//! | `client` | Batches, streams and retries safely | `client` |
//! | `eval` | Compares the kinds on one stream, against exact counts | `server` |
//! | `train` | Trains models and writes them as ONNX | `server` |
//! | `engine` | Tenants, their sketches and models: checks access and quotas, turns a command into a log record and applies it | `server` |
//! | `oracle` | Runs models, in process or as the sidecar; the sidecar's client and the cache | `server` |
//! | `store` | The log, snapshots in sled, and migrations | `server` |
//! | `nats` | A cluster's log, catalogue and files in JetStream, and tunnels between its shards | `server` |
//! | `telemetry`, `secret` | Logs, traces and metrics; reading tokens and keys from files | `server` |
//! | `json`, `text` | Sketches, keys and numbers as the command line and the console show them | `server` |
//! | `trace_context` | Carries a span across a call | `trace-context` |
//! | `api` | The protobuf messages, to and from the types below | `client` |
//! | `resource` | Names, and what callers know about a sketch or a tenant | `client` |
//! | [`sketch`] | The kinds, and the parts they share | always |

// Without the server, the parts of the lower modules that only it uses lie idle.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]
#![cfg_attr(not(test), warn(unused_crate_dependencies))]

#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "client")]
pub mod client;
#[cfg(feature = "server")]
mod engine;
#[cfg(feature = "server")]
mod eval;
#[cfg(feature = "server")]
mod input;
#[cfg(feature = "server")]
mod json;
#[cfg(feature = "server")]
mod nats;
#[cfg(feature = "server")]
mod oracle;
#[cfg(feature = "server")]
mod progress;
#[cfg(feature = "client")]
mod resource;
#[cfg(feature = "server")]
mod secret;
#[cfg(feature = "server")]
mod server;
pub mod sketch;
#[cfg(feature = "server")]
mod storage;
#[cfg(feature = "server")]
mod telemetry;
#[cfg(test)]
mod testing;
#[cfg(feature = "server")]
mod text;
#[cfg(feature = "trace-context")]
mod trace_context;
#[cfg(feature = "server")]
mod train;
#[cfg(feature = "client")]
mod wire;
