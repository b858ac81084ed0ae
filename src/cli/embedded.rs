//! The commands that give tables, for a program that calls them in its own process. The Python package does.
//!
//! A keyword is a flag with `_` for `-`. Errors and remarks name keywords where the command would name flags.

use super::commands::{Cli, Command};
pub use super::front::Remark;
use super::front::{Caller, Front};
use super::{run, tables};
use crate::formats::OutputFormat;
use crate::tables::Progress;
use arrow_array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow_ipc::reader::FileReader;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, FromArgMatches};
use std::{ffi::OsString, io::Cursor, path::PathBuf, sync::Arc};

/// The batches of a table.
pub type Batches = Box<dyn RecordBatchReader + Send>;

/// The value of a keyword.
pub enum Keyword {
    /// That of a switch.
    Truth(bool),
    /// It is spelt as on the command line.
    Text(OsString),
}

/// Where positions come from.
pub enum Positions {
    /// Files, or folders of them.
    Paths(Vec<PathBuf>),
    /// Its batches are read where they lie.
    Table(Batches),
}

/// Where queries come from.
pub enum Queries {
    /// Files, or folders of them. There may be none.
    Paths(Vec<PathBuf>),
    /// The contents of one file.
    Bytes(Vec<u8>),
}

/// One call of a command.
pub struct Call {
    /// `run`, or the name of a table.
    pub command: String,
    /// Its input.
    pub positions: Positions,
    /// Its zones or other queries.
    pub queries: Queries,
    /// Its flags.
    pub keywords: Vec<(String, Keyword)>,
}

/// What a call gives.
pub struct Answer {
    /// The table, or the cause of the failure.
    pub table: Result<Batches, String>,
    /// There may be some even after a failure.
    pub remarks: Vec<(Remark, String)>,
}

/// Lets another thread stop a call.
#[derive(Clone, Default)]
pub struct Interrupter(Arc<Progress>);

impl Interrupter {
    /// Makes the call fail soon.
    pub fn interrupt(&self) {
        self.0.cancel();
    }
}

impl Call {
    /// It prints nothing, and leaves the process's signals alone.
    pub fn run(self, interrupter: &Interrupter) -> Answer {
        let Call { command: name, positions, queries, keywords } = self;
        let mut cli = Cli::command();
        cli.build();
        let Some(command) = cli.find_subcommand(&name).cloned() else {
            return Answer { table: Err(format!("there is no command {name:?}")), remarks: Vec::new() };
        };
        let (mut caller, mut words) = (Caller::default(), vec!["rangewatch".into(), name.into()]);
        words.extend(keywords.iter().filter_map(|(name, value)| as_flag(name, value, &command)));
        match queries {
            Queries::Paths(paths) => words.extend(paths.into_iter().flat_map(|path| ["--queries".into(), plain(path)])),
            Queries::Bytes(bytes) => caller.queries = Some(bytes),
        }
        match positions {
            Positions::Paths(paths) => words.extend(paths.into_iter().map(plain)),
            Positions::Table(batches) => *caller.positions.get_mut() = Some(batches),
        }
        let caller = Arc::new(caller);
        let front = Front { caller: Some(caller.clone()), progress: interrupter.0.clone() };
        let table = match cli.try_get_matches_from(words).and_then(|matches| Cli::from_arg_matches(&matches)) {
            Ok(cli) => execute(cli.command, front, &caller).map_err(|error| format!("{error:#}")),
            Err(error) => Err(describe_usage(&error)),
        };
        let remarks = std::mem::take(&mut *caller.remarks.lock());
        Answer {
            table: table.map_err(|cause| in_keywords(&cause, &command)),
            remarks: remarks.into_iter().map(|(remark, text)| (remark, in_keywords(&text, &command))).collect(),
        }
    }
}

/// A path that cannot be taken for a flag, or for stdin.
fn plain(path: PathBuf) -> OsString {
    if path.as_os_str().as_encoded_bytes().starts_with(b"-") {
        PathBuf::from(".").join(path).into()
    } else {
        path.into()
    }
}

fn find_flag<'a>(command: &'a clap::Command, long: &str) -> Option<&'a clap::Arg> {
    command.get_arguments().find(|flag| flag.get_long() == Some(long))
}

fn as_flag(keyword: &str, value: &Keyword, command: &clap::Command) -> Option<OsString> {
    let long = keyword.replace('_', "-");
    let is_switch = find_flag(command, &long).is_some_and(|flag| !flag.get_action().takes_values());
    let mut word = OsString::from(format!("--{long}"));
    match value {
        Keyword::Truth(truth) if is_switch => return truth.then_some(word),
        Keyword::Truth(truth) => word.push(format!("={truth}")),
        Keyword::Text(text) => word.extend(["=".as_ref(), text.as_os_str()]),
    }
    Some(word)
}

fn execute(mut command: Command, front: Front, caller: &Caller) -> anyhow::Result<Batches> {
    let (schema, batches) = if let Some((kind, args)) = command.table() {
        args.run.engine.front = front;
        tables::make_table(kind, args, false, |table, _| table.to_arrow())?
    } else if let Command::Run(mut args) = command {
        (args.engine.front, args.output.output) = (front, Some(OutputFormat::Arrow));
        run::execute(*args)?;
        let file = FileReader::try_new(Cursor::new(std::mem::take(&mut *caller.output.lock())), None)?;
        (file.schema(), file.collect::<Result<Vec<RecordBatch>, _>>()?)
    } else {
        anyhow::bail!("this command gives no table");
    };
    Ok(Box::new(RecordBatchIterator::new(batches.into_iter().map(Ok), schema)))
}

fn describe_usage(error: &clap::Error) -> String {
    let keyword = |kind| match error.get(kind) {
        Some(ContextValue::String(flag)) => {
            flag.trim_start_matches('-').split('=').next().map(|it| it.replace('-', "_"))
        }
        _ => None,
    };
    if let (ErrorKind::UnknownArgument, Some(unknown)) = (error.kind(), keyword(ContextKind::InvalidArg)) {
        let suggestion = keyword(ContextKind::SuggestedArg).map(|known| format!("; did you mean {known}?"));
        return format!("there is no keyword {unknown}{}", suggestion.unwrap_or_default());
    }
    let text = error.render().to_string();
    let cause = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
    Vec::from_iter(cause.lines().map(str::trim)).join(" ")
}

/// Spells `--space plane` as `space="plane"`, `--min-stay` as `min_stay=`, and a switch as `strict=True`.
fn in_keywords(text: &str, command: &clap::Command) -> String {
    let text = text
        .replace("`rangewatch run`", "rangewatch.events")
        .replace("`rangewatch encounters`", "rangewatch.encounters");
    let (mut spelt, mut rest) = (String::new(), text.as_str());
    while let Some((before, after)) = rest.split_once("--") {
        let long = &after[..after.find(|c: char| !c.is_ascii_alphanumeric() && c != '-').unwrap_or(after.len())];
        (spelt, rest) = (spelt + before, &after[long.len()..]);
        let Some(flag) = find_flag(command, long).filter(|_| before.is_empty() || before.ends_with([' ', '\'', '(']))
        else {
            spelt += &format!("--{long}");
            continue;
        };
        spelt += &format!("{}=", long.replace('-', "_"));
        if !flag.get_action().takes_values() {
            spelt += "True";
        } else if let Some((value, length)) = rest.strip_prefix([' ', '=']).and_then(|after| value_at(after, flag)) {
            (spelt, rest) = (spelt + &value, &rest[1 + length..]);
        }
    }
    spelt + rest
}

/// If some text begins with a value for a flag, and not with more of its sentence: that value in Python, and its length.
fn value_at(text: &str, flag: &clap::Arg) -> Option<(String, usize)> {
    if let Some(closing) = text
        .chars()
        .next()
        .and_then(|first| [('<', '>'), ('"', '"'), ('\'', '\'')].into_iter().find(|it| it.0 == first))
    {
        let length = text[1..].find(closing.1)? + 2;
        // Angle brackets hold only the name of a value, in a message about usage.
        return Some((if closing.0 == '<' { String::new() } else { text[..length].into() }, length));
    }
    let word = text.split(' ').next()?.trim_end_matches([',', ';', '.', ':', ')']);
    let is_listed = flag.get_possible_values().iter().any(|value| value.matches(word, false));
    let is_value = is_listed || ["all", "off"].contains(&word) || word.contains(|c: char| !c.is_ascii_lowercase());
    let spelt = match word {
        "true" => "True".into(),
        "false" => "False".into(),
        _ if word.parse::<f64>().is_ok() => word.into(),
        _ => format!("{word:?}"),
    };
    is_value.then_some((spelt, word.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_are_spelt_as_keywords() {
        let mut cli = Cli::command();
        cli.build();
        for (text, wanted) in [
            ("say which with --columns lon=NAME,lat=NAME.", "say which with columns=\"lon=NAME,lat=NAME\"."),
            ("--max-gap sets it; --interpolate makes one", "max_gap= sets it; interpolate=True makes one"),
            ("use --space plane, or --radius 50", "use space=\"plane\", or radius=50"),
            ("give --time-format \"%d/%m %H\" or --id {file}", "give time_format=\"%d/%m %H\" or id=\"{file}\""),
            ("--skip-null-island=false keeps it", "skip_null_island=False keeps it"),
            ("for '--min-stay <DURATION>': a--by --other", "for 'min_stay=': a--by --other"),
        ] {
            assert_eq!(in_keywords(text, cli.find_subcommand("visits").unwrap()), wanted);
        }
    }
}
