//! Files of tokens and of secrets: one on each line, among comments.

use crate::text::read_text;
use anyhow::{Context, bail};
use std::path::Path;

/// A shorter one could be found by trying, and a signature lets its holder try at leisure.
pub(crate) const LEAST_SECRET_BYTES: usize = 16;

/// There may be none. No message quotes one.
pub(crate) fn read_secrets(path: &Path) -> anyhow::Result<Vec<String>> {
    let text = read_text(path).with_context(|| path.display().to_string())?;
    let mut secrets = Vec::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        if line.len() < LEAST_SECRET_BYTES {
            bail!(
                "{}:{number}: a token or a secret needs at least {LEAST_SECRET_BYTES} bytes, or it could be guessed; make one \
                 with `head -c 32 /dev/urandom | base64`",
                path.display()
            );
        }
        secrets.push(line.into());
    }
    Ok(secrets)
}
