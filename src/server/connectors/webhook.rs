//! Batches of events as signed HTTP requests, one at a time, each until it is taken.

use super::{config::ConnectorConfig, outbound::OutboundConnector};
use crate::brokers::read_secret;
use crate::model::Time;
use anyhow::{Context, ensure};
use reqwest::{Certificate, Client, Url, header::CONTENT_TYPE, redirect::Policy};
use ring::hmac;
use std::time::Duration;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) fn check(connector: &ConnectorConfig) -> anyhow::Result<()> {
    read_secret(&connector.secret_file)?;
    client(connector)?;
    Ok(())
}

fn client(connector: &ConnectorConfig) -> anyhow::Result<Client> {
    let wrong = "\"url\" is not an address such as https://example.com/events";
    let url = Url::parse(&connector.login.url).context(wrong)?;
    ensure!(["http", "https"].contains(&url.scheme()), wrong);
    // A redirect would turn the POST into a GET, which would pass for a delivery.
    let builder = Client::builder().redirect(Policy::none()).timeout(REQUEST_TIMEOUT).user_agent("rangewatch");
    let builder = match &connector.login.ca_file {
        Some(path) => builder.tls_certs_only(Certificate::from_pem_bundle(read_secret(path)?.as_bytes())?),
        // A machine without root certificates can still speak plain HTTP.
        None if url.scheme() == "http" => builder.tls_certs_only([]),
        None => builder,
    };
    Ok(builder.build()?)
}

pub(super) async fn send(connector: &ConnectorConfig, outbound: &mut OutboundConnector) -> anyhow::Result<()> {
    let client = client(connector)?;
    let stream = outbound.server.core.stream.clone();
    let key = hmac::Key::new(hmac::HMAC_SHA256, read_secret(&connector.secret_file)?.as_bytes());
    while let Some(batch) = outbound.next().await {
        let events: Vec<&[u8]> = batch.events.iter().map(|event| &event.json[..]).collect();
        let body = [format!(r#"{{"stream":"{stream}","events":["#).as_bytes(), &events.join(&b","[..]), b"]}"].concat();
        let now = (Time::now().micros() / 1_000_000).to_string();
        let signature = hmac::sign(&key, &[now.as_bytes(), b".", &body].concat());
        let signature: String = signature.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        let request = (client.post(&connector.login.url).header(CONTENT_TYPE, "application/json"))
            .header("rangewatch-timestamp", now)
            .header("rangewatch-signature", format!("sha256={signature}"));
        // The address may hold a secret, so errors do not repeat it.
        let mut response = request.body(body).send().await.map_err(reqwest::Error::without_url)?;
        ensure!(response.status().is_success(), "the receiver answered {}", response.status());
        outbound.confirm(&batch).await;
        // Only a connection whose reply has been read is used again.
        while let Ok(Some(_)) = response.chunk().await {}
    }
    Ok(())
}
