//! Reading the lists that make up a batch. A key costs no allocation, and a list is refused as soon as it is too long.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use serde::Deserialize;
use serde::de::{Deserializer, Error, SeqAccess, Unexpected, Visitor};

use crate::resource::MAX_BATCH_KEYS;
use crate::sketch::{self, Batch, Millis};
use crate::text;

#[derive(Default)]
pub struct TextKeys(pub Batch);

#[derive(Default)]
pub struct Base64Keys(pub Batch);

#[derive(Default)]
pub struct Weights(pub Vec<i64>);

#[derive(Default)]
pub struct EventTimes(pub Vec<Millis>);

/// A list that takes its items one at a time, as they are read.
trait List: Default {
    /// What an item is, for the message about one that is not.
    const ITEM: &str;

    fn push_text<E: Error>(&mut self, text: &str) -> Result<(), E> {
        Err(E::invalid_type(Unexpected::Str(text), &Self::ITEM))
    }

    fn push_number<E: Error>(&mut self, number: i64) -> Result<(), E> {
        Err(E::invalid_type(Unexpected::Signed(number), &Self::ITEM))
    }

    fn push_float<E: Error>(&mut self, number: f64) -> Result<(), E> {
        Err(E::invalid_type(Unexpected::Float(number), &Self::ITEM))
    }
}

impl List for TextKeys {
    const ITEM: &str = "a key in quotes";

    fn push_text<E: Error>(&mut self, text: &str) -> Result<(), E> {
        self.0.push(text, 1).map_err(E::custom)
    }
}

impl List for Base64Keys {
    const ITEM: &str = "a key in base64";

    fn push_text<E: Error>(&mut self, text: &str) -> Result<(), E> {
        let key = STANDARD_PAD_INDIFFERENT.decode(text).map_err(|_| E::custom("expected a key in base64"))?;
        self.0.push(key, 1).map_err(E::custom)
    }
}

impl List for Weights {
    const ITEM: &str = "a whole number within 64 bits, sign included";

    fn push_number<E: Error>(&mut self, weight: i64) -> Result<(), E> {
        self.0.push(weight);
        Ok(())
    }

    /// Spreadsheets and pandas write 2 as `2.0`. From 2^53 on, such a number may have been rounded.
    fn push_float<E: Error>(&mut self, weight: f64) -> Result<(), E> {
        if weight.fract() != 0.0 || weight.abs() >= (1u64 << f64::MANTISSA_DIGITS) as f64 {
            return Err(E::invalid_value(Unexpected::Float(weight), &Self::ITEM));
        }
        self.push_number(weight as i64)
    }
}

impl List for EventTimes {
    const ITEM: &str = "a time, such as \"2026-01-31T12:00:00Z\", or seconds or milliseconds since 1970";

    fn push_text<E: Error>(&mut self, text: &str) -> Result<(), E> {
        // In a batch, 0 would stand for now.
        self.0.push(sketch::millis(text::time(text).map_err(E::custom)?).max(1));
        Ok(())
    }

    fn push_number<E: Error>(&mut self, number: i64) -> Result<(), E> {
        self.push_text(itoa::Buffer::new().format(number))
    }

    fn push_float<E: Error>(&mut self, number: f64) -> Result<(), E> {
        self.push_text(&number.to_string())
    }
}

/// Reads one item into the list.
struct Item<'a, L>(&'a mut L);

impl<L: List> Visitor<'_> for Item<'_, L> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(L::ITEM)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<(), E> {
        self.0.push_text(text)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<(), E> {
        self.0.push_number(number)
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<(), E> {
        self.0.push_float(number)
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<(), E> {
        let too_large = |_| E::invalid_value(Unexpected::Unsigned(number), &L::ITEM);
        self.0.push_number(number.try_into().map_err(too_large)?)
    }
}

impl<'de, L: List> serde::de::DeserializeSeed<'de> for Item<'_, L> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

/// Reads all items into the list.
struct Items<L>(L);

impl<'de, L: List> Visitor<'de> for Items<L> {
    type Value = L;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<L, A::Error> {
        for _ in 0..=MAX_BATCH_KEYS {
            if items.next_element_seed(Item(&mut self.0))?.is_none() {
                return Ok(self.0);
            }
        }
        Err(A::Error::custom(format!("it has more than {MAX_BATCH_KEYS} entries; split it")))
    }
}

macro_rules! deserialize_as_list {
    ($($list:ty),*) => {$(
        impl<'de> Deserialize<'de> for $list {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_seq(Items(Self::default()))
            }
        }
    )*};
}

deserialize_as_list!(TextKeys, Base64Keys, Weights, EventTimes);
