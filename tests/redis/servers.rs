//! Real Redis processes, on free loopback ports.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tempfile::TempDir;

pub(crate) struct Server {
    pub(crate) port: u16,
    pub(crate) arguments: Vec<String>,
    process: Option<Child>,
    folder: TempDir,
}

/// It is below the ports that the system gives out, so no connection takes it before Redis does.
pub(crate) fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || (std::process::id() % 50 * 400 + TRIED.fetch_add(1, Relaxed)) % 20_000;
    let ports = std::iter::repeat_with(|| 10_000 + next() as u16);
    ports.take(20_000).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// Gives up after far longer than any loaded machine needs.
pub(crate) fn until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_so() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Server {
    pub(crate) fn new() -> Self {
        Self::with(&[])
    }

    pub(crate) fn with(arguments: &[&str]) -> Self {
        Self::configured("", arguments)
    }

    fn configured(file: &str, arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(|&argument| argument.into()).collect();
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("redis.conf"), file).unwrap();
        let mut server = Self { port: free_port(), arguments, process: None, folder };
        server.start();
        server
    }

    /// It has all the primary's data by the time that this returns.
    pub(crate) fn replica_of(primary: &Self, arguments: &[&str]) -> Self {
        let replica = Self::with(arguments);
        replica.ask(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
        replica.await_sync();
        replica
    }

    pub(crate) fn await_sync(&self) {
        until("the replica is in sync", || self.ask("INFO replication").contains("link_status:up"));
    }

    /// It knows `primary` as `main`, and replaces it alone after a second of silence.
    pub(crate) fn sentinel(primary_port: u16, settings: &str) -> Self {
        let file = format!(
            "sentinel monitor main 127.0.0.1 {primary_port} 1\n\
             sentinel down-after-milliseconds main 1000\n\
             sentinel failover-timeout main 3000\n{settings}"
        );
        Self::configured(&file, &["--sentinel"])
    }

    /// Three primaries, each with a third of the slots.
    pub(crate) fn cluster() -> [Self; 3] {
        Self::cluster_of(&[])
    }

    /// The same, and any further nodes are replicas of the first.
    pub(crate) fn cluster_of<const N: usize>(arguments: &[&str]) -> [Self; N] {
        let buses = [(); N].map(|()| free_port().to_string());
        let nodes = buses.each_ref().map(|bus| {
            Self::with(&[&["--cluster-enabled", "yes", "--cluster-port", bus], arguments].concat())
        });
        for (place, node) in nodes.iter().enumerate().take(3) {
            let (first, next) = (place * 16_384 / 3, (place + 1) * 16_384 / 3);
            node.ask(&format!("CLUSTER ADDSLOTSRANGE {first} {}", next - 1));
            node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", place + 1));
        }
        for (place, (node, bus)) in nodes.iter().zip(buses).enumerate() {
            for other in &nodes[..place] {
                other.ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port));
            }
        }
        for replica in &nodes[3..] {
            let replicate = format!("CLUSTER REPLICATE {}", nodes[0].line("CLUSTER MYID"));
            until("it replicates", || !replica.ask(&replicate).starts_with('-'));
            replica.await_sync();
        }
        until("the cluster is up", || {
            nodes.iter().all(|node| {
                node.ask("CLUSTER INFO").contains("cluster_state:ok")
                    && node.ask("CLUSTER NODES").matches("slave").count() == N - 3
            })
        });
        nodes
    }

    pub(crate) fn start(&mut self) {
        let mut command = Command::new("redis-server");
        command.arg(self.folder.path().join("redis.conf")).args(&self.arguments);
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string()]);
        if !self.arguments.contains(&"--sentinel".into()) {
            command.args(["--save", "", "--repl-diskless-sync-delay", "0"]);
        }
        let process = command.current_dir(self.folder.path()).stdout(Stdio::null()).spawn();
        self.process = Some(process.expect("redis-server is installed; scripts/test installs it"));
        until("Redis answers", || {
            TcpStream::connect(("127.0.0.1", self.port)).is_ok() && !self.ask("PING").is_empty()
        });
    }

    /// `STOP` makes it silent with its sockets open, and `CONT` lets it go on.
    pub(crate) fn signal(&self, signal: &str) {
        let kill = format!("kill -{signal} {}", self.process.as_ref().unwrap().id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.ask("INFO replication").contains("role:master")
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).unwrap();
        }
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// The raw reply to one command.
    pub(crate) fn ask(&self, command: &str) -> String {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        // A Sentinel does not know `QUIT`, so the reply ends where that of an unknown command
        // starts.
        stream.write_all(format!("{command}\r\nTHE-END\r\n").as_bytes()).unwrap();
        // The slow log has a script's arguments, which are not text.
        let lines = BufReader::new(stream).split(b'\n').map_while(Result::ok);
        let lines =
            lines.map(|line| String::from_utf8_lossy(&line).trim_end_matches('\r').to_owned());
        lines.take_while(|line| !line.contains("THE-END")).map(|line| line + "\n").collect()
    }

    /// The last line of the reply, without the mark of a number.
    pub(crate) fn line(&self, command: &str) -> String {
        self.ask(command).lines().last().unwrap().trim_start_matches(':').into()
    }

    pub(crate) fn keys(&self) -> Vec<String> {
        self.ask("KEYS *")
            .lines()
            .filter(|line| !line.starts_with(['*', '$', '+']))
            .map(Into::into)
            .collect()
    }

    pub(crate) fn script_calls(&self) -> u64 {
        let stats = self.ask("INFO commandstats");
        let calls = stats.lines().filter(|line| line.starts_with("cmdstat_eval"));
        calls.map(|line| line.split(['=', ',']).nth(1).unwrap().parse::<u64>().unwrap()).sum()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
