//! Finding the key, the group, the weight and the time among a row's fields, by the names that the flags give.

use anyhow::anyhow;
use bstr::ByteSlice;

use super::Format;
use crate::text::quote;

/// The wanted fields of a row, or their places in every row.
#[derive(Clone, Copy)]
pub struct Picked<T> {
    pub key: T,
    pub group: Option<T>,
    pub weight: Option<T>,
    pub time: Option<T>,
    /// The time of day, if `time` is only the date.
    pub clock: Option<T>,
}

impl<T> Picked<T> {
    /// `own_time` names the field that a log keeps its time in.
    pub fn find<E>(
        format: &Format,
        own_time: Option<&str>,
        mut find: impl FnMut(&str) -> Result<T, E>,
    ) -> Result<Self, E> {
        let key = find(format.key_name().unwrap_or_default())?;
        let group = format.group_column.as_deref().map(&mut find).transpose()?;
        let weight = format.weight_column.as_deref().map(&mut find).transpose()?;
        let Some(name) = format.time_column.as_deref().or(own_time.filter(|_| format.target.has_time_window))
        else {
            return Ok(Self { key, group, weight, time: None, clock: None });
        };
        let (time, clock) = match (find(name), name.split_once(',')) {
            (Err(_), Some((date, clock))) => (find(date)?, Some(find(clock)?)),
            (time, _) => (time?, None),
        };
        Ok(Self { key, group, weight, time: Some(time), clock })
    }

    pub fn map<'a, U>(&'a self, change: impl Fn(&'a T) -> U) -> Picked<U> {
        let [group, weight, time, clock] =
            [&self.group, &self.weight, &self.time, &self.clock].map(|field| field.as_ref().map(&change));
        Picked { key: change(&self.key), group, weight, time, clock }
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        [&self.group, &self.weight, &self.time, &self.clock].into_iter().flatten().chain([&self.key])
    }
}

impl Picked<usize> {
    /// Finds the wanted columns among these headings, and fails if one is missing.
    pub fn among(headings: &[&[u8]], format: &Format, own_time: Option<&str>) -> anyhow::Result<Self> {
        Self::find(format, own_time, |name| {
            by_name(headings, name)?
                .or(by_number(headings.len(), name))
                .ok_or_else(|| no_column(name, headings))
        })
    }

    /// How many fields a row must have.
    pub fn reach(&self) -> usize {
        self.iter().max().map_or(0, |last| last + 1)
    }
}

/// Finds a column by its exact heading, and then in any letter case and without spaces or quotes around it.
pub fn by_name(headings: &[&[u8]], name: &str) -> anyhow::Result<Option<usize>> {
    let spellings: [fn(&str) -> String; 2] =
        [str::to_owned, |text| text.trim().trim_matches('"').to_lowercase()];
    for spell in spellings {
        let wanted = spell(name);
        let alike = (0..headings.len()).filter(|&column| spell(&headings[column].to_str_lossy()) == wanted);
        match Vec::from_iter(alike.take(2))[..] {
            [] => {}
            [column] => return Ok(Some(column)),
            _ => {
                anyhow::bail!("several columns are called {}; give the number of one", quote(name.as_bytes()))
            }
        }
    }
    Ok(None)
}

pub fn by_number(columns: usize, name: &str) -> Option<usize> {
    name.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < columns)
}

pub fn no_column(name: &str, headings: &[&[u8]]) -> anyhow::Error {
    let hint = if headings.iter().all(|heading| heading.is_utf8()) {
        "name one of them, or give its number"
    } else {
        "they are not UTF-8, so name the encoding, such as --encoding windows-1252"
    };
    anyhow!("there is no column {} among {}; {hint}", quote(name.as_bytes()), listed(headings))
}

/// The first few names, for a message.
pub fn listed(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    Vec::from_iter(names.into_iter().take(30).map(|name| quote(name.as_ref()))).join(", ")
}
