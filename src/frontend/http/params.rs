//! The parameters that several routes share. serde cannot flatten them into a struct that refuses unknown fields.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;

use super::failure::{Failure, Outcome};
use crate::json::{Base64Keys, TextKeys};
use crate::sketch::Batch;

/// Defines a route's parameters: its own, and those of each shared set that is named in the brackets.
macro_rules! params {
    ($name:ident [] { $($fields:tt)* }) => {
        #[derive(serde::Deserialize, utoipa::IntoParams)]
        #[serde(deny_unknown_fields)]
        #[into_params(parameter_in = Query)]
        pub struct $name { $($fields)* }
    };
    ($name:ident [period $($sets:ident)*] { $($fields:tt)* }) => {
        params!($name [$($sets)*] {
            $($fields)*
            /// Only this much time, such as 30s [default: the window]
            #[serde(default, deserialize_with = "crate::options::fields::duration")]
            #[param(value_type = Option<String>)]
            span: Option<std::time::Duration>,
            /// When the span ends, such as 2026-01-31T12:00:00Z [default: now]
            #[serde(default, deserialize_with = "crate::options::fields::time")]
            #[param(value_type = Option<String>)]
            at: Option<std::time::SystemTime>,
            /// When the period begins, such as -1h or 2026-01-31T12:00:00Z
            #[serde(default, deserialize_with = "crate::options::fields::moment")]
            #[param(value_type = Option<String>)]
            from: Option<crate::sketch::Moment>,
            /// When it ends, which is not included [default: now]
            #[serde(default, deserialize_with = "crate::options::fields::moment")]
            #[param(value_type = Option<String>)]
            to: Option<crate::sketch::Moment>,
        });

        impl $name {
            pub fn period(&self) -> crate::sketch::Period {
                crate::sketch::Period { span: self.span, end_time: self.at, from: self.from, to: self.to }
            }
        }
    };
    ($name:ident [group $($sets:ident)*] { $($fields:tt)* }) => {
        params!($name [$($sets)*] {
            $($fields)*
            /// For a sketch with groups, the one group that the request is about
            group: Option<String>,
            /// In place of `group`, for a name of any bytes
            group_base64: Option<String>,
        });

        impl $name {
            fn group(&self) -> super::failure::Outcome<Option<Vec<u8>>> {
                super::params::group(self.group.as_deref(), self.group_base64.as_deref())
            }
        }
    };
    ($name:ident [keys $($sets:ident)*] { $($fields:tt)* }) => {
        params!($name [$($sets)*] {
            /// A key. Give it again for each further one
            #[param(value_type = Option<Vec<String>>)]
            key: Option<crate::json::TextKeys>,
            /// In place of `key`, for a key of any bytes
            #[param(value_type = Option<Vec<String>>)]
            key_base64: Option<crate::json::Base64Keys>,
            $($fields)*
        });

        impl $name {
            fn take_keys(&mut self) -> super::failure::Outcome<Option<crate::sketch::Batch>> {
                super::params::either("key", self.key.take(), self.key_base64.take())
            }
        }
    };
    ($name:ident [page $($sets:ident)*] { $($fields:tt)* }) => {
        params!($name [$($sets)*] {
            $($fields)*
            /// The most groups on a page, up to 10,000. Pages follow the order of the groups' names [default: 1000]
            page_size: Option<i32>,
            /// The `next_page_token` of the page before
            #[serde(default)]
            page_token: String,
        });

        impl $name {
            fn page(&self) -> super::failure::Outcome<crate::sketch::GroupPage> {
                Ok(crate::wire::page::of_groups(self.page_size.unwrap_or(0), &self.page_token)?)
            }
        }
    };
}

pub(super) use params;

/// The list that was given under `field`, or under its name with `_base64`.
pub fn either(
    field: &'static str,
    text: Option<TextKeys>,
    base64: Option<Base64Keys>,
) -> Outcome<Option<Batch>> {
    match (text, base64) {
        (Some(_), Some(_)) => Err(Failure::invalid(field, format!("give either {field} or {field}_base64"))),
        (text, base64) => Ok(text.map(|list| list.0).or(base64.map(|list| list.0))),
    }
}

pub fn group(text: Option<&str>, base64: Option<&str>) -> Outcome<Option<Vec<u8>>> {
    match (text, base64.map(|name| STANDARD_PAD_INDIFFERENT.decode(name))) {
        (text, None) => Ok(text.map(Into::into)),
        (None, Some(name)) => {
            name.map(Some).map_err(|_| Failure::invalid("group_base64", "it is not base64"))
        }
        (Some(_), Some(_)) => Err(Failure::invalid("group", "give either group or group_base64")),
    }
}
