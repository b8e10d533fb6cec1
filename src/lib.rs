//! How often did a key occur, and which keys occur most? A frequency-estimation service in fixed memory.
//!
//! [`sketch`] counts in process, and `client` talks to a server. Imports point only down this list:
//!
//! | Module | Job | Feature |
//! |---|---|---|
//! | `cli` | One file for each command, and its output | `server` |
//! | `eval` | Compares the kinds on one stream, against exact counts | `server` |
//! | `input` | Turns users' files into keys | `server` |
//! | `server` | Puts a server together, and runs it with its admin port | `server` |
//! | `frontend` | gRPC, HTTP, Redis's protocol and the console: decode a request, call the service, encode the reply | `server` |
//! | `service` | The one way in: authenticate, admit, authorise, route to a shard, execute, measure | `server` |
//! | `standalone`, `cluster` | The two commit logs, each with its recovery and checkpoints | `server` |
//! | `engine` | The registry of resources, a write queue for each, and `trait CommitLog` | `server` |
//! | `tenancy` | Tokens, proofs of authorisation, quotas and fair shares | `server` |
//! | `state` | Resources, commands, the dedup table, their stored formats, and the one `apply` | `server` |
//! | `error` | Why a request is refused, and the class of each reason | `server` |
//! | `train` | Trains models and writes them as ONNX | `server` |
//! | `oracle` | Runs models, in process or as the sidecar | `server` |
//! | `storage`, `nats` | Bytes in the data directory, and bytes in JetStream | `server` |
//! | `client` | Batches, streams and retries safely | `client` |
//! | `telemetry`, `secret` | Logs, traces and metrics; reading tokens and keys from files | `server` |
//! | `options` | The options that are both flags and fields of the HTTP API | `server` |
//! | `json`, `text`, `progress` | Sketches, keys, numbers and progress as people see them | `server` |
//! | `budget`, `turns`, `pacer` | Sharing out amounts, threads and cores, and a disk | `server` |
//! | `blocking`, `machine` | Work that blocks a thread; the memory that this process may use | `server` |
//! | `trace_context` | Carries a span across a call | `trace-context` |
//! | `wire` | The protobuf messages of the API, to and from the types below | `client` |
//! | `resource` | Names, and what callers know about a sketch or a tenant | `client` |
//! | [`sketch`] | Shared parts, then the kinds, then what assembles them | always |
//! | `format` | How the heads of stored data are encoded | always |

// Without the server, the parts of the lower modules that only it uses lie idle.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]
#![cfg_attr(not(test), warn(unused_crate_dependencies))]

#[cfg(feature = "server")]
mod blocking;
#[cfg(feature = "server")]
mod budget;
#[cfg(feature = "server")]
#[doc(hidden)]
#[allow(missing_docs)]
pub mod cli;
#[cfg(feature = "client")]
pub mod client;
#[cfg(feature = "server")]
mod cluster;
#[cfg(feature = "server")]
mod engine;
#[cfg(feature = "server")]
mod error;
#[cfg(feature = "server")]
mod eval;
mod format;
#[cfg(feature = "server")]
mod frontend;
#[cfg(feature = "server")]
mod input;
#[cfg(feature = "server")]
mod json;
#[cfg(feature = "server")]
mod machine;
#[cfg(feature = "server")]
mod nats;
#[cfg(feature = "server")]
mod options;
#[cfg(feature = "server")]
mod oracle;
#[cfg(feature = "server")]
mod pacer;
#[cfg(feature = "server")]
mod progress;
#[cfg(feature = "client")]
mod resource;
#[cfg(feature = "server")]
mod secret;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod service;
pub mod sketch;
#[cfg(feature = "server")]
mod standalone;
#[cfg(feature = "server")]
mod state;
#[cfg(feature = "server")]
mod storage;
#[cfg(feature = "server")]
mod telemetry;
#[cfg(feature = "server")]
mod tenancy;
#[cfg(test)]
mod testing;
#[cfg(all(test, feature = "server"))]
mod tests;
#[cfg(feature = "server")]
mod text;
#[cfg(feature = "trace-context")]
mod trace_context;
#[cfg(feature = "server")]
mod train;
#[cfg(feature = "server")]
mod turns;
#[cfg(feature = "client")]
mod wire;
