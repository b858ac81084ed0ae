//! One connection to the simulated cluster: TLS, the framing of requests, and the broker's side of SASL.

use super::cluster::Shared;
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Encodable, HeaderVersion, Request, decode_request_header_from_buffer};
use ring::{digest, hmac, pbkdf2};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

/// Each request that it has, with the versions that Kafka 4 has of it at least.
const APIS: [(ApiKey, i16, i16); 7] = [
    (ApiKey::Produce, 3, 9),
    (ApiKey::Fetch, 4, 12),
    (ApiKey::ListOffsets, 1, 7),
    (ApiKey::Metadata, 0, 12),
    (ApiKey::SaslHandshake, 0, 1),
    (ApiKey::ApiVersions, 0, 3),
    (ApiKey::SaslAuthenticate, 0, 2),
];
pub const USER: &str = "fleet=north,1";
/// Normalizing would change its last letters.
pub const PASSWORD: &str = "the password of the \u{fb02}eet";

#[derive(Clone, Copy)]
pub struct Login {
    pub mechanism: &'static str,
    /// A connection that asks for anything later than this after its login is closed.
    pub lifetime: Option<Duration>,
}

pub fn serve(socket: TcpStream, node: usize, shared: &Shared) {
    socket.set_nodelay(true).unwrap();
    let (tls, login) = {
        let state = shared.state.lock();
        (state.tls.clone(), state.login)
    };
    let mut session = Session { node, shared, login, logged_in: None, scram_so_far: None };
    match tls {
        Some(config) => session.run(rustls::StreamOwned::new(rustls::ServerConnection::new(config).unwrap(), socket)),
        None => session.run(socket),
    };
}

struct Session<'a> {
    node: usize,
    shared: &'a Shared,
    login: Option<Login>,
    logged_in: Option<Instant>,
    scram_so_far: Option<String>,
}

fn answer<R: Request>(
    header: &RequestHeader,
    mut body: Bytes,
    respond: impl FnOnce(R) -> Option<R::Response>,
) -> Option<Vec<u8>> {
    let (version, mut frame) = (header.request_api_version, Vec::new());
    let response = respond(R::decode(&mut body, version).unwrap())?;
    let header = ResponseHeader::default().with_correlation_id(header.correlation_id);
    header.encode(&mut frame, R::Response::header_version(version)).unwrap();
    response.encode(&mut frame, version).unwrap();
    Some([&(frame.len() as u32).to_be_bytes(), &frame[..]].concat())
}

impl Session<'_> {
    fn run(&mut self, mut stream: impl Read + Write) -> Option<()> {
        loop {
            let mut length = [0; 4];
            stream.read_exact(&mut length).ok()?;
            let mut frame = vec![0; Some(u32::from_be_bytes(length) as usize).filter(|&length| length < 16 << 20)?];
            stream.read_exact(&mut frame).ok()?;
            stream.write_all(&self.respond(frame.into())?).and(stream.flush()).ok()?;
        }
    }

    fn respond(&mut self, mut body: Bytes) -> Option<Vec<u8>> {
        let header = &decode_request_header_from_buffer(&mut body).ok()?;
        let (node, shared) = (self.node, self.shared);
        let is_within =
            |login: Login| self.logged_in.is_some_and(|at| login.lifetime.is_none_or(|it| at.elapsed() < it));
        match ApiKey::try_from(header.request_api_key).unwrap() {
            ApiKey::ApiVersions => answer(header, body, |_: ApiVersionsRequest| {
                let listed = APIS.map(|(key, least, most)| {
                    let api = api_versions_response::ApiVersion::default().with_api_key(key as i16);
                    api.with_min_version(least).with_max_version(most)
                });
                Some(ApiVersionsResponse::default().with_api_keys(listed.into()))
            }),
            ApiKey::SaslHandshake => answer(header, body, |request: SaslHandshakeRequest| {
                let own = self.login?.mechanism;
                let code = if *request.mechanism == *own { 0 } else { ResponseError::UnsupportedSaslMechanism.code() };
                Some(SaslHandshakeResponse::default().with_error_code(code).with_mechanisms(vec![own.into()]))
            }),
            ApiKey::SaslAuthenticate => answer(header, body, |request| self.authenticate(request)),
            _ if !self.login.is_none_or(is_within) => None,
            ApiKey::Metadata => {
                answer(header, body, |request: MetadataRequest| Some(shared.state.lock().metadata(request)))
            }
            ApiKey::Fetch => answer(header, body, |request: FetchRequest| Some(shared.fetch(node, &request))),
            ApiKey::ListOffsets => answer(header, body, |request: ListOffsetsRequest| {
                Some(shared.state.lock().list_offsets(node, request))
            }),
            ApiKey::Produce => {
                answer(header, body, |request: ProduceRequest| shared.state.lock().produce(node, request))
            }
            _ => None,
        }
    }

    /// A refusal repeats what it was sent, as a careless broker might.
    fn authenticate(&mut self, request: SaslAuthenticateRequest) -> Option<SaslAuthenticateResponse> {
        let (login, message) = (self.login?, str::from_utf8(&request.auth_bytes).ok()?);
        let response = SaslAuthenticateResponse::default();
        let last = match (login.mechanism, self.scram_so_far.take()) {
            ("PLAIN", _) => (message == format!("\0{USER}\0{PASSWORD}")).then(String::new),
            (_, None) => {
                let nonce = message.strip_prefix("n,,n=fleet=3Dnorth=2C1,r=")?;
                let challenge = format!("r={nonce}broker,s={},i=4096", BASE64_STANDARD.encode("salt"));
                self.scram_so_far = Some(format!("{},{challenge}", &message[3..]));
                return Some(response.with_auth_bytes(challenge.into()));
            }
            (mechanism, Some(so_far)) => verify_scram(mechanism, &so_far, message),
        };
        let Some(last) = last else {
            let code = ResponseError::SaslAuthenticationFailed.code();
            return Some(response.with_error_code(code).with_error_message(Some(message.to_owned().into())));
        };
        self.logged_in = Some(Instant::now());
        self.shared.state.lock().logins += 1;
        Some(
            response
                .with_auth_bytes(last.into())
                .with_session_lifetime_ms(login.lifetime.unwrap_or_default().as_millis() as i64),
        )
    }
}

/// Gives the broker's last message, if the client's proof is right.
fn verify_scram(mechanism: &str, so_far: &str, message: &str) -> Option<String> {
    let (hash, derivation) = match mechanism {
        "SCRAM-SHA-256" => (hmac::HMAC_SHA256, pbkdf2::PBKDF2_HMAC_SHA256),
        _ => (hmac::HMAC_SHA512, pbkdf2::PBKDF2_HMAC_SHA512),
    };
    let sign = |key: &[u8], text: &str| hmac::sign(&hmac::Key::new(hash, key), text.as_bytes()).as_ref().to_vec();
    let digest = |bytes: &[u8]| digest::digest(hash.digest_algorithm(), bytes).as_ref().to_vec();
    let mut salted = vec![0; hash.digest_algorithm().output_len()];
    pbkdf2::derive(derivation, 4096.try_into().unwrap(), b"salt", PASSWORD.as_bytes(), &mut salted);
    let stored_key = digest(&sign(&salted, "Client Key"));

    let (unproven, proof) = message.split_once(",p=")?;
    let exchange = format!("{so_far},{unproven}");
    let proof = BASE64_STANDARD.decode(proof).ok()?;
    let client_key: Vec<u8> = proof.iter().zip(sign(&stored_key, &exchange)).map(|(a, b)| a ^ b).collect();
    let signature = sign(&sign(&salted, "Server Key"), &exchange);
    (digest(&client_key) == stored_key).then(|| format!("v={}", BASE64_STANDARD.encode(signature)))
}
