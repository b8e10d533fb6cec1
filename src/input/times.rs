//! Times as logs and spreadsheets write them. Neither a zone nor the order of day and month is ever guessed.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use super::fault::Fault;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    /// 31/01/2026
    Dmy,
    /// 01/31/2026
    Mdy,
    /// 26/01/31
    Ymd,
}

const DATES: [&str; 13] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d/%b/%Y",
    "%d-%b-%Y",
    "%d %B %Y",
    "%d %b %Y",
    "%d. %B %Y",
    "%B %d, %Y",
    "%b %d, %Y",
    "%b. %d, %Y",
    "%B %d %Y",
    "%b %d %Y",
];
const DAYS_OF_A_YEAR: [&str; 4] = ["%B %d", "%b %d", "%d %B", "%d %b"];
const CLOCKS: [&str; 4] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];
const WEEKDAYS: [&str; 2] = ["%A", "%a"];
/// These numbers, read as seconds since 1970, are the years 1973 to 2286. A number's size then tells its unit.
const SECONDS: Range<f64> = 1e8..1e10;
/// These numbers, read as a spreadsheet's days, are the years 1970 to 2119.
const DAYS: Range<f64> = 25_570.0..80_000.0;

pub fn zone(name: &str) -> Result<TimeZone, &'static str> {
    let found = match name.to_ascii_uppercase().as_str() {
        "Z" | "UTC" | "GMT" => Ok(TimeZone::UTC),
        "LOCAL" => TimeZone::try_system(),
        _ => DateTimeParser::new().parse_time_zone(name),
    };
    found.map_err(|_| "expected UTC, local, an offset such as +01:00, or a name such as Europe/Berlin")
}

/// Reads one column of a file.
#[derive(Default)]
pub struct Times {
    /// The zone of times that do not name one.
    pub zone: Option<TimeZone>,
    /// The order of day and month that the user gave, or that an earlier date showed.
    pub order: Option<DateOrder>,
    /// A pattern for strptime, which is used in place of the usual spellings.
    pub pattern: Option<String>,
    /// The year of times that do not name one.
    pub year: Option<i16>,
}

fn unknown() -> Fault {
    Fault::Bad(
        "is not a time after 1970 in a known form, such as 2026-01-31T12:00:00Z; --time-format names another"
            .into(),
    )
}

impl Times {
    pub fn parse(&mut self, text: &str) -> Result<SystemTime, Fault> {
        let time = match &self.pattern {
            Some(pattern) => self.by_pattern(pattern, text.trim()),
            None => text.parse::<Timestamp>().map(Into::into).or_else(|_| self.by_looks(text)),
        };
        Some(time?).filter(|&time| time > UNIX_EPOCH).ok_or_else(unknown)
    }

    fn by_pattern(&self, pattern: &str, text: &str) -> Result<SystemTime, Fault> {
        let misfit = |_| Fault::Bad("does not fit --time-format".into());
        let parts = BrokenDownTime::parse(pattern, text).map_err(misfit)?;
        if let (None, Some(day)) = (parts.year(), parts.month().zip(parts.day())) {
            let clock = parts.to_time().unwrap_or_default();
            return self.place_in_year(self.year, day, clock, parts.offset().map(TimeZone::fixed));
        }
        parts
            .to_timestamp()
            .map(Into::into)
            .or_else(|_| self.place(parts.to_datetime().map_err(misfit)?, None))
    }

    fn by_looks(&mut self, text: &str) -> Result<SystemTime, Fault> {
        let text = text.trim_matches(|character: char| character.is_whitespace() || "[]".contains(character));
        if let Ok(number) = text.replace(',', ".").parse() {
            return self.of_number(text, number);
        }
        if let Ok(compact) = DateTime::strptime("%Y%m%dT%H%M%S", text) {
            return self.place(compact, None);
        }
        let text = text.replace(['\u{a0}', '\u{202f}'], " ");
        let text = take(&WEEKDAYS, &text).map_or(&*text, |(_, rest)| rest.trim_start_matches([',', ' ']));
        // This comes first, since the hour of `Dec 24 17:05` would fit a date's pattern as its year.
        if let Some((day, clock, rest)) = day_and_clock(text) {
            // `date` and Apache's error log put the year last.
            let (before, last) = rest.rsplit_once(' ').unwrap_or(("", rest));
            let year = last.parse().ok().filter(|year| (1970..=9998).contains(year) && last.len() == 4);
            let named = named_zone(if year.is_some() { before.trim() } else { rest })?;
            return self.place_in_year(year.or(self.year), day, clock, named);
        }
        let (date, rest) = self.date(text)?;
        let rest = rest
            .trim_start_matches([' ', ',', ':', 'T', 't', '_'])
            .trim_start_matches("at ")
            .replace(',', ".");
        let (clock, rest) = match take(&CLOCKS, &rest) {
            Some((parts, rest)) => (parts.to_time().map_err(|_| unknown())?, rest.trim()),
            None if rest.is_empty() => (Time::midnight(), ""),
            None => return Err(unknown()),
        };
        self.place(date.to_datetime(clock), named_zone(rest)?)
    }

    fn of_number(&self, text: &str, number: f64) -> Result<SystemTime, Fault> {
        if text.split_once(['e', 'E']).is_some_and(|(digits, _)| digits.len() < 11) {
            return Err(Fault::Bad("has lost digits, as in a spreadsheet; save the column as text".into()));
        }
        let pattern = [(8, "%Y%m%d"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")]
            .into_iter()
            .find(|&(len, _)| len == text.len() && text.starts_with("20"));
        if let Some(compact) = pattern.and_then(|(_, pattern)| DateTime::strptime(pattern, text).ok()) {
            return self.place(compact, None);
        }
        if DAYS.contains(&number) {
            let since_1970 =
                SignedDuration::from_secs(((number - DAYS.start + 1.0) * 86_400.0).round() as i64);
            return self.place(DateTime::constant(1970, 1, 1, 0, 0, 0, 0) + since_1970, None);
        }
        let seconds = [1.0, 1e3, 1e6, 1e9]
            .map(|unit| number / unit)
            .into_iter()
            .find(|seconds| SECONDS.contains(seconds));
        Ok(UNIX_EPOCH + Duration::from_micros((seconds.ok_or_else(unknown)? * 1e6).round() as u64))
    }

    /// The date that the text begins with, and the rest.
    fn date<'a>(&mut self, text: &'a str) -> Result<(Date, &'a str), Fault> {
        let full = |year: i16| {
            year + if year >= 100 {
                0
            } else if year >= 70 {
                1900
            } else {
                2000
            }
        };
        let end = text
            .find(|character: char| !character.is_ascii_digit() && !"/.-".contains(character))
            .unwrap_or(text.len());
        let numbers: Vec<_> =
            text[..end].split(['/', '.', '-']).map(|part| part.parse::<i16>().ok()).collect();
        let (year, month, day, rest) =
            match numbers[..] {
                [Some(first @ ..100), Some(second), Some(third)] => {
                    let shown = match (first, second) {
                        // With dashes and no long year, the year may be at either end.
                        _ if third < 100 && text[..end].contains('-') => None,
                        (13.., _) => Some(DateOrder::Dmy),
                        (_, 13..) => Some(DateOrder::Mdy),
                        _ => text[..end].contains('.').then_some(DateOrder::Dmy),
                    };
                    self.order = self.order.or(shown);
                    match self.order.or((first == second && third >= 100).then_some(DateOrder::Dmy)) {
                        Some(DateOrder::Dmy) => (third, second, first, &text[end..]),
                        Some(DateOrder::Mdy) => (third, first, second, &text[end..]),
                        Some(DateOrder::Ymd) => (first, second, third, &text[end..]),
                        None => return Err(Fault::Ambiguous(
                            "does not show which number is the day; say so with --date-order dmy, mdy or ymd"
                                .into(),
                        )),
                    }
                }
                _ => {
                    let (parts, rest) = take(&DATES, text).ok_or_else(unknown)?;
                    let date = parts.to_date().map_err(|_| unknown())?;
                    (date.year(), date.month().into(), date.day().into(), rest)
                }
            };
        let date = i8::try_from(month)
            .ok()
            .zip(i8::try_from(day).ok())
            .and_then(|(month, day)| Date::new(full(year), month, day).ok());
        Ok((
            date.ok_or(Fault::Bad(
                "is no date, with day and month in the order of --date-order or of the rows before it".into(),
            ))?,
            rest,
        ))
    }

    /// Gives a month, day and time of day their year: `year`, or else the latest in which they are not in the future.
    fn place_in_year(
        &self,
        year: Option<i16>,
        (month, day): (i8, i8),
        clock: Time,
        named: Option<TimeZone>,
    ) -> Result<SystemTime, Fault> {
        let in_year = |year| Some(Date::new(year, month, day).ok()?.to_datetime(clock));
        let civil = year.map_or_else(
            || {
                let zone = named.as_ref().or(self.zone.as_ref()).cloned().unwrap_or(TimeZone::UTC);
                // The writer's clock may be a little ahead, and a 29 February can be eight years back.
                let now = zone.to_datetime(Timestamp::now() + SignedDuration::from_mins(1));
                (now.year() - 8..=now.year()).rev().filter_map(in_year).find(|&civil| civil <= now)
            },
            in_year,
        );
        self.place(civil.ok_or(Fault::Bad("is no date in that year".into()))?, named)
    }

    fn place(&self, civil: DateTime, named: Option<TimeZone>) -> Result<SystemTime, Fault> {
        let zone = named.as_ref().or(self.zone.as_ref()).ok_or_else(|| {
            Fault::Ambiguous(
                "does not say which time zone it is in; give --time-zone UTC, local, +01:00 or Europe/Berlin"
                    .into(),
            )
        })?;
        zone.to_ambiguous_timestamp(civil).unambiguous().map(Into::into).map_err(|_| {
            Fault::Ambiguous("comes twice or never in that zone, as its clocks change; give --time-zone as an offset such as +01:00".into())
        })
    }
}

/// The month and day of a text that has no year before its time of day, that time, and the rest.
fn day_and_clock(text: &str) -> Option<((i8, i8), Time, &str)> {
    DAYS_OF_A_YEAR.iter().find_map(|&pattern| {
        let (day, rest) = take(&[pattern], text)?;
        let (clock, rest) = take(&CLOCKS, rest.strip_prefix([',', ' '])?.trim_start())?;
        Some((day.month().zip(day.day())?, clock.to_time().ok()?, rest.trim()))
    })
}

/// The zone that follows a time, if it is a definite one.
fn named_zone(text: &str) -> Result<Option<TimeZone>, Fault> {
    let offset = ["UTC", "GMT"]
        .iter()
        .find_map(|name| text.strip_prefix(name))
        .filter(|offset| !offset.is_empty())
        .unwrap_or(text);
    // Names such as CST and IST each stand for several zones.
    let is_vague =
        offset.bytes().all(|byte| byte.is_ascii_uppercase()) && !["Z", "UTC", "GMT"].contains(&offset);
    (!is_vague).then(|| zone(offset).map_err(|_| unknown())).transpose()
}

/// Parses the start of the text by the first pattern that fits, and also returns the rest.
fn take<'a>(patterns: &[&str], text: &'a str) -> Option<(BrokenDownTime, &'a str)> {
    let (parts, len) =
        patterns.iter().find_map(|pattern| BrokenDownTime::parse_prefix(pattern, text).ok())?;
    Some((parts, text.get(len..)?))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// 2026-01-31T14:05:00Z.
    const MOMENT: u64 = 1_769_868_300;

    fn all(mut times: Times, column: &[&str]) -> Vec<Result<u64, bool>> {
        let seconds = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap().as_secs();
        column
            .iter()
            .map(|text| times.parse(text).map(seconds).map_err(|fault| matches!(fault, Fault::Ambiguous(_))))
            .collect()
    }

    fn in_zone(name: &str) -> Times {
        Times { zone: zone(name).ok(), ..Times::default() }
    }

    #[test]
    fn times_that_name_their_zone_need_no_flag() {
        let spellings = [
            "2026-01-31T14:05:00Z",
            "2026-01-31 15:05:00.250+01:00",
            " 2026-01-31 14:05:00 UTC",
            "2026-01-31 09:05:00 -0500",
            "20260131T140500Z",
            "1769868300",
            "1769868300.25",
            "1769868300250",
            "1769868300250000",
            "1769868300000000000",
            "[31/Jan/2026:15:05:00 +0100]",
            "Sat, 31 Jan 2026 14:05:00 GMT",
            "Saturday, January 31, 2026 2:05 PM UTC",
            "31.01.2026 15:05 GMT+01:00",
            "Sat Jan 31 14:05:00 UTC 2026",
        ];
        spellings.iter().for_each(|text| assert_eq!(all(Times::default(), &[text]), [Ok(MOMENT)], "{text}"));
    }

    #[test]
    fn times_without_a_zone_ask_for_one() {
        let spellings = [
            "2026-01-31 15:05:00",
            "2026-01-31T15:05",
            "2026-01-31 15:05:00,123",
            "2026/1/31 15:05",
            "31.1.26 15:05",
            "31/01/2026 15:05:00",
            "1/31/2026 3:05:00\u{202f}PM",
            "1/31/26 3:05 pm",
            "31-Jan-26 15:05",
            "31 January 2026 at 15:05",
            "Jan 31, 2026, 3:05 PM",
            "20260131150500",
            "20260131T150500",
            "46053.628472222",
            "2026-01-31 15:05 CET",
            "[Sat Jan 31 15:05:00.250 2026]",
        ];
        for text in spellings {
            assert_eq!(
                [all(Times::default(), &[text]), all(in_zone("+01:00"), &[text])],
                [[Err(true)], [Ok(MOMENT)]],
                "{text}"
            );
        }
        assert_eq!(all(in_zone("UTC"), &["2026-01-31", "20260131"]), [Ok(MOMENT - 50_700); 2]);
        let central =
            || Times { zone: TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").ok(), ..Times::default() };
        assert_eq!(
            all(central(), &["2026-01-31 15:05", "2026-10-25 02:30", "2026-03-29 02:30"]),
            [Ok(MOMENT), Err(true), Err(true)]
        );
        let ctime = Times { pattern: Some("%a %b %d %T %Y".into()), ..central() };
        assert_eq!(
            all(ctime, &["Sat Jan 31 15:05:00 2026", "2026-01-31T14:05:00Z"]),
            [Ok(MOMENT), Err(false)]
        );
    }

    #[test]
    fn day_and_month_are_settled_by_the_flag_or_an_earlier_row() {
        let (first_of_february, column) = (
            MOMENT + 86_400,
            ["01/02/2026 14:05", "31/01/2026 14:05", "01/02/2026 14:05", "01/31/2026 14:05"],
        );
        assert_eq!(all(in_zone("UTC"), &column), [Err(true), Ok(MOMENT), Ok(first_of_february), Err(false)]);
        assert_eq!(all(in_zone("UTC"), &["26-01-31 14:05"]), [Err(true)]);
        for (order, text) in [(DateOrder::Mdy, "02/01/2026 14:05"), (DateOrder::Ymd, "26-02-01 14:05")] {
            assert_eq!(all(Times { order: Some(order), ..in_zone("UTC") }, &[text]), [Ok(first_of_february)]);
        }
    }

    #[test]
    fn a_time_without_a_year_is_the_latest_that_has_passed() {
        let spellings = ["Jan 31 14:05:00", "31 Jan 14:05", "January 31, 2:05 PM", "Jan 31 15:05:00 +0100"];
        assert_eq!(all(Times { year: Some(2026), ..in_zone("UTC") }, &spellings), [Ok(MOMENT); 4]);
        assert_eq!(all(Times { year: Some(2026), ..in_zone("UTC") }, &["Feb 29 14:05:00"]), [Err(false)]);

        let now = Timestamp::now();
        for (hours, days_ago) in [(-24, 1..=1), (48, 363..=4 * 366)] {
            let time = now + SignedDuration::from_hours(hours);
            for (form, pattern) in [("%b %e %T", None), ("%m%d %T", Some("%m%d %T".into()))] {
                let read =
                    all(Times { pattern, ..in_zone("UTC") }, &[&time.strftime(form).to_string()])[0].unwrap();
                assert!(days_ago.contains(&((now.as_second() as u64 - read) / 86_400)), "{time} as {form}");
            }
        }
    }

    #[test]
    fn what_is_no_time_is_refused() {
        for text in [
            "",
            "soon",
            "12",
            "-5",
            "NaN",
            "inf",
            "1.76987E+09",
            "2026-02-30 12:00",
            "2026-01-31 25:00",
            "2026-01-31 12:00 +99",
            "1969-01-01T00:00:00Z",
            "14:05",
        ] {
            assert_eq!(all(in_zone("UTC"), &[text]), [Err(false)], "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(3_000))]

        #[test]
        fn a_time_that_is_read_lies_after_1970_whatever_the_text(text in "(Sat, |é)?[0-9]{1,5}[-/. ](Jan|[0-9]{1,3})[-/. ][0-9]{1,5}[ T:é][0-9:.,]{0,9}( PM|Z| [-+][0-9:]{1,5})?") {
            prop_assert!(in_zone("UTC").parse(&text).ok().is_none_or(|time| time > UNIX_EPOCH));
        }
    }
}
