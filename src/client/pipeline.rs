//! Requests on one streaming call, kept until they are answered so that a new call can send them again.

use std::collections::VecDeque;

use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::Client;

pub type Requests<Q> = Request<UnboundedReceiverStream<Q>>;

/// The request of a call that answers each in order.
pub trait Pipelined: Clone + Send + 'static {
    type Reply;

    fn open(
        client: &Client,
        requests: Requests<Self>,
    ) -> impl Future<Output = Result<Response<Streaming<Self::Reply>>, Status>> + Send;
}

pub struct Pipeline<Q: Pipelined> {
    unanswered: VecDeque<Q>,
    link: Option<(mpsc::UnboundedSender<Q>, Streaming<Q::Reply>)>,
}

impl<Q: Pipelined> Pipeline<Q> {
    pub fn new() -> Self {
        Self { unanswered: VecDeque::new(), link: None }
    }

    pub fn len(&self) -> usize {
        self.unanswered.len()
    }

    pub fn push(&mut self, request: Q) {
        if let Some((requests, _)) = &self.link {
            // If the link is down, reading from it says so.
            let _ = requests.send(request.clone());
        }
        self.unanswered.push_back(request);
    }

    /// The next reply, if one came. After an error, the next attempt makes a new call.
    pub async fn next_reply(&mut self, client: &Client, must_wait: bool) -> Result<Option<Q::Reply>, Status> {
        let (_, replies) = match &mut self.link {
            Some(link) => link,
            None => {
                let (requests, receiver) = mpsc::unbounded_channel();
                self.unanswered.iter().for_each(|request| drop(requests.send(request.clone())));
                // Boxed, as it is rare and would make this future many times larger.
                let replies =
                    Box::pin(Q::open(client, client.request(UnboundedReceiverStream::new(receiver)))).await?;
                self.link.insert((requests, replies.into_inner()))
            }
        };
        let reply = tokio::select! {
            biased;
            reply = replies.message() => reply.and_then(|reply| reply.ok_or_else(|| Status::unavailable("the server ended the stream"))),
            () = std::future::ready(()), if !must_wait => return Ok(None),
        };
        match reply {
            Ok(_) => drop(self.unanswered.pop_front()),
            Err(_) => self.link = None,
        }
        reply.map(Some)
    }
}
