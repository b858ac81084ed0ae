//! Reads a config file as the flags that it stands for, so that every flag is a setting with the same rules.

use super::faults;
use crate::model::suggestion;
use crate::server::{ConnectorConfig, parse_connectors};
use crate::text::read_text;
use anyhow::Context;
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, parser::ValueSource};
use std::{ffi::OsString, path::Path};
use toml::{Table, Value};

/// Lets `RANGEWATCH_MAX_IDLE` stand for `--max-idle`, and so on.
pub(super) fn also_from_environment(arg: Arg) -> Arg {
    let Some(long) = arg.get_long() else { return arg };
    let name = format!("RANGEWATCH_{}", long.replace('-', "_").to_uppercase());
    // A template often leaves a variable empty to mean that it is not set.
    if std::env::var_os(&name).is_some_and(|value| !value.is_empty()) { arg.env(name).hide_env(true) } else { arg }
}

pub(super) fn read_table(path: &Path) -> anyhow::Result<Table> {
    let name = path.display();
    let text = read_text(path).with_context(|| name.to_string())?;
    text.parse().map_err(|error: toml::de::Error| {
        let line = error.span().map_or(1, |span| text.bytes().take(span.start).filter(|&b| b == b'\n').count() + 1);
        faults(vec![format!("{name}:{line}: {}", error.message())])
    })
}

/// The flags for the settings that `given` does not have already, and the connectors. Every fault is listed.
pub(super) fn read(
    path: &Path,
    command: &Command,
    given: &ArgMatches,
) -> anyhow::Result<(Vec<OsString>, Vec<ConnectorConfig>)> {
    let name = path.display();
    let folder = path.parent().unwrap_or(Path::new(""));
    let mut table = read_table(path)?;
    let connectors = table.remove("connectors").map_or(Ok(Vec::new()), |tables| parse_connectors(&tables, folder));
    let settings = || command.get_arguments().filter(|arg| !matches!(arg.get_long(), None | Some("config" | "help")));
    let (mut flags, mut errors) = (Vec::new(), Vec::new());
    for (key, value) in &table {
        let long = key.replace('_', "-");
        let Some(arg) = settings().find(|arg| arg.get_long() == Some(&long)) else {
            errors.push(format!(
                "{name}: unknown setting {key:?}{}",
                suggestion(&long, settings().filter_map(Arg::get_long))
            ));
            continue;
        };
        match to_flags(arg, &long, value, folder) {
            Err(cause) => errors.push(format!("{name}: {key}: {cause}")),
            Ok(_) if given.value_source(arg.get_id().as_str()) > Some(ValueSource::DefaultValue) => {}
            Ok(of_setting) => flags.extend(of_setting),
        }
    }
    if let Err(of_connectors) = &connectors {
        errors.extend(of_connectors.iter().map(|fault| format!("{name}: {fault}")));
    }
    if errors.is_empty() { Ok((flags, connectors.unwrap_or_default())) } else { Err(faults(errors)) }
}

/// One setting as flags. A path is taken from the folder of the file.
fn to_flags(arg: &Arg, long: &str, value: &Value, folder: &Path) -> Result<Vec<OsString>, String> {
    let text = match (value, arg.get_action()) {
        (Value::Boolean(true), ArgAction::SetTrue) => return Ok(vec![format!("--{long}").into()]),
        (Value::Boolean(false), ArgAction::SetTrue) => return Ok(Vec::new()),
        (_, ArgAction::SetTrue) => return Err("expected true or false".into()),
        (Value::Array(values), ArgAction::Append) => {
            let mut flags = Vec::new();
            for value in values {
                flags.extend(to_flags(arg, long, value, folder)?);
            }
            return Ok(flags);
        }
        (Value::Boolean(_), _) if arg.get_value_names() != Some(&["BOOL".into()]) => {
            return Err(format!("expected text or a number, not {value}"));
        }
        (Value::String(text), _) => text.clone(),
        (Value::Integer(_) | Value::Float(_) | Value::Boolean(_), _) => value.to_string(),
        _ => return Err(format!("expected text or a number, not {value}")),
    };
    let is_path = arg.get_value_hint() == ValueHint::AnyPath || long == "pipeline" && folder.join(&text).is_file();
    let mut flag = OsString::from(format!("--{long}="));
    flag.push(if is_path { folder.join(text).into_os_string() } else { text.into() });
    // The value is parsed here on its own, so that an error names the file and the key.
    let alone = Arg::new("value").long(long.to_owned()).value_parser(arg.get_value_parser().clone());
    let checked = Command::new("").no_binary_name(true).arg(alone).try_get_matches_from([&flag]);
    checked.map(|_| vec![flag]).map_err(|error| cause_of(&error).replace(&format!(" for '--{long} <value>'"), ""))
}

/// The first paragraph of an error, on one line, without the advice for the command line.
pub(super) fn cause_of(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let lines: Vec<&str> = text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
    lines.join(" ").trim_start_matches("error: ").into()
}
