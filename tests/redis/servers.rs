//! Real Redis processes, on free loopback ports.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use tempfile::TempDir;

pub(crate) struct Server {
    pub(crate) port: u16,
    arguments: Vec<String>,
    process: Option<Child>,
    folder: TempDir,
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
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
        let arguments = arguments.iter().map(|&argument| argument.into()).collect();
        let mut server = Self {
            port: free_port(),
            arguments,
            process: None,
            folder: tempfile::tempdir().unwrap(),
        };
        server.start();
        server
    }

    /// Three primaries, each with a third of the slots.
    pub(crate) fn cluster() -> [Self; 3] {
        let buses = [(); 3].map(|()| free_port());
        let nodes = buses.map(|bus| {
            Self::with(&["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()])
        });
        for (place, node) in nodes.iter().enumerate() {
            node.ask(&format!(
                "CLUSTER ADDSLOTSRANGE {} {}",
                place * 16_384 / 3,
                (place + 1) * 16_384 / 3 - 1
            ));
            node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", place + 1));
        }
        for (node, bus) in nodes.iter().zip(buses).skip(1) {
            nodes[0].ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port));
        }
        until("the cluster is up", || {
            nodes.iter().all(|node| node.ask("CLUSTER INFO").contains("cluster_state:ok"))
        });
        nodes
    }

    pub(crate) fn start(&mut self) {
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--save", "", "--port", &self.port.to_string()])
            .args(&self.arguments);
        let process = command.current_dir(self.folder.path()).stdout(Stdio::null()).spawn();
        self.process = Some(process.expect("redis-server is installed; scripts/test installs it"));
        until("Redis answers", || {
            TcpStream::connect(("127.0.0.1", self.port)).is_ok()
                && self.ask("PING").contains("PONG")
        });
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
        write!(stream, "{command}\r\nQUIT\r\n").unwrap();
        BufReader::new(stream).lines().map_while(Result::ok).map(|line| line + "\n").collect()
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
