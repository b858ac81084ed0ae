//! TLS, SASL, and the settings that lead to a cluster.

use super::cluster::Cluster;
use super::session::{Login, PASSWORD, USER};
use crate::common::binary::Folder;
use crate::common::server::{ANY_PORTS, REPLAY, crossing, eventually, zone};
use crate::connectors::{metric, serve};
use std::{sync::Arc, time::Duration};

/// It has one report. The folder has the right certificate and password, and a wrong one of each.
pub(super) fn guarded_cluster(login: Login) -> (Cluster, Folder) {
    let [own, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let key = own.signing_key.serialize_der().try_into().unwrap();
    #[expect(deprecated, reason = "ring is the provider that the server has")]
    let tls = rustls::ServerConfig::builder().with_no_client_auth().with_single_cert(vec![own.cert.der().clone()], key);
    let cluster = Cluster::start(2);
    cluster.with(|state| (state.tls, state.login) = (Some(Arc::new(tls.unwrap())), Some(login)));
    cluster.write(1, [crossing(0)]);
    let folder = Folder::new().with("own.pem", own.cert.pem()).with("other.pem", other.cert.pem());
    (
        cluster,
        folder.with("right", PASSWORD).with("wrong", "the password of another").with("zone.json", zone().to_string()),
    )
}

fn table(name: &str, url: &str, more: &str) -> String {
    format!("[connectors.{name}]\nkind = 'kafka-in'\nurl = '{url}'\ntopic = 't'\n{more}\n")
}

fn login(ca: &str, password: &str, mechanism: &str) -> String {
    format!("ca_file = '{ca}.pem'\nuser = '{USER}'\npassword_file = '{password}'\nmechanism = '{mechanism}'")
}

#[test]
fn each_mechanism_logs_in_over_tls_and_each_refusal_names_its_cause_and_no_password() {
    for (mechanism, another) in [("PLAIN", "scram-sha-256"), ("SCRAM-SHA-256", "plain"), ("SCRAM-SHA-512", "plain")] {
        let (cluster, folder) = guarded_cluster(Login { mechanism, lifetime: None });
        let (url, own) = (format!("kafkas://127.0.0.1:{}", cluster.port), mechanism.to_lowercase());
        let refused = [
            ("password", url.clone(), login("own", "wrong", &own), "SaslAuthenticationFailed"),
            ("mechanism", url.clone(), login("own", "right", another), "the broker has only"),
            ("certificate", url.clone(), login("other", "right", &own), "TLS: invalid peer certificate"),
            ("anonymous", url.clone(), "ca_file = 'own.pem'".into(), "may want a login"),
            ("plaintext", url.replace("kafkas", "kafka"), String::new(), "wants TLS"),
        ];
        let mut config = table("good", &url, &login("own", "right", &own));
        config += &table("out", &url, &login("own", "right", &own)).replace("kafka-in", "kafka-out");
        config.extend(refused.iter().map(|(name, url, more, _)| table(name, url, more)));
        let folder = folder.with("config.toml", config);
        let server = serve(&folder, &format!("{REPLAY} --queries zone.json --log-level trace"));
        eventually("the event is delivered", || metric(&server, "messages_total", "out") == 1.0);
        eventually("the others fail", || {
            refused.iter().all(|(name, ..)| metric(&server, "failures_total", name) > 0.0)
        });
        let log = server.into_log();
        for (name, _, _, cause) in refused {
            assert!(
                log.lines().any(|line| line.contains(&format!("connector {name}:")) && line.contains(cause)),
                "{log}"
            );
        }
        assert!(!log.contains("the password of"), "{log}");
    }
}

#[test]
fn a_login_is_renewed_before_it_runs_out_and_a_dead_address_is_passed_over() {
    let (cluster, folder) = guarded_cluster(Login { mechanism: "PLAIN", lifetime: Some(Duration::from_secs(6)) });
    let url = format!("kafkas://127.0.0.1:{},127.0.0.1:{}", crate::common::brokers::free_port(), cluster.port);
    let folder = folder.with("config.toml", table("c", &url, &login("own", "right", "PLAIN")));
    let server = serve(&folder, REPLAY);
    eventually("it reads", || metric(&server, "messages_total", "c") == 1.0);
    // It has one connection for the metadata, and two to each broker.
    eventually("it has logged in again", || cluster.with(|state| state.logins) >= 10);
    assert_eq!(metric(&server, "failures_total", "c"), 0.0);
}

#[test]
fn faulty_settings_are_named_without_the_password() {
    let faults = [
        ("a", "kafka://user:hunter2@127.0.0.1", "", "not in it"),
        ("b", "127.0.0.1:9092", "", "kafka://HOST:9092"),
        ("c", "kafka://127.0.0.1", "user = 'u'\npassword_file = 'p'", "\"mechanism\""),
        ("d", "kafka://127.0.0.1", "mechanism = 'gssapi'", "scram-sha-512"),
        ("e", "kafka://127.0.0.1", "id_from_keys = true", "\"id_from_key\""),
    ];
    let mut config: String = faults.iter().map(|(name, url, more, _)| table(name, url, more)).collect();
    config += &table("f", "kafka://127.0.0.1", "").replace("'t'", "'fleet/#'");
    let folder = Folder::new().with("p", "hunter2").with("config.toml", config);
    let mut run =
        folder.run(&format!("serve {ANY_PORTS} --config config.toml")).exits(1).says(&["\"f\"", "not a topic"]);
    for (name, _, _, cause) in faults {
        run = run.says(&[&format!("\"{name}\""), cause]);
    }
    assert!(!run.stderr.contains("hunter2"));
}
