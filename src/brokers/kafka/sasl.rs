//! The client's side of SASL: PLAIN (RFC 4616) and SCRAM (RFC 5802).
//!
//! Kafka hashes a password as it is typed. General SASL libraries normalize it first, and so fail on some.

use anyhow::{Context, anyhow, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{digest, hmac, pbkdf2};
use std::{num::NonZeroU32, ops::RangeInclusive};

/// Fewer would make the password easier to guess from the exchange, and more would let a broker hold up a thread.
const ITERATIONS: RangeInclusive<u32> = 4096..=65_536;

#[derive(Clone, Copy, Debug, serde::Deserialize)]
pub(super) enum Mechanism {
    #[serde(rename = "plain", alias = "PLAIN")]
    Plain,
    #[serde(rename = "scram-sha-256", alias = "SCRAM-SHA-256")]
    ScramSha256,
    #[serde(rename = "scram-sha-512", alias = "SCRAM-SHA-512")]
    ScramSha512,
}

impl Mechanism {
    pub fn name(self) -> &'static str {
        match self {
            Mechanism::Plain => "PLAIN",
            Mechanism::ScramSha256 => "SCRAM-SHA-256",
            Mechanism::ScramSha512 => "SCRAM-SHA-512",
        }
    }
}

/// It has no `Debug`, so that the password cannot get into a log.
pub(super) struct Credentials {
    pub mechanism: Mechanism,
    pub user: String,
    pub password: String,
}

impl Credentials {
    pub fn plain_message(&self) -> String {
        format!("\0{}\0{}", self.user, self.password)
    }

    /// `None` for PLAIN.
    pub fn begin_scram(&self) -> anyhow::Result<Option<Scram<'_>>> {
        let (hash, derivation) = match self.mechanism {
            Mechanism::Plain => return Ok(None),
            Mechanism::ScramSha256 => (hmac::HMAC_SHA256, pbkdf2::PBKDF2_HMAC_SHA256),
            Mechanism::ScramSha512 => (hmac::HMAC_SHA512, pbkdf2::PBKDF2_HMAC_SHA512),
        };
        let mut random = [0; 24];
        SystemRandom::new().fill(&mut random).map_err(|_| anyhow!("the system gives no random numbers"))?;
        Ok(Some(Scram { credentials: self, hash, derivation, nonce: BASE64_STANDARD.encode(random) }))
    }
}

/// One exchange of SCRAM, without channel binding, which Kafka does not have.
pub(super) struct Scram<'a> {
    credentials: &'a Credentials,
    hash: hmac::Algorithm,
    derivation: pbkdf2::Algorithm,
    nonce: String,
}

/// What the broker has to sign, to show that it knows the password too.
pub(super) struct BrokerProof {
    key: hmac::Key,
    exchange: String,
}

fn attribute<'a>(message: &'a str, name: &str) -> anyhow::Result<&'a str> {
    let value = message.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='));
    value.with_context(|| format!("the broker's SCRAM message lacks the attribute {name:?}"))
}

impl Scram<'_> {
    fn first_bare(&self) -> String {
        format!("n={},r={}", self.credentials.user.replace('=', "=3D").replace(',', "=2C"), self.nonce)
    }

    pub fn first_message(&self) -> String {
        format!("n,,{}", self.first_bare())
    }

    pub fn final_message(&self, challenge: &str) -> anyhow::Result<(String, BrokerProof)> {
        let nonce = attribute(challenge, "r")?;
        ensure!(nonce.starts_with(&self.nonce), "the broker's SCRAM nonce does not continue ours");
        let salt = BASE64_STANDARD.decode(attribute(challenge, "s")?).context("the broker's SCRAM salt")?;
        let iterations: NonZeroU32 = attribute(challenge, "i")?.parse().context("the broker's SCRAM iterations")?;
        ensure!(
            ITERATIONS.contains(&iterations.get()),
            "the broker asks for {iterations} iterations of SCRAM, and only {} to {} are allowed",
            ITERATIONS.start(),
            ITERATIONS.end()
        );

        let mut salted = vec![0; self.hash.digest_algorithm().output_len()];
        pbkdf2::derive(self.derivation, iterations, &salt, self.credentials.password.as_bytes(), &mut salted);
        let sign = |key: &[u8], text: &str| hmac::sign(&hmac::Key::new(self.hash, key), text.as_bytes());
        let client_key = sign(&salted, "Client Key");
        let stored_key = digest::digest(self.hash.digest_algorithm(), client_key.as_ref());

        // "biws" is the opening "n,," of the first message, in Base64.
        let unproven = format!("c=biws,r={nonce}");
        let exchange = format!("{},{challenge},{unproven}", self.first_bare());
        let signature = sign(stored_key.as_ref(), &exchange);
        let proof: Vec<u8> = client_key.as_ref().iter().zip(signature.as_ref()).map(|(a, b)| a ^ b).collect();
        let key = hmac::Key::new(self.hash, sign(&salted, "Server Key").as_ref());
        Ok((format!("{unproven},p={}", BASE64_STANDARD.encode(proof)), BrokerProof { key, exchange }))
    }
}

impl BrokerProof {
    pub fn verify(&self, last_message: &str) -> anyhow::Result<()> {
        ensure!(!last_message.starts_with("e="), "the broker refuses the user or the password");
        let signature = BASE64_STANDARD.decode(attribute(last_message, "v")?).unwrap_or_default();
        hmac::verify(&self.key, self.exchange.as_bytes(), &signature)
            .map_err(|_| anyhow!("the broker's SCRAM signature is wrong, so it does not know the password"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_challenge_that_would_weaken_the_exchange_is_refused() {
        let credentials = Credentials { mechanism: Mechanism::ScramSha256, user: "a=b,c".into(), password: "p".into() };
        let scram = credentials.begin_scram().unwrap().unwrap();
        let nonce = &scram.nonce;
        assert_eq!(scram.first_message(), format!("n,,n=a=3Db=2Cc,r={nonce}"));
        for (challenge, cause) in [
            ("r=other,s=AAAA,i=4096".into(), "nonce"),
            (format!("r={nonce}x,s=AAAA,i=1"), "iterations"),
            (format!("r={nonce}x,s=AAAA,i=4000000000"), "iterations"),
            (format!("r={nonce}x,i=4096"), "lacks"),
        ] {
            assert!(scram.final_message(&challenge).is_err_and(|error| error.to_string().contains(cause)));
        }
        let (_, proof) = scram.final_message(&format!("r={nonce}x,s=AAAA,i=4096")).unwrap();
        for last in ["v=AAAA", "v=", "e=invalid-proof", ""] {
            assert!(proof.verify(last).is_err(), "{last}");
        }
    }
}
