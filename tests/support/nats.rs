//! Real `nats-server` processes on loopback, and links to them that can be cut.
#![allow(dead_code)]

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::process::Pid;
use serde_json::Value;
use tempfile::TempDir;

use super::server::{Server, free_port, wait_until};

pub const ALWAYS_SYNC: &str = "sync_interval: always";

/// Settings that put every client into an account with these limits for JetStream.
pub fn account(limits: &str) -> String {
    format!(
        "accounts {{ A {{ jetstream {{\n{limits}\n}}, users: [{{ user: u, password: p }}] }} }}\nno_auth_user: u"
    )
}

struct Node {
    port: u16,
    monitor: u16,
    /// Of `nats-server-VERSION` on the PATH; or else it is plain `nats-server`.
    version: Option<String>,
    child: Option<Child>,
}

/// Killed when dropped.
pub struct Nats {
    pub home: TempDir,
    nodes: Vec<Node>,
}

impl Nats {
    /// Three, which call fsync before they acknowledge.
    pub fn start() -> Self {
        Self::start_with(3, ALWAYS_SYNC, "")
    }

    /// With these settings for JetStream, and these others. `OFTENER_TEST_NATS` may name their version.
    pub fn start_with(len: usize, jetstream: &str, others: &str) -> Self {
        Self::start_as(std::env::var("OFTENER_TEST_NATS").ok().as_deref(), len, jetstream, others)
    }

    pub fn start_as(version: Option<&str>, len: usize, jetstream: &str, others: &str) -> Self {
        let home = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let node = |_| Node {
            port: free_port(),
            monitor: free_port(),
            version: version.map(Into::into),
            child: None,
        };
        let nodes = (0..len).map(node).collect();
        let (mut nats, routes) =
            (Self { home, nodes }, Vec::from_iter((0..len).map(|_| format!("127.0.0.1:{}", free_port()))));
        for (index, route) in routes.iter().enumerate() {
            let Node { port, monitor, .. } = nats.nodes[index];
            let mut config = format!(
                "server_name: n{index}\nlisten: 127.0.0.1:{port}\nhttp: 127.0.0.1:{monitor}\n\
                 jetstream {{ store_dir: n{index}\n{jetstream} }}\n{others}\n"
            );
            if len > 1 {
                // Clients would otherwise learn the servers' own addresses, and go round a link that is cut.
                let routes = routes.join(", nats://");
                config += &format!(
                    "cluster {{ name: test, listen: {route}, no_advertise: true, routes: [nats://{routes}] }}"
                );
            }
            fs::write(nats.home.path().join(format!("n{index}.conf")), config).unwrap();
            nats.restart(index);
        }
        nats.wait_until_whole();
        nats
    }

    pub fn restart(&mut self, index: usize) {
        self.kill(index);
        let log =
            File::options().create(true).append(true).open(self.home.path().join(format!("n{index}.log")));
        let suffix = self.nodes[index].version.as_ref().map(|version| format!("-{version}"));
        let mut command = Command::new(format!("nats-server{}", suffix.unwrap_or_default()));
        command.args(["-c", &format!("n{index}.conf")]).current_dir(self.home.path()).stderr(log.unwrap());
        self.nodes[index].child =
            Some(command.spawn().expect("nats-server must be on the PATH, as .ci/install puts it"));
    }

    pub fn restart_as(&mut self, index: usize, version: &str) {
        self.nodes[index].version = Some(version.into());
        self.restart(index);
    }

    /// Changes the settings of every server, which must then be restarted.
    pub fn edit(&self, old: &str, new: &str) {
        for index in 0..self.nodes.len() {
            let path = self.home.path().join(format!("n{index}.conf"));
            fs::write(&path, fs::read_to_string(&path).unwrap().replace(old, new)).unwrap();
        }
    }

    pub fn kill(&mut self, index: usize) {
        if let Some(mut child) = self.nodes[index].child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    pub fn pid(&self, index: usize) -> Pid {
        Pid::from_child(self.nodes[index].child.as_ref().unwrap())
    }

    pub fn ports(&self) -> Vec<u16> {
        self.nodes.iter().map(|node| node.port).collect()
    }

    pub fn urls(&self) -> String {
        urls(&self.ports())
    }

    pub fn monitors(&self) -> String {
        Vec::from_iter(self.nodes.iter().map(|node| format!("http://127.0.0.1:{}", node.monitor))).join(",")
    }

    pub async fn jetstream(&self) -> async_nats::jetstream::Context {
        async_nats::jetstream::new(async_nats::connect(urls(&self.ports()[..1])).await.unwrap())
    }

    fn page(&self, index: usize, path: &str) -> Option<Value> {
        let (mut socket, mut reply) =
            (TcpStream::connect(("127.0.0.1", self.nodes[index].monitor)).ok()?, String::new());
        socket.set_read_timeout(Some(Duration::from_secs(2))).ok()?;
        write!(socket, "GET {path} HTTP/1.0\r\n\r\n").ok()?;
        socket.read_to_string(&mut reply).ok()?;
        serde_json::from_str(reply.split_once("\r\n\r\n")?.1).ok()
    }

    /// Until every server is up, and has caught up with the others.
    pub fn wait_until_whole(&self) {
        let is_well = |index| self.page(index, "/healthz").is_some_and(|health| health["status"] == "ok");
        wait_until("NATS is whole", || {
            std::thread::sleep(Duration::from_millis(50));
            (0..self.nodes.len()).all(is_well)
        });
    }

    /// What this server knows of each stream.
    pub fn streams(&self, index: usize) -> Vec<Value> {
        let page = self.page(index, "/jsz?streams=true").unwrap_or_default();
        page["account_details"][0]["stream_detail"].as_array().cloned().unwrap_or_default()
    }

    pub fn stream(&self, name: &str) -> Value {
        self.streams(0).into_iter().find(|stream| stream["name"] == name).unwrap_or_default()
    }

    pub fn leader(&self, stream: &str) -> usize {
        let mut leader = None;
        wait_until("the stream has a leader", || {
            leader = self.stream(stream)["cluster"]["leader"]
                .as_str()
                .and_then(|name| name.get(1..)?.parse().ok());
            leader.is_some()
        });
        leader.unwrap()
    }

    /// A server of its cluster, not yet started.
    pub fn member(&self, shard: u32, flags: &[&str]) -> Server {
        self.member_at(&self.urls(), shard, flags)
    }

    pub fn member_at(&self, urls: &str, shard: u32, flags: &[&str]) -> Server {
        let (monitors, shard, replicas) = (self.monitors(), shard.to_string(), self.nodes.len().to_string());
        let own =
            ["--nats", urls, "--nats-monitor", &monitors, "--shard", &shard, "--nats-replicas", &replicas];
        Server::stopped(&[&own[..], flags].concat())
    }

    /// A running server for each of these shards.
    pub fn members<const N: usize>(&self, shards: [u32; N], flags: &[&str]) -> [Server; N] {
        let mut servers = shards.map(|shard| self.member(shard, flags));
        servers.iter_mut().for_each(Server::restart);
        servers
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        (0..self.nodes.len()).for_each(|index| self.kill(index));
    }
}

fn urls(ports: &[u16]) -> String {
    Vec::from_iter(ports.iter().map(|port| format!("nats://127.0.0.1:{port}"))).join(",")
}

/// A way to every NATS server. While it is cut nothing passes and nothing closes, and what was held up comes late.
pub struct Link {
    pub urls: String,
    is_cut: Arc<AtomicBool>,
}

impl Link {
    pub fn to(nats: &Nats) -> Self {
        let is_cut = Arc::new(AtomicBool::new(false));
        let relay = |target: u16| {
            let (listener, is_cut) = (TcpListener::bind("127.0.0.1:0").unwrap(), is_cut.clone());
            let port = listener.local_addr().unwrap().port();
            std::thread::spawn(move || {
                for near in listener.incoming().flatten() {
                    let Ok(far) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                    for (from, to) in [(&near, &far), (&far, &near)] {
                        let (from, to, is_cut) =
                            (from.try_clone().unwrap(), to.try_clone().unwrap(), is_cut.clone());
                        std::thread::spawn(move || pass(from, to, &is_cut));
                    }
                }
            });
            port
        };
        Self { urls: urls(&Vec::from_iter(nats.ports().into_iter().map(relay))), is_cut }
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Relaxed);
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, is_cut: &AtomicBool) {
    let (mut buffer, _) = (vec![0; 64 << 10], to.set_nodelay(true));
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        while is_cut.load(Relaxed) {
            std::thread::sleep(Duration::from_millis(10));
        }
        if to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
