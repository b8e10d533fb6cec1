//! Sending the outcomes of inserts to the threads that wait for them.
//!
//! Waking a task of another thread takes a system call, and that thread would answer one caller and sleep again. So the
//! outcomes for one thread travel together, as one task that wakes the others from there.

use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::error::Error;
use crate::resource::Inserted;

pub type Reply<T> = oneshot::Sender<Result<T, Error>>;

/// Where the reply to an insert goes, and the runtime that waits for it.
pub struct ReplySender {
    sender: Reply<Inserted>,
    home: Handle,
}

impl ReplySender {
    /// It must be called on the caller's runtime.
    pub fn new(sender: Reply<Inserted>) -> Self {
        Self { sender, home: Handle::current() }
    }
}

/// Sends these outcomes, and leaves the list empty. Those for one runtime keep their order.
pub fn send_all(outcomes: &mut Vec<(ReplySender, Result<Inserted, Error>)>) {
    let send = |(reply, outcome): (ReplySender, _)| drop(reply.sender.send(outcome));
    while let [(first, _), _, ..] = &outcomes[..] {
        let home = first.home.clone();
        let theirs: Vec<_> = outcomes.extract_if(.., |(reply, _)| reply.home.id() == home.id()).collect();
        home.spawn(async move { theirs.into_iter().for_each(send) });
    }
    outcomes.drain(..).for_each(send);
}
