//! Whole numbers as spreadsheets and people write them: `1,200`, `1 200,00`, `1.2E+03`, `(5)`.

use super::fault::Fault;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Decimal {
    /// 1,234.0
    #[value(alias = ".")]
    Point,
    /// 1.234,0
    #[value(alias = ",")]
    Comma,
}

const SPACES: [char; 4] = [' ', '\u{a0}', '\u{2009}', '\u{202f}'];

/// Reads one column of a file.
pub struct Numbers {
    /// The decimal mark that the user gave, or that an earlier number showed.
    decimal: Option<Decimal>,
    /// A file with decimal commas would have something else between its fields.
    has_commas_between_fields: bool,
}

impl Numbers {
    pub fn new(decimal: Option<Decimal>, has_commas_between_fields: bool) -> Self {
        Self { decimal, has_commas_between_fields }
    }

    pub fn parse(&mut self, text: &str) -> Result<i64, Fault> {
        if let Ok(plain) = text.parse() {
            return Ok(plain);
        }
        let (is_negative, digits) = unsigned(text);
        let allowed = |decimal| self.decimal.is_none_or(|known| known == decimal);
        let [by_point, by_comma] = [Decimal::Point, Decimal::Comma]
            .map(|decimal| read(digits, decimal).filter(|_| allowed(decimal)));
        let magnitude = match (by_point, by_comma) {
            (Some(either), Some(other)) if either == other => either,
            (Some(grouped), Some(_)) if self.has_commas_between_fields && digits.contains(',') => grouped,
            (Some(_), Some(_)) => {
                return Err(Fault::Ambiguous("may have a decimal mark or a mark for thousands; say which with --decimal point or --decimal comma".into()));
            }
            (Some(only), None) | (None, Some(only)) => {
                // A number that is refused settles nothing.
                self.decimal = only
                    .and(Some(if by_point.is_some() { Decimal::Point } else { Decimal::Comma }))
                    .or(self.decimal);
                only
            }
            (None, None) => None,
        };
        let number = magnitude
            .and_then(|magnitude| i64::try_from(if is_negative { -magnitude } else { magnitude }).ok());
        number.ok_or(Fault::Bad("is not a whole number of 64 bits".into()))
    }
}

/// Whether it is negative, and what remains without its sign and currency.
fn unsigned(text: &str) -> (bool, &str) {
    let bare = |text| {
        str::trim_matches(text, |character: char| character.is_whitespace() || "$€£¥".contains(character))
    };
    let text = bare(text);
    let negative = (text.strip_prefix(['-', '\u{2212}']).or(text.strip_suffix('-')))
        .or(text.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')));
    (negative.is_some(), bare(negative.or(text.strip_prefix('+')).unwrap_or(text)))
}

/// `None` if it is no number under this convention, and `Some(None)` if it is one but not whole, or huge.
fn read(text: &str, decimal: Decimal) -> Option<Option<i128>> {
    let (mark, group_mark) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let (text, exponent) =
        text.split_once(['e', 'E']).map_or((text, None), |(text, exponent)| (text, Some(exponent)));
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
    let groups: Vec<_> = whole
        .split(|character| {
            [group_mark, '\'', '\u{2019}', '_'].contains(&character) || SPACES.contains(&character)
        })
        .collect();
    if let [first, middle @ .., last] = &groups[..] {
        // Groups of two are India's.
        let are_thousands = (1..=3).contains(&first.len())
            && middle.iter().all(|group| (2..=3).contains(&group.len()))
            && last.len() == 3;
        (are_thousands && !first.starts_with('0') && exponent.is_none()).then_some(())?;
    }
    let digits = groups.concat() + fraction;
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())).then_some(())?;
    let significant = digits.trim_end_matches('0');
    let power = i64::from(exponent.map_or(Ok(0), str::parse::<i16>).ok()?)
        + (digits.len() - significant.len()) as i64
        - fraction.len() as i64;
    let scaled =
        || significant.parse::<i128>().ok()?.checked_mul(10i128.checked_pow(power.try_into().ok()?)?);
    Some(if significant.is_empty() { Some(0) } else { scaled() })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn all(decimal: Option<Decimal>, has_commas: bool, column: &[&str]) -> Vec<Result<i64, bool>> {
        let mut numbers = Numbers::new(decimal, has_commas);
        column
            .iter()
            .map(|text| numbers.parse(text).map_err(|fault| matches!(fault, Fault::Ambiguous(_))))
            .collect()
    }

    #[test]
    fn usual_spellings_are_read_and_others_refused() {
        let spellings = [
            "1200",
            " +1200 ",
            "1,200",
            "1,200.00",
            "1.200,00",
            "1 200",
            "1\u{202f}200,0",
            "1'200",
            "1_200",
            "1.2E+03",
            "1,2e3",
            "12000e-1",
            "$1,200.00",
            "1200 €",
            "001200",
            "1200.",
        ];
        spellings.iter().for_each(|text| assert_eq!(all(None, true, &[text]), [Ok(1200)], "{text}"));
        for text in ["-5", "\u{2212}5", "(5)", "5-", "-$5.00", "($5)"] {
            assert_eq!(all(None, true, &[text]), [Ok(-5)], "{text}");
        }
        for text in [
            "",
            "-",
            "n/a",
            "1.5",
            "0.125",
            "1,2,3",
            "1 2",
            "12 00",
            "5%",
            "1e400",
            "9223372036854775808",
            "0x10",
            "--5",
            "NaN",
            "٣",
        ] {
            assert_eq!(all(None, true, &[text]), [Err(false)], "{text}");
        }
    }

    #[test]
    fn a_mark_before_three_digits_is_settled_by_the_flag_or_an_earlier_row() {
        assert_eq!(
            all(None, false, &["1.000", "1,000", "0.5", "1.000", "2,0", "1.000", "1,000", "2.0"]),
            [Err(true), Err(true), Err(false), Err(true), Ok(2), Ok(1000), Ok(1), Err(false)]
        );
        assert_eq!(all(Some(Decimal::Point), false, &["1.000", "1,000"]), [Ok(1), Ok(1000)]);
        assert_eq!(all(Some(Decimal::Comma), true, &["1.000", "1,000"]), [Ok(1000), Ok(1)]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2_000))]

        #[test]
        fn any_whole_number_survives_its_grouping_and_nothing_panics(number: i64, noise in "[-+(), .eE0-9$\u{a0}é]{0,12}") {
            let grouped = crate::text::grouped(number);
            let german = grouped.replace(',', ".") + ",00";
            prop_assert_eq!([all(None, true, &[&grouped]), all(None, false, &[&german])], [[Ok(number)], [Ok(number)]]);
            all(None, false, &[&noise]);
        }
    }
}
