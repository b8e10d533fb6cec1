//! A connection to any one server of a shard, carried by NATS messages.
//!
//! So servers need no addresses or certificates for each other, and NATS knows which of them are there. Messages are
//! numbered, and a missing one ends the connection. HTTP/2, which runs over it, bounds what is under way.

use std::io;
use std::time::Duration;

use async_nats::{Request, Subject, Subscriber};
use backon::{ConstantBuilder, Retryable};
use bytes::{BufMut, Bytes};
use futures_util::{Stream, StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio_util::sync::CancellationToken;

use super::{Nats, with_timeout};

pub type Tunnel = DuplexStream;

const BUFFER_BYTES: usize = 192 << 10;
/// NATS may hand the request to a server that has frozen.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);
const RETRIES: usize = 3;

impl Nats {
    fn shard_subject(&self, shard: u32) -> String {
        format!("{}.shard.{shard}", self.name)
    }

    async fn new_end(&self) -> io::Result<(Subject, Subscriber)> {
        let subject = Subject::from(format!("{}.tunnel.{:032x}", self.name, rand::random::<u128>()));
        Ok((subject.clone(), with_timeout(self.client.subscribe(subject)).await?))
    }

    pub async fn open_tunnel(&self, shard: u32) -> io::Result<Tunnel> {
        let attempt = || async {
            let (ours, incoming) = self.new_end().await?;
            let request = Request::new().payload(ours.to_string().into()).timeout(Some(ANSWER_TIMEOUT));
            let answer = with_timeout(self.client.send_request(self.shard_subject(shard), request)).await?;
            Ok(self.carry(ours, incoming, &answer.payload, CancellationToken::new()))
        };
        attempt.retry(ConstantBuilder::new().with_delay(Duration::ZERO).with_max_times(RETRIES)).await
    }

    /// The tunnels that others open to this shard until `draining`. All end once `closed`.
    pub async fn accept_tunnels(
        &self,
        shard: u32,
        draining: CancellationToken,
        closed: CancellationToken,
    ) -> io::Result<impl Stream<Item = Tunnel> + use<>> {
        let requests =
            with_timeout(self.client.queue_subscribe(self.shard_subject(shard), "servers".into())).await?;
        let (nats, closing) =
            (self.clone(), closed.clone().run_until_cancelled_owned(draining.cancelled_owned()));
        // The subscription must end with it, or else NATS would go on sending this server its share.
        let requests = stream::iter([requests.take_until(closing).boxed()]).flatten();
        Ok(requests.filter_map(move |request| {
            let (nats, closed) = (nats.clone(), closed.clone());
            async move {
                let (ours, incoming) = nats.new_end().await.ok()?;
                with_timeout(nats.client.publish(request.reply?, ours.to_string().into())).await.ok()?;
                Some(nats.carry(ours, incoming, &request.payload, closed))
            }
        }))
    }

    fn carry(
        &self,
        ours: Subject,
        mut incoming: Subscriber,
        theirs: &[u8],
        closed: CancellationToken,
    ) -> Tunnel {
        let (client, theirs) =
            (self.client.clone(), Subject::from(String::from_utf8_lossy(theirs).into_owned()));
        let (tunnel, inside) = tokio::io::duplex(BUFFER_BYTES);
        let (mut reader, mut writer) = tokio::io::split(inside);
        tokio::spawn(async move {
            let sending = async {
                let mut buffer = Vec::with_capacity(BUFFER_BYTES);
                for number in 0.. {
                    buffer.clear();
                    buffer.put_u64_le(number);
                    reader.read_buf(&mut buffer).await.ok().filter(|&len| len > 0)?;
                    // If the other end has gone, NATS says so at once in a reply, which has no number.
                    let message = Bytes::copy_from_slice(&buffer);
                    client.publish_with_reply(theirs.clone(), ours.clone(), message).await.ok()?;
                }
                Some(())
            };
            let receiving = async {
                for number in 0_u64.. {
                    let message = incoming.next().await?;
                    writer.write_all(message.payload.strip_prefix(&number.to_le_bytes())?).await.ok()?;
                }
                Some(())
            };
            tokio::select! { _ = sending => {}, _ = receiving => {}, () = closed.cancelled() => {} }
            drop((reader, writer));
            let _ = with_timeout(client.publish(theirs, Bytes::new())).await;
        });
        tunnel
    }
}
