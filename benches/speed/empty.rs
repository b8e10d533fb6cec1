//! A tonic server that answers every message with an empty one, on one thread: this program, started again.

use std::convert::Infallible;
use std::process::{Child, Command};

use anyhow::Result;
use rustix::process::Pid;
use tonic::server::Grpc;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Streaming};
use tonic_prost::ProstCodec;
use tower::service_fn;

use crate::server::{free_port, wait_until};

/// Holds the address to serve on.
pub const VARIABLE: &str = "EMPTY_SERVER_ADDRESS";

pub async fn serve(address: &str) -> Result<()> {
    let answer = service_fn(async |request: http::Request<tonic::body::Body>| {
        let mut grpc = Grpc::new(ProstCodec::<(), ()>::default());
        Ok::<_, Infallible>(match request.uri().path().contains("Stream") {
            true => {
                grpc.streaming(
                    service_fn(async |each: Request<Streaming<()>>| Ok(Response::new(each.into_inner()))),
                    request,
                )
                .await
            }
            false => grpc.unary(service_fn(async |_| Ok(Response::new(()))), request).await,
        })
    });
    let incoming = TcpIncoming::bind(address.parse()?)?.with_nodelay(Some(true));
    Ok(tonic::transport::Server::builder().serve_with_incoming(answer, incoming).await?)
}

/// Killed when dropped.
pub struct Empty {
    pub address: String,
    child: Child,
}

impl Empty {
    pub fn start() -> Result<Self> {
        let address = format!("127.0.0.1:{}", free_port());
        let child = Command::new(std::env::current_exe()?).env(VARIABLE, &address).spawn()?;
        let server = Self { address, child };
        wait_until("the empty server listens", || std::net::TcpStream::connect(&server.address).is_ok());
        Ok(server)
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }
}

impl Drop for Empty {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}
