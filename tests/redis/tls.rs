//! TLS with a private CA and client certificates.

use crate::connecting::refusal;
use crate::servers::{Server, free_port};
use crate::{engine, patient, policy, reason, used};
use ratewell::redis::{Engine, Options};
use ratewell::{ErrorKind, Limit};
use std::process::Command;
use tempfile::TempDir;

/// A CA, and a certificate from it for 127.0.0.1 that servers and clients both use.
pub(crate) struct Authority(TempDir);

impl Authority {
    pub(crate) fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, rest) in [
            ("ca", ""),
            (
                "own",
                "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1",
            ),
        ] {
            let arguments = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 1 -subj /CN={name} \
                 -keyout {name}.key -out {name}.crt {rest}"
            );
            let made = Command::new("openssl")
                .args(arguments.split_whitespace())
                .current_dir(&folder)
                .output();
            assert!(made.expect("openssl is installed; scripts/test installs it").status.success());
        }
        Self(folder)
    }

    fn read(&self, file: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(file)).unwrap()
    }

    /// Has the server listen for TLS too, and gives that port.
    pub(crate) fn secure(&self, server: &Server) -> u16 {
        let port = free_port();
        assert_eq!(
            server.line(&format!("CONFIG SET {}", self.settings(port).replace('\n', " "))),
            "+OK"
        );
        port
    }

    pub(crate) fn settings(&self, port: u16) -> String {
        let folder = self.0.path().display();
        format!(
            "tls-cert-file {folder}/own.crt\ntls-key-file {folder}/own.key\ntls-ca-cert-file {folder}/ca.crt\ntls-port {port}"
        )
    }

    pub(crate) fn trusted_by(&self, options: Options) -> Options {
        patient(options)
            .tls_ca(self.read("ca.crt"))
            .tls_identity(self.read("own.crt"), self.read("own.key"))
    }
}

fn url(port: u16) -> String {
    format!("rediss://127.0.0.1:{port}")
}

#[tokio::test]
async fn a_single_node_sentinel_and_cluster_decide_over_tls() {
    let (authority, server, nodes) = (Authority::new(), Server::new(), Server::cluster());
    let (port, sentinel_port) = (authority.secure(&server), free_port());
    let _sentinel =
        Server::sentinel(port, &(authority.settings(sentinel_port) + "\ntls-replication yes"));
    let ports = nodes.each_ref().map(|node| authority.secure(node));
    for (node, port) in nodes.iter().zip(ports) {
        node.ask(&format!("CONFIG SET cluster-announce-port {port}"));
    }
    let is_known = |port: &u16| nodes[0].ask("CLUSTER SLOTS").contains(&format!(":{port}\n"));
    crate::until("the ports are known", async || ports.iter().all(is_known)).await;

    for options in [
        Options::new(&url(port)),
        Options::sentinel("rediss://main/1", [url(sentinel_port)]),
        Options::cluster([url(ports[0])]),
    ] {
        let engine = engine(&[Limit::stock(1)], authority.trusted_by(options)).await;
        for key in ["a", "b", "c", "d", "e"] {
            assert_eq!((reason(&engine, key).await, used(&engine, key).await), (None, vec![1]));
        }
    }
}

#[tokio::test]
async fn a_certificate_that_is_missing_or_foreign_is_named() {
    let (authority, other, server) = (Authority::new(), Authority::new(), Server::new());
    let options = Options::new(&url(authority.secure(&server)));
    for options in [
        options.clone(),
        other.trusted_by(options.clone()),
        options.clone().tls_ca(authority.read("ca.crt")),
    ] {
        let error = refusal(options).await;
        assert!(error.to_lowercase().contains("certificate"), "{error}");
    }
    for (options, words) in [
        (options.tls_identity("nonsense", "nonsense"), "private key"),
        (authority.trusted_by(Options::new(&server.url())), "rediss://"),
    ] {
        let error = Engine::connect(policy(&[Limit::stock(1)]), options).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Setting && error.to_string().contains(words), "{error}");
    }
}
