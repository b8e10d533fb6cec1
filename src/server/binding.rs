//! The one sketch that a stream's first message names, with the caller's pass for it.

use tonic::Status;

use crate::engine::Engine;
use crate::engine::access::{Caller, OpenStream, Pass, Right};
use crate::wire::{self, Invalid};

pub struct Binding<R> {
    caller: Caller,
    stream: OpenStream,
    bound_to: Option<(String, Pass<R>)>,
}

impl<R: Right> Binding<R> {
    pub fn new(caller: Caller, stream: OpenStream) -> Self {
        Self { caller, stream, bound_to: None }
    }

    /// After the first message, `resource` may be empty.
    pub fn pass(&mut self, engine: &Engine, resource: String) -> Result<&Pass<R>, Status> {
        if self.bound_to.as_ref().is_some_and(|(first, _)| !resource.is_empty() && resource != *first) {
            return Err(Invalid::new("name", "all batches of a stream must go to one sketch").into());
        }
        match &mut self.bound_to {
            Some((_, pass)) => Ok(pass),
            unbound @ None => {
                let pass = engine.permit(&self.caller, wire::sketch_name("name", &resource)?)?;
                self.stream.bind(&pass)?;
                Ok(&unbound.insert((resource, pass)).1)
            }
        }
    }
}
