//! Calls made of bare HTTP/2 frames, for what no generated client would send.

use bytes::Bytes;
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use tonic::{Code, Status};

use super::Server;

pub struct Connection(SendRequest<Bytes>);

pub struct Call {
    pub body: SendStream<Bytes>,
    response: ResponseFuture,
}

/// The prefix of a message.
pub fn prefix(is_compressed: bool, len: usize) -> Vec<u8> {
    [&[u8::from(is_compressed)][..], &(len as u32).to_be_bytes()].concat()
}

impl Connection {
    pub async fn to(server: &Server) -> Self {
        let socket = tokio::net::TcpStream::connect(&server.address).await.unwrap();
        let (requests, connection) = h2::client::handshake(socket).await.unwrap();
        tokio::spawn(connection);
        Self(requests)
    }

    /// Sends these bytes to a method of `SketchService`, and leaves the call open.
    pub async fn begin(&self, method: &str, headers: &[(&str, &str)], bytes: Vec<u8>) -> Call {
        let request = http::Request::post(format!("http://server/oftener.v1.SketchService/{method}"));
        let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let request = request.header("content-type", "application/grpc").body(()).unwrap();
        let (response, mut body) =
            self.0.clone().ready().await.unwrap().send_request(request, false).unwrap();
        body.send_data(bytes.into(), false).unwrap();
        Call { body, response }
    }
}

impl Call {
    /// Waits for the call's end.
    pub async fn status(self) -> Status {
        let (head, mut body) = self.response.await.unwrap().into_parts();
        if let Some(status) = Status::from_header_map(&head.headers) {
            return status;
        }
        while body.data().await.is_some() {}
        Status::from_header_map(&body.trailers().await.unwrap().unwrap()).unwrap()
    }

    /// Ends the request, and gives the call's code and message.
    pub async fn finish(mut self) -> (Code, String) {
        // The server may have ended the call already.
        let _ = self.body.send_data(Bytes::new(), true);
        let status = self.status().await;
        (status.code(), status.message().into())
    }
}
