//! The bodies that hold a batch of keys: JSON, or text with a key on each line.

use serde::Deserialize;
use serde::de::IgnoredAny;
use utoipa::ToSchema;

use super::failure::{Failure, Outcome};
use super::params::either;
use super::upload::{Media, Upload, begins_object, parse_json};
use crate::error::Error;
use crate::json::{Base64Keys, EventTimes, TextKeys, Weights};
use crate::options::fields::NumberOrText;
use crate::resource::MAX_BATCH_KEYS;
use crate::service::MessageClass;
use crate::sketch::Batch;

/// The limit on the keys and groups that a reply's rows repeat, as each row of a series repeats its key.
pub const MAX_REPEATED_BYTES: usize = 4 << 20;
const SAY_MEDIA: &str = "send JSON such as {\"keys\": [\"a\", \"b\"]}; or for a key on each line, add the header \
    `Content-Type: text/plain`, and with curl use --data-binary, since -d drops line breaks";

/// Defines a body with keys and their groups, and with any further fields.
macro_rules! body {
    ($(#[$about:meta])* $name:ident { $($fields:tt)* }) => {
        $(#[$about])*
        #[derive(Deserialize, ToSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            #[schema(value_type = Option<Vec<String>>, max_items = 100_000, examples(json!(["/home", "/pay"])))]
            keys: Option<TextKeys>,
            /// In place of `keys`, for keys of any bytes.
            #[schema(value_type = Option<Vec<String>>, max_items = 100_000)]
            keys_base64: Option<Base64Keys>,
            $($fields)*
            /// For a sketch with groups, the group of all the keys.
            group: Option<String>,
            /// In place of `group`, one for each key.
            #[schema(value_type = Option<Vec<String>>, max_items = 100_000)]
            groups: Option<TextKeys>,
            /// In place of `groups`, for names of any bytes.
            #[schema(value_type = Option<Vec<String>>, max_items = 100_000)]
            groups_base64: Option<Base64Keys>,
        }

        impl $name {
            /// The keys, if there are any, and the groups.
            fn take_lists(&mut self) -> Outcome<(Option<Batch>, Option<Batch>)> {
                let groups = groups(self.group.take(), either("groups", self.groups.take(), self.groups_base64.take())?)?;
                Ok((either("keys", self.keys.take(), self.keys_base64.take())?, groups))
            }
        }
    };
}

body! {
    /// Up to 100,000 keys. They are counted whole or not at all.
    InsertBody {
        /// One for each key. Without them, each is 1.
        #[schema(value_type = Option<Vec<i64>>, max_items = 100_000)]
        weights: Option<Weights>,
        /// For a time window, when each key occurred: as in RFC 3339, or in seconds or milliseconds since 1970.
        #[schema(value_type = Option<Vec<NumberOrText>>, max_items = 100_000)]
        times: Option<EventTimes>,
    }
}

body! {
    /// Up to 100,000 keys.
    QueryBody {}
}

fn groups(shared: Option<String>, each: Option<Batch>) -> Outcome<Option<Batch>> {
    if shared.is_some() && each.is_some() {
        return Err(Failure::invalid("the body", "it must have either group or groups"));
    }
    let groups = shared.map(|name| Batch::from_keys([name])).transpose().map_err(Error::from)?.or(each);
    for (index, &length) in groups.iter().flat_map(|groups| &groups.lengths).enumerate() {
        Batch::group_length(index, length.into()).map_err(Error::from)?;
    }
    Ok(groups)
}

fn joined((keys, groups): (Option<Batch>, Option<Batch>)) -> Outcome<Batch> {
    let keys = keys.ok_or_else(|| Failure::invalid("the body", "it must have either keys or keys_base64"))?;
    groups
        .iter()
        .filter(|groups| groups.len() != 1)
        .try_for_each(|groups| check_one_for_each("groups", groups.len(), &keys))?;
    Ok(Batch { groups: groups.filter(|groups| !groups.is_empty()).map(Box::new), ..keys })
}

/// Puts the keys in the group that the query string names.
pub fn in_group(keys: Batch, group: Option<Vec<u8>>) -> Outcome<Batch> {
    match group {
        Some(_) if keys.groups.is_some() => {
            Err(Failure::invalid("group", "it is given in the query string and in the body"))
        }
        Some(group) => Ok(keys.in_group(group).map_err(Error::from)?),
        None => Ok(keys),
    }
}

pub fn decode_insert(text: &[u8]) -> Outcome<Batch> {
    let mut body: InsertBody = parse_json(text)?;
    let batch = joined(body.take_lists()?)?;
    let (weights, times) = (body.weights.map(|list| list.0), body.times.map(|list| list.0));
    weights.iter().try_for_each(|weights| check_one_for_each("weights", weights.len(), &batch))?;
    times.iter().try_for_each(|times| check_one_for_each("times", times.len(), &batch))?;
    Ok(Batch { weights: weights.unwrap_or_default(), times: times.unwrap_or_default(), ..batch })
}

fn check_one_for_each(field: &'static str, given: usize, keys: &Batch) -> Outcome<()> {
    let misfit = || format!("there are {} keys and {given} {field}; give one for each key", keys.len());
    if given == keys.len() { Ok(()) } else { Err(Failure::invalid(field, misfit())) }
}

pub fn decode_query(text: &[u8]) -> Outcome<Batch> {
    joined(parse_json::<QueryBody>(text)?.take_lists()?)
}

/// One group without a list of keys stands for that whole group. With an empty list it does not.
pub fn decode_forget(text: &[u8]) -> Outcome<Batch> {
    match parse_json::<QueryBody>(text)?.take_lists()? {
        (None, Some(groups)) if groups.len() == 1 => joined((Some(Batch::new()), Some(groups))),
        (Some(keys), _) if keys.is_empty() => Ok(keys),
        lists => joined(lists),
    }
}

/// As on the command line, a line ends with LF, CRLF or CR, and empty lines are passed over.
fn decode_lines(text: &[u8]) -> Outcome<Batch> {
    let invalid = |reason| Failure::invalid("the body", reason);
    let lines = str::from_utf8(text).map_err(|error| {
        let line = 1 + text[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
        invalid(format!("line {line} is not UTF-8; convert it, or give other bytes in JSON as keys_base64"))
    })?;
    // UTF-16 of ASCII passes for UTF-8, but has a zero byte beside each character.
    if text.contains(&0) {
        return Err(invalid(
            "it has zero bytes, as UTF-16 does; convert it to UTF-8, or give such keys in JSON".into(),
        ));
    }
    let mut batch = Batch::new();
    for key in lines.split(['\n', '\r']).filter(|line| !line.is_empty()) {
        if batch.len() == MAX_BATCH_KEYS {
            return Err(invalid(format!("it has more than {MAX_BATCH_KEYS} keys; split it")));
        }
        batch.push(key, 1).map_err(Error::from)?;
    }
    Ok(batch)
}

/// Whether plain text is really this route's JSON, as a browser's `fetch` labels it unless told otherwise.
fn is_mislabelled_json(text: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Probe {
        keys: Option<IgnoredAny>,
        keys_base64: Option<IgnoredAny>,
    }
    begins_object(text)
        && serde_json::from_slice(text).is_ok_and(|probe: Probe| probe.keys.or(probe.keys_base64).is_some())
}

pub async fn read_batch(body: Upload, decode_json: fn(&[u8]) -> Outcome<Batch>) -> Outcome<Batch> {
    let media = body.media;
    let decode = move |text: &[u8]| match media {
        Media::Json => decode_json(text),
        Media::Unstated if begins_object(text) => decode_json(text),
        Media::Text if is_mislabelled_json(text) => Err(Failure::unsupported(
            "Content-Type",
            "it is text/plain, but the body is JSON; say application/json",
        )),
        Media::Text => decode_lines(text),
        Media::Unstated | Media::Other => Err(Failure::unsupported("Content-Type", SAY_MEDIA)),
    };
    body.decode(MessageClass::Bulk, decode).await
}

/// The bytes of keys and groups in a reply that has so many rows for each key of the batch.
pub fn repeated_bytes(keys: &Batch, rows_each: usize) -> Outcome<usize> {
    let groups = keys.each_group().take(keys.len()).flatten().map(<[u8]>::len).sum::<usize>();
    match (keys.text.len() + groups) * rows_each {
        bytes @ ..=MAX_REPEATED_BYTES => Ok(bytes),
        _ => {
            let reason = format!(
                "its reply would repeat over {} MiB of keys and groups; ask about fewer keys",
                MAX_REPEATED_BYTES >> 20
            );
            Err(Failure::invalid("the request", reason))
        }
    }
}
