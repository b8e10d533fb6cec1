//! The real binary, run on loopback in a directory of its own. Tests and benchmarks share this.
#![allow(dead_code)]

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use oftener::client::{Client, Quotas, Role};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_oftener");
pub const ADMIN_TOKEN: &str = "admin-token-for-tests";
const TIMEOUT: Duration = Duration::from_secs(120);

/// How many times longer than usual the seeded tests run.
pub fn scale() -> u32 {
    std::env::var("OFTENER_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

/// A free port below the range that the kernel hands out, so that it is still free after a restart.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let candidates = std::iter::repeat_with(|| {
        12_000 + (std::process::id() * 211 + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000
    });
    candidates
        .map(|port| port as u16)
        .find(|&port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}

pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < TIMEOUT, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(3));
    }
}

/// The binary, with no settings from the caller's environment.
pub fn oftener() -> Command {
    wrapped(&[], BINARY)
}

fn wrapped(wrapper: &[String], binary: &str) -> Command {
    let mut words = wrapper.iter().map(String::as_str).chain([binary]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    for (name, _) in std::env::vars_os().filter(|(name, _)| {
        ["OFTENER_", "OTEL_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix))
    }) {
        command.env_remove(name);
    }
    command.env_remove("ORT_DYLIB_PATH");
    command
}

/// Every file below a directory, with its size.
pub fn files(dir: &Path) -> Vec<(PathBuf, u64)> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let below = |entry: fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_file() => vec![(entry.path(), found.len())],
        _ => files(&entry.path()),
    };
    let mut files: Vec<_> = entries.flat_map(below).collect();
    files.sort();
    files
}

/// Every file below a directory, with its bytes.
pub fn image(dir: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    files(dir).into_iter().map(|(path, _)| (path.clone(), fs::read(path).unwrap())).collect()
}

/// The files below a directory that hold this text. One that goes away meanwhile holds nothing.
pub fn files_with(dir: &Path, text: &str) -> Vec<PathBuf> {
    let holds =
        |path: &PathBuf| fs::read(path).is_ok_and(|bytes| bstr::ByteSlice::contains_str(&bytes[..], text));
    files(dir).into_iter().map(|(path, _)| path).filter(holds).collect()
}

/// Killed when dropped.
pub struct Server {
    pub home: TempDir,
    pub address: String,
    pub admin_address: String,
    /// It is listened on only after [`Server::with_redis`].
    pub redis_address: String,
    pub flags: Vec<String>,
    pub variables: Vec<(&'static str, String)>,
    /// A command that runs the server as its own process, such as `strace -D`. It also runs commands.
    pub wrapper: Vec<String>,
    pub binary: String,
    child: Option<Child>,
}

impl Server {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Self {
        let mut server = Self::stopped(flags);
        server.restart();
        server
    }

    pub fn stopped(flags: &[&str]) -> Self {
        let [address, admin_address, redis_address] = [(); 3].map(|()| format!("127.0.0.1:{}", free_port()));
        // Under `target`, since the system's temporary directory may be in memory, where fsync is free.
        let home = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        Self {
            home,
            address,
            admin_address,
            redis_address,
            flags: flags.iter().map(|&flag| flag.into()).collect(),
            variables: Vec::new(),
            wrapper: Vec::new(),
            binary: BINARY.into(),
            child: None,
        }
    }

    /// Not yet started. It demands tokens, and [`ADMIN_TOKEN`] is in the file `admin-tokens`.
    pub fn secured(flags: &[&str]) -> Self {
        let server = Self::stopped(&[&["--admin-token-file", "admin-tokens"], flags].concat());
        fs::write(server.home.path().join("admin-tokens"), ADMIN_TOKEN).unwrap();
        server
    }

    pub fn start_secured(flags: &[&str]) -> Self {
        let mut server = Self::secured(flags);
        server.restart();
        server
    }

    /// From its next start on, it speaks Redis's protocol too.
    pub fn with_redis(mut self) -> Self {
        self.flags.extend(["--redis-listen".into(), self.redis_address.clone()]);
        self
    }

    pub fn data_dir(&self) -> PathBuf {
        self.home.path().join("oftener-data")
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().unwrap())
    }

    /// What the latest run has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("server.log")).unwrap()
    }

    /// Kills it if it runs, and starts it without waiting.
    pub fn spawn(&mut self) {
        self.kill();
        let mut command = wrapped(&self.wrapper, &self.binary);
        command
            .args(["serve", "--listen", &self.address, "--admin-listen", &self.admin_address])
            .args(&self.flags);
        command
            .current_dir(self.home.path())
            .env("OFTENER_LOG", "warn,oftener=debug")
            .envs(self.variables.clone());
        self.child =
            Some(command.stderr(File::create(self.home.path().join("server.log")).unwrap()).spawn().unwrap());
    }

    /// Kills it if it runs, and starts it. An error is the log of a start that failed.
    pub fn try_restart(&mut self) -> Result<(), String> {
        self.spawn();
        let is_ready = |server: &Self| {
            ["ready grpc=", r#""message":"ready""#].iter().any(|line| server.log().contains(line))
        };
        wait_until("the server is ready", || is_ready(self) || !self.is_running());
        if is_ready(self) { Ok(()) } else { Err(self.log()) }
    }

    pub fn restart(&mut self) {
        self.try_restart().unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    /// With SIGTERM.
    pub fn stop(&mut self) -> ExitStatus {
        kill_process(self.pid(), Signal::TERM).unwrap();
        wait_until("the server exits", || !self.is_running());
        self.child.take().unwrap().wait().unwrap()
    }

    pub async fn client(&self) -> Client {
        Client::connect(&self.address).await.unwrap()
    }

    pub async fn admin(&self) -> Client {
        let (client, is_secured) = (self.client().await, self.home.path().join("admin-tokens").exists());
        if is_secured { client.with_token(ADMIN_TOKEN).unwrap() } else { client }
    }

    /// Creates a tenant, and returns a client with a token to write there, and that token's id.
    pub async fn tenant(&self, name: &str, quotas: Quotas) -> (Client, String) {
        let admin = self.admin().await;
        admin.create_tenant(name, quotas).await.unwrap();
        let token = admin.create_token(name, Role::Write, "").await.unwrap();
        (admin.with_tenant(name).unwrap().with_token(&token.secret).unwrap(), token.info.id)
    }

    /// The admin port's whole reply.
    pub fn http(&self, path: &str) -> String {
        let (mut socket, mut reply) =
            (std::net::TcpStream::connect(&self.admin_address).unwrap(), String::new());
        write!(socket, "GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
        socket.read_to_string(&mut reply).unwrap();
        reply
    }

    /// The value of one series of `/metrics`, such as `pool_used_bytes{pool="replies"}`.
    pub fn metric(&self, series: &str) -> Option<u64> {
        let page = self.http("/metrics");
        page.lines().find_map(|line| line.strip_prefix("oftener_")?.strip_prefix(series)?.trim().parse().ok())
    }

    /// A command aimed at this server, run in its home directory.
    pub fn command(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = wrapped(&self.wrapper, &self.binary);
        command.args(args).env("OFTENER_ADDR", &self.address).current_dir(self.home.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs a command line, which is split at spaces.
    pub fn run(&self, line: &str, input: impl AsRef<[u8]>) -> Output {
        let mut child = self.command(line.split(' ')).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
        // The command may rightly stop reading early.
        std::thread::spawn(move || stdin.write_all(&input));
        child.wait_with_output().unwrap()
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str, input: impl AsRef<[u8]>) -> String {
        let output = self.run(line, input);
        assert!(output.status.success(), "`{line}` failed: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Checks that a command fails and says all of these things.
    #[track_caller]
    pub fn fails(&self, line: &str, input: impl AsRef<[u8]>, phrases: &[&str]) {
        let output = self.run(line, input);
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(!output.status.success(), "`{line}` succeeded: {said}");
        assert!(
            phrases.iter().all(|phrase| said.contains(phrase)),
            "`{line}` should say {phrases:?}, but said: {said}"
        );
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

pub async fn export(client: &Client, name: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    client.export(name, &mut bytes).await.unwrap();
    bytes
}
