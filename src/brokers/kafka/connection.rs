//! A connection to one broker, which has one request under way at a time.

use super::login::{Address, Dialer};
use super::sasl::Credentials;
use anyhow::{Context, anyhow, bail, ensure};
use bytes::{BufMut, Bytes, BytesMut};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::{
    ApiKey, ApiVersionsRequest, RequestHeader, ResponseHeader, SaslAuthenticateRequest, SaslHandshakeRequest,
};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, Request, StrBytes};
use std::time::{Duration, Instant};
use std::{ops::RangeInclusive, sync::Arc};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::rustls::pki_types::ServerName;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(40);
/// Brokers and load balancers close a connection that is silent for some minutes, so a new one is opened before that.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// A stock broker takes no request above 100 MB, so it has no larger batch to give.
const MAX_FETCH_RESPONSE: usize = 128 << 20;
const MAX_OTHER_RESPONSE: usize = 8 << 20;

/// The versions in which each request is sent. The newest that the broker has too is taken.
fn spoken_versions(key: ApiKey) -> RangeInclusive<i16> {
    match key {
        ApiKey::Produce => 3..=8,
        // Version 4 brought transactions, and version 10 zstd.
        ApiKey::Fetch => 4..=11,
        ApiKey::ListOffsets => 1..=3,
        // Version 10 brought the topic's id.
        ApiKey::Metadata => 1..=12,
        ApiKey::SaslHandshake => 1..=1,
        ApiKey::SaslAuthenticate => 0..=1,
        _ => 0..=0,
    }
}

/// Fails with the name of a broker's error code, unless that is zero.
pub(super) fn check(code: i16) -> anyhow::Result<()> {
    match ResponseError::try_from_code(code) {
        Some(error) => bail!("the broker answers {error}"),
        None => Ok(()),
    }
}

trait Transport: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Transport for T {}

/// It opens when it is first used, and again when the broker would no longer honour it.
pub(super) struct Connection {
    dialer: Arc<Dialer>,
    pub address: Address,
    session: Option<Session>,
}

impl Connection {
    pub fn new(dialer: &Arc<Dialer>, address: Address) -> Connection {
        Connection { dialer: dialer.clone(), address, session: None }
    }

    /// A second connection to the same broker.
    pub fn another(&self) -> Connection {
        Connection::new(&self.dialer, self.address.clone())
    }

    pub async fn ask<R: Request>(&mut self, request: &R) -> anyhow::Result<R::Response> {
        let outcome = async {
            // The session is put back only after a whole exchange, so one that was cut short is never used again.
            let mut session = match self.session.take().filter(Session::is_usable) {
                Some(session) => session,
                None => timeout(CONNECT_TIMEOUT, Session::open(&self.dialer, &self.address))
                    .await
                    .map_err(|_| anyhow!("no connection within {CONNECT_TIMEOUT:?}"))??,
            };
            let response = timeout(REQUEST_TIMEOUT, session.ask(request))
                .await
                .map_err(|_| anyhow!("no answer within {REQUEST_TIMEOUT:?}"))??;
            self.session = Some(session);
            anyhow::Ok(response)
        };
        outcome.await.with_context(|| format!("the Kafka broker {}", self.address))
    }
}

struct Session {
    transport: Box<dyn Transport>,
    client_id: StrBytes,
    correlation_id: i32,
    versions: Vec<ApiVersion>,
    last_used: Instant,
    /// When it is time to log in again, if the broker limits how long a login lasts.
    renewal: Option<Instant>,
}

impl Session {
    async fn open(dialer: &Dialer, address: &Address) -> anyhow::Result<Session> {
        let socket = TcpStream::connect((address.host.as_str(), address.port)).await?;
        socket.set_nodelay(true)?;
        let transport: Box<dyn Transport> = match &dialer.tls {
            Some(tls) => {
                Box::new(tls.connect(ServerName::try_from(address.host.clone())?, socket).await.context("TLS")?)
            }
            None => Box::new(socket),
        };
        let mut session = Session {
            transport,
            client_id: dialer.client_id.clone().into(),
            correlation_id: 0,
            versions: Vec::new(),
            last_used: Instant::now(),
            renewal: None,
        };
        let hint = if dialer.tls.is_some() { "" } else { ", or wants TLS and so kafkas://" };
        let listed = session.exchange(&ApiVersionsRequest::default(), 0).await;
        let listed = listed.with_context(|| format!("it does not speak Kafka{hint}"))?;
        check(listed.error_code)?;
        session.versions = listed.api_keys;
        if let Some(credentials @ Credentials { user, mechanism, .. }) = &dialer.credentials {
            let login = session.log_in(credentials).await;
            login.with_context(|| format!("cannot log in as {user:?} with {}", mechanism.name()))?;
        }
        Ok(session)
    }

    fn is_usable(&self) -> bool {
        self.last_used.elapsed() < LONGEST_SILENCE && self.renewal.is_none_or(|renewal| Instant::now() < renewal)
    }

    async fn log_in(&mut self, credentials: &Credentials) -> anyhow::Result<()> {
        let handshake = SaslHandshakeRequest::default().with_mechanism(credentials.mechanism.name().into());
        let offer = self.ask(&handshake).await?;
        if offer.error_code == ResponseError::UnsupportedSaslMechanism.code() {
            bail!("the broker has only {:?}", offer.mechanisms.iter().map(StrBytes::as_str).collect::<Vec<_>>());
        }
        check(offer.error_code)?;
        let Some(scram) = credentials.begin_scram()? else {
            return self.authenticate(credentials.plain_message()).await.map(drop);
        };
        let challenge = self.authenticate(scram.first_message()).await?;
        let (answer, proof) = scram.final_message(&challenge)?;
        proof.verify(&self.authenticate(answer).await?)
    }

    async fn authenticate(&mut self, message: String) -> anyhow::Result<String> {
        let asked = Instant::now();
        let response = self.ask(&SaslAuthenticateRequest::default().with_auth_bytes(message.into())).await?;
        // The broker's own words are left out, since they might repeat what it was sent.
        check(response.error_code)?;
        if let Ok(lifetime @ 1..) = u64::try_from(response.session_lifetime_ms) {
            self.renewal = asked.checked_add(Duration::from_millis(lifetime / 2));
        }
        Ok(String::from_utf8_lossy(&response.auth_bytes).into())
    }

    async fn ask<R: Request>(&mut self, request: &R) -> anyhow::Result<R::Response> {
        let key = ApiKey::try_from(R::KEY).expect("the library knows its own requests");
        let ours = spoken_versions(key);
        let theirs = self.versions.iter().find(|api| api.api_key == R::KEY);
        let version = theirs
            .map(|api| (api.min_version, api.max_version.min(*ours.end())))
            .filter(|(least, version)| version >= least && ours.contains(version));
        let (_, version) = version.with_context(|| format!("it has no {key:?} request of a version in {ours:?}"))?;
        self.exchange(request, version).await.with_context(|| match key {
            // This is the first request that a broker refuses without a login, which it does by hanging up.
            ApiKey::Metadata => format!("{key:?}, for which it may want a login"),
            _ => format!("{key:?}"),
        })
    }

    async fn exchange<R: Request>(&mut self, request: &R, version: i16) -> anyhow::Result<R::Response> {
        self.correlation_id = self.correlation_id.wrapping_add(1);
        let header = RequestHeader::default()
            .with_request_api_key(R::KEY)
            .with_request_api_version(version)
            .with_correlation_id(self.correlation_id)
            .with_client_id(Some(self.client_id.clone()));
        let mut frame = BytesMut::zeroed(4);
        header.encode(&mut frame, R::header_version(version))?;
        request.encode(&mut frame, version)?;
        let length = i32::try_from(frame.len() - 4)?;
        frame[..4].copy_from_slice(&length.to_be_bytes());
        self.transport.write_all(&frame).await?;
        self.transport.flush().await?;

        let limit = if R::KEY == ApiKey::Fetch as i16 { MAX_FETCH_RESPONSE } else { MAX_OTHER_RESPONSE };
        let mut frame = self.read_frame(limit).await?;
        self.last_used = Instant::now();
        let header = ResponseHeader::decode(&mut frame, R::Response::header_version(version))?;
        ensure!(header.correlation_id == self.correlation_id, "its answer is to another request");
        R::Response::decode(&mut frame, version).context("its answer is malformed")
    }

    async fn read_frame(&mut self, limit: usize) -> anyhow::Result<Bytes> {
        let closed = "it has closed the connection";
        let length = self.transport.read_u32().await.context(closed)? as usize;
        ensure!(length <= limit, "its answer has {length} bytes, and the limit is {} MB", limit >> 20);
        let mut frame = Vec::with_capacity(length).limit(length);
        while frame.has_remaining_mut() {
            ensure!(self.transport.read_buf(&mut frame).await? > 0, closed);
        }
        Ok(frame.into_inner().into())
    }
}
