//! The values of flags as fields of JSON or of a query string, in the same spellings: `"256KiB"`, `"5m"`, `"1%"`.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::de::{Deserializer, Error, SeqAccess, Visitor};
use utoipa::openapi::schema::{Object, ObjectBuilder, SchemaType, Type};
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use super::values::{self, COUNTERS, DURABILITIES, QUERIES, Window};
use crate::resource::Durability;
use crate::sketch::{Kind, MAX_ROLLUPS, Moment, Queries, Rollup, Threshold};
use crate::text;

/// Hands a string, or the digits of a number, to a parser. Null is no value.
struct Spelt<T>(fn(&str) -> Result<T, String>);

impl<T> Visitor<'_> for Spelt<T> {
    type Value = Option<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("one string or whole number")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Option<T>, E> {
        self.0(text).map(Some).map_err(E::custom)
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Option<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_unit<E: Error>(self) -> Result<Option<T>, E> {
        Ok(None)
    }
}

/// Defines functions for serde's `deserialize_with`.
macro_rules! spelt {
    ($($name:ident: $value:ty = $parse:expr;)*) => {$(
        pub fn $name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<$value>, D::Error> {
            deserializer.deserialize_any(Spelt($parse))
        }
    )*};
}

spelt! {
    size: u64 = values::size;
    duration: Duration = values::duration;
    time: SystemTime = text::time;
    moment: Moment = |text| text::moment(text, text::time);
    window: Window = values::window;
    threshold: Threshold = values::threshold;
    kind: Kind = |name| values::choose(Kind::ALL, Kind::name, name);
    durability: Durability = |name| values::choose(DURABILITIES, Durability::name, name);
    queries: Queries = |name| values::choose(QUERIES, Queries::name, name);
}

/// One roll-up, or a list of them.
pub fn rollups<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Rollup>, D::Error> {
    struct Rollups;

    impl<'de> Visitor<'de> for Rollups {
        type Value = Vec<Rollup>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list such as [\"1h:2d\", \"1d:90d\"]")
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
            values::rollup(text).map(|rollup| vec![rollup]).map_err(E::custom)
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
            let mut rollups = Vec::new();
            while let Some(text) = items.next_element::<String>()? {
                if rollups.len() == MAX_ROLLUPS {
                    return Err(A::Error::custom(format!("there may be up to {MAX_ROLLUPS} roll-ups")));
                }
                rollups.push(values::rollup(&text).map_err(A::Error::custom)?);
            }
            Ok(rollups)
        }

        fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
            Ok(Vec::new())
        }
    }

    deserializer.deserialize_any(Rollups)
}

/// A switch in a query string. As on the command line, its name alone turns it on.
pub fn switch<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
        "" | "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        _ => Err("expected true or false".into()),
    };
    deserializer.deserialize_any(Spelt(parse)).map(Option::unwrap_or_default)
}

/// Stands in OpenAPI for a value that is a whole number or a string, such as 65536 or `"64KiB"`.
pub struct NumberOrText;

impl PartialSchema for NumberOrText {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new().schema_type(SchemaType::from_iter([Type::Integer, Type::String])).into()
    }
}

impl ToSchema for NumberOrText {}

fn choices<T: Copy>(all: &[T], name: fn(T) -> &'static str, description: &str) -> Object {
    let names = all.iter().copied().map(name);
    ObjectBuilder::new()
        .schema_type(Type::String)
        .enum_values(Some(names))
        .description(Some(description))
        .build()
}

pub fn kind_schema() -> Object {
    choices(Kind::ALL, Kind::name, "How to count [default: compact]")
}

pub fn counters_schema() -> Object {
    choices(COUNTERS, Kind::name, "Whose counters the partitions of lcms or optlcms use [default: compact]")
}

pub fn durability_schema() -> Object {
    choices(DURABILITIES, Durability::name, "Acknowledge inserts after fsync, or before it")
}

pub fn queries_schema() -> Object {
    choices(QUERIES, Queries::name, "The queries that lcms or optlcms is laid out for [default: uniform]")
}
