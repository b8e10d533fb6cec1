//! The flags that say how to read a file.

use clap::{ArgGroup, Args, ValueEnum};
use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use regex::bytes::{Regex, RegexBuilder};

use super::csv::Quotes;
use super::numbers::Decimal;
use super::times::{self, DateOrder};
use crate::sketch::Spec;

#[derive(Args, Clone)]
#[command(next_help_heading = "Input options")]
#[command(group = ArgGroup::new("timed").args(["time_column", "log", "regex"]).multiple(true))]
pub struct Format {
    /// Take the lower-cased words of a text
    #[arg(long, conflicts_with_all = ["row", "raw"])]
    pub(super) words: bool,
    /// Read CSV or TSV, and take keys from this column: a heading, or a number from 1
    #[arg(long, value_name = "C", group = "row")]
    pub(super) column: Option<String>,
    /// Read JSON Lines or a log, and take keys from this field, such as url or request.url
    #[arg(long, value_name = "F", group = "row")]
    pub(super) field: Option<String>,
    /// Read a log of this format
    #[arg(long = "format", value_name = "FORMAT", value_enum, requires = "row", conflicts_with_all = CSV_FLAGS)]
    pub(super) log: Option<LogFormat>,
    /// Read a log whose fields are this expression's groups: 'from (?<client>\S+) port'
    #[arg(long, value_name = "REGEX", requires = "row", conflicts_with = "log", conflicts_with_all = CSV_FLAGS, value_parser = regex)]
    pub(super) regex: Option<Regex>,
    /// Take each key's weight from this column or field
    #[arg(long, visible_alias = "weight-field", value_name = "C", requires = "row")]
    pub(super) weight_column: Option<String>,
    /// Take each key's event time from this column or field, or from two such as date,time, for a sketch with a time window
    #[arg(long, visible_alias = "time-field", value_name = "C", requires = "row")]
    pub(super) time_column: Option<String>,
    /// The CSV has no row of headings
    #[arg(long, requires = "column", conflicts_with = "field")]
    pub(super) no_header: bool,
    /// What separates the CSV's fields [default: comma, semicolon, tab or |, as found]
    #[arg(long, value_name = "CHAR", requires = "column", conflicts_with = "field", value_parser = delimiter)]
    pub(super) delimiter: Option<u8>,
    /// How the CSV writes a quote within a field [default: double]
    #[arg(long, value_name = "STYLE", value_enum, requires = "column", conflicts_with = "field")]
    pub(super) quotes: Option<Quotes>,
    /// Leave out the last N rows of each CSV file, such as a total; up to 20
    #[arg(long, value_name = "N", requires = "column", conflicts_with = "field", value_parser = clap::value_parser!(u8).range(..=20))]
    pub(super) skip_footer: Option<u8>,
    /// The weights' decimal mark, which tells whether 1.000 is one or a thousand
    #[arg(long, value_name = "MARK", value_enum, requires = "weight_column")]
    pub(super) decimal: Option<Decimal>,
    /// For times that name no zone: UTC, local, an offset such as +01:00, or a name such as Europe/Berlin
    #[arg(long, value_name = "ZONE", requires = "timed", allow_hyphen_values = true, value_parser = zone)]
    pub(super) time_zone: Option<(String, TimeZone)>,
    /// For dates such as 01/02/2026
    #[arg(long, value_name = "ORDER", value_enum, requires = "timed")]
    pub(super) date_order: Option<DateOrder>,
    /// The year of times that have none, such as Dec 24 17:05:30 [default: the latest that is not in the future]
    #[arg(long, requires = "timed", value_parser = clap::value_parser!(i16).range(1970..=9998))]
    pub(super) year: Option<i16>,
    /// For times in an unusual form, as for strptime: '%a %b %d %T %Y'
    #[arg(long, value_name = "PATTERN", requires = "timed")]
    pub(super) time_format: Option<String>,
    /// Convert the text to UTF-8 from this encoding, such as windows-1252; with utf-8, keys are taken as bytes
    #[arg(long, value_name = "NAME", conflicts_with = "raw", value_parser = encoding)]
    pub(super) encoding: Option<&'static Encoding>,
    /// Take each line's bytes as they are: empty lines, carriage returns and byte-order marks too
    #[arg(long, conflicts_with = "row")]
    pub(super) raw: bool,
    /// Take spaces and tabs off the ends of each key
    #[arg(long, conflicts_with = "raw")]
    pub(super) trim: bool,
    /// Pass over rows of CSV, JSON or a log that cannot be read, and report them at the end
    #[arg(long, requires = "row")]
    pub(super) ignore_bad_rows: bool,
    #[arg(skip)]
    pub(super) group_column: Option<String>,
    #[arg(skip)]
    pub(super) target: Target,
}

/// A [`Format`] for the commands whose keys may have groups.
#[derive(Args)]
#[command(next_help_heading = "Input options")]
pub struct GroupedFormat {
    #[command(flatten)]
    format: Format,
    /// Take each key's group from this column or field, for a sketch with groups
    #[arg(long, visible_alias = "group-field", value_name = "C", requires = "row")]
    group_column: Option<String>,
}

impl From<GroupedFormat> for Format {
    fn from(GroupedFormat { format, group_column }: GroupedFormat) -> Self {
        Self { group_column, ..format }
    }
}

const CSV_FLAGS: [&str; 4] = ["no_header", "delimiter", "quotes", "skip_footer"];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    /// The access log of nginx and Apache: the fields of common, and referer and agent
    Combined,
    /// client, user, time, request, method, url, path, query, protocol, status and bytes
    Common,
    /// IIS and CloudFront, with the fields that its #Fields line names
    W3c,
    /// With the fields that its #fields line names
    Zeek,
    /// name=value name="another value"
    Logfmt,
}

/// What is known of the sketch that the keys go to.
#[derive(Clone, Copy, Default)]
pub struct Target {
    pub has_time_window: bool,
    pub refuses_the_future: bool,
    pub refuses_negative_weights: bool,
    pub is_followed: bool,
}

impl Format {
    /// Says which sketch gets the keys, so that a log's times are used for its window and rows that it refuses can be skipped.
    pub fn for_sketch(mut self, spec: &Spec) -> Self {
        self.target.has_time_window = spec.window().is_some();
        self.target.refuses_the_future = true;
        self.target.refuses_negative_weights = !spec.kind().is_linear();
        self
    }

    /// Takes the keys from another column or field of the same rows.
    pub fn with_key(mut self, name: &str) -> Self {
        for key in [&mut self.column, &mut self.field].into_iter().flatten() {
            *key = name.into();
        }
        self
    }

    pub fn without_times(self) -> Self {
        Self { time_column: None, ..self }
    }

    pub fn has_groups(&self) -> bool {
        self.group_column.is_some()
    }

    pub fn without_groups(self) -> Self {
        Self { group_column: None, ..self }
    }

    /// Nobody is there to mend a bad row of a followed file, so it is passed over.
    pub(super) fn followed(mut self) -> Self {
        (self.target.is_followed, self.ignore_bad_rows) = (true, true);
        self
    }

    /// The column or field, if keys are taken from rows.
    pub(super) fn key_name(&self) -> Option<&str> {
        self.column.as_deref().or(self.field.as_deref())
    }

    /// As they would be typed, for commands that are suggested.
    pub fn flags(&self) -> Vec<String> {
        fn name(choice: Option<impl ValueEnum>) -> Option<String> {
            Some(choice?.to_possible_value()?.get_name().into())
        }
        let switches = [
            ("words", self.words),
            ("no-header", self.no_header),
            ("raw", self.raw),
            ("trim", self.trim),
            ("ignore-bad-rows", self.ignore_bad_rows),
        ];
        let options = [
            ("format", name(self.log)),
            ("regex", self.regex.as_ref().map(Regex::to_string)),
            ("column", self.column.clone()),
            ("field", self.field.clone()),
            ("weight-column", self.weight_column.clone()),
            ("time-column", self.time_column.clone()),
            (
                "delimiter",
                self.delimiter.map(|byte| if byte == b'\t' { "tab".into() } else { char::from(byte).into() }),
            ),
            ("quotes", name(self.quotes)),
            ("skip-footer", self.skip_footer.map(|rows| rows.to_string())),
            ("year", self.year.map(|year| year.to_string())),
            ("decimal", name(self.decimal)),
            ("time-zone", self.time_zone.clone().map(|(name, _)| name)),
            ("date-order", name(self.date_order)),
            ("time-format", self.time_format.clone()),
            ("encoding", self.encoding.map(|encoding| encoding.name().to_lowercase())),
        ];
        let options =
            options.into_iter().filter_map(|(flag, value)| Some([format!("--{flag}"), value?])).flatten();
        options
            .chain(switches.into_iter().filter(|&(_, is_set)| is_set).map(|(flag, _)| format!("--{flag}")))
            .collect()
    }
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] => Ok(byte),
        _ => Err("expected one ASCII character, or `tab`"),
    }
}

fn regex(text: &str) -> Result<Regex, String> {
    let regex = RegexBuilder::new(text).size_limit(10 << 20).build().map_err(|error| error.to_string())?;
    if regex.captures_len() == 1 {
        return Err("it has no group to take a key from, such as (?<path>\\S+)".into());
    }
    Ok(regex)
}

fn zone(name: &str) -> Result<(String, TimeZone), &'static str> {
    Ok((name.into(), times::zone(name)?))
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("expected a name such as windows-1252, latin1 or utf-16le")
}
