//! Batches of events as signed HTTP requests, one at a time, each until it is taken.

use super::outbound::{OutboundBatch, OutboundConnector, SinkOptions};
use super::shape::{Connector, Sink};
use crate::brokers::{BrokerLogin, read_secret};
use crate::model::Time;
use crate::server::access::read_secrets;
use anyhow::{Context, ensure};
use reqwest::{Certificate, Client, ClientBuilder, Response, StatusCode, Url, header::CONTENT_TYPE, redirect::Policy};
use ring::hmac;
use std::{path::Path, path::PathBuf, time::Duration};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// A receiver may hang up on a body that is too large, before its reply can be read. One as small as this is not.
const SMALL_BODY: usize = 16 << 10;

#[derive(Clone, Debug, serde::Deserialize)]
pub(super) struct Webhook {
    #[serde(flatten)]
    login: BrokerLogin,
    secret_file: PathBuf,
    #[serde(flatten)]
    options: SinkOptions,
}

impl Connector for Webhook {
    fn prepare(&mut self, _: &str, folder: &Path) -> anyhow::Result<()> {
        self.login.resolve_files(folder)?;
        self.secret_file = folder.join(&self.secret_file);
        signing_key(self)?;
        client(self).map(drop)
    }
}

impl Sink for Webhook {
    /// How many bytes a batch may have: half of the smallest body that the receiver has found too large.
    type Limits = Option<usize>;
    const NAMES_STREAM: bool = false;

    fn options(&self) -> &SinkOptions {
        &self.options
    }

    async fn send(&self, outbound: &mut OutboundConnector, max_bytes: &mut Option<usize>) -> anyhow::Result<()> {
        let receiver = Receiver { client: client(self)?, url: &self.login.url, key: signing_key(self)? };
        deliver(&receiver, outbound, max_bytes.get_or_insert(usize::MAX)).await
    }
}

fn signing_key(webhook: &Webhook) -> anyhow::Result<hmac::Key> {
    let secrets = read_secrets(&webhook.secret_file)?;
    ensure!(secrets.len() == 1, "{}: it must hold one secret, on one line", webhook.secret_file.display());
    Ok(hmac::Key::new(hmac::HMAC_SHA256, secrets[0].as_bytes()))
}

fn client(webhook: &Webhook) -> anyhow::Result<Client> {
    let ca = webhook.login.ca_file.as_deref().map(read_secret).transpose()?;
    Ok(client_builder(&parse_url(&webhook.login.url)?, ca.as_deref())?.build()?)
}

pub(super) fn parse_url(text: &str) -> anyhow::Result<Url> {
    let wrong = "\"url\" is not an address such as https://example.com/events";
    let url = Url::parse(text).context(wrong)?;
    ensure!(["http", "https"].contains(&url.scheme()), wrong);
    Ok(url)
}

/// `ca` has PEM certificates to trust in place of the machine's.
pub(super) fn client_builder(url: &Url, ca: Option<&str>) -> anyhow::Result<ClientBuilder> {
    // A redirect would turn the POST into a GET, which would pass for a delivery.
    let builder = Client::builder().redirect(Policy::none()).timeout(REQUEST_TIMEOUT).user_agent("rangewatch");
    Ok(match ca {
        Some(pem) => {
            let certificates = Certificate::from_pem_bundle(pem.as_bytes())?;
            ensure!(!certificates.is_empty(), "no PEM certificate is given to trust");
            builder.tls_certs_only(certificates)
        }
        // A machine without root certificates can still speak plain HTTP.
        None if url.scheme() == "http" => builder.tls_certs_only([]),
        None => builder,
    })
}

/// `max_bytes` is how large a batch may be, and shrinks when the receiver finds one too large.
pub(super) async fn deliver(
    receiver: &Receiver<'_>,
    outbound: &mut OutboundConnector,
    max_bytes: &mut usize,
) -> anyhow::Result<()> {
    while let Some(mut batch) = outbound.next().await {
        let mut bytes = 0;
        let ends = batch.events.iter().map(|event| {
            bytes += event.json.len() + 1;
            bytes
        });
        let fitting = ends.take_while(|end| end <= max_bytes).count();
        batch.keep_first(fitting.max(1));
        let body = body_of(&batch);
        let (size, is_several) = (body.len(), batch.events.len() > 1);
        let mut response = match receiver.post(body).await {
            Ok(response) => response,
            Err(error) => {
                if is_several && size > SMALL_BODY && !error.is_connect() && !error.is_timeout() {
                    *max_bytes = size / 2;
                }
                return Err(error.into());
            }
        };
        if response.status() == StatusCode::PAYLOAD_TOO_LARGE {
            if is_several {
                tracing::info!(
                    "connector {}: the receiver refuses {size} bytes, so it gets less at a time",
                    outbound.health.name
                );
                *max_bytes = (size / 2).min(max_bytes.saturating_sub(1));
                continue;
            }
            batch.events[0] = outbound.too_large(&batch.events[0]);
            response = receiver.post(body_of(&batch)).await?;
        }
        ensure!(response.status().is_success(), "the receiver answered {}", response.status());
        outbound.confirm(&batch).await;
        // Only a connection whose reply has been read is used again.
        let mut read = 0;
        while read < SMALL_BODY
            && let Ok(Some(chunk)) = response.chunk().await
        {
            read += chunk.len();
        }
    }
    Ok(())
}

fn body_of(batch: &OutboundBatch) -> Vec<u8> {
    let events: Vec<&[u8]> = batch.events.iter().map(|event| &event.json[..]).collect();
    [format!(r#"{{"stream":"{}","events":["#, batch.stream).as_bytes(), &events.join(&b","[..]), b"]}"].concat()
}

pub(super) struct Receiver<'a> {
    pub client: Client,
    pub url: &'a str,
    pub key: hmac::Key,
}

impl Receiver<'_> {
    async fn post(&self, body: Vec<u8>) -> reqwest::Result<Response> {
        let now = (Time::now().micros() / 1_000_000).to_string();
        let signature = hmac::sign(&self.key, &[now.as_bytes(), b".", &body].concat());
        let signature: String = signature.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        let request = (self.client.post(self.url).header(CONTENT_TYPE, "application/json"))
            .header("rangewatch-timestamp", now)
            .header("rangewatch-signature", format!("sha256={signature}"));
        // The address may hold a secret, so errors do not repeat it.
        request.body(body).send().await.map_err(reqwest::Error::without_url)
    }
}
