//! Top lists of keys and of groups.

use serde::Serialize;
use utoipa::ToSchema;

use super::row::{GroupRow, Interval, Row};
use crate::sketch::{self, Top};
use crate::wire::page;

/// A group whose keys were asked for.
#[derive(Serialize, ToSchema)]
struct ListedGroup<'a> {
    #[serde(flatten)]
    group: GroupRow<'a>,
    /// Only the heaviest groups are tracked. Any other has no list, though its keys can be queried.
    tracked: bool,
    /// Every key of the group whose count is above this is listed.
    cutoff: i64,
}

/// The heaviest keys at one moment, or those that changed most.
#[derive(Serialize, ToSchema)]
pub struct TopList<'a> {
    /// Heaviest first. The lists of groups follow each other.
    keys: Vec<Row<'a>>,
    /// Every key whose count, or whose rise or fall, is above this is listed.
    cutoff: i64,
    /// The sum of all weights in the sketch, or in the period or the one group that was asked about.
    total_weight: i64,
    /// For a sketch with a time window.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    interval: Option<Interval>,
    /// The time that rising or falling keys are compared with.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    before_interval: Option<Interval>,
    /// For a sketch with groups, heaviest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<ListedGroup<'a>>,
    /// Present if more groups follow.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    next_page_token: Option<String>,
}

impl<'a> From<&'a Top> for TopList<'a> {
    fn from(top: &'a Top) -> Self {
        let group = |&sketch::Group { ref name, total_weight, is_tracked, cutoff }: &'a sketch::Group| {
            ListedGroup { group: GroupRow::new(name, total_weight), tracked: is_tracked, cutoff }
        };
        Self {
            keys: top.keys.iter().map(Row::from).collect(),
            cutoff: top.cutoff,
            total_weight: top.total_weight,
            interval: top.interval.map(Into::into),
            before_interval: top.before_interval.map(Into::into),
            groups: top.groups.iter().map(group).collect(),
            next_page_token: top.page_end.as_deref().map(page::token_of),
        }
    }
}

/// The heaviest groups at one moment.
#[derive(Serialize, ToSchema)]
pub struct GroupList<'a> {
    /// Heaviest first within the page.
    groups: Vec<GroupRow<'a>>,
    /// Every group whose total weight is above this is on some page.
    cutoff: i64,
    /// The sum of all weights in the sketch, or in the period that was asked about.
    total_weight: i64,
    /// For a sketch with a time window.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    interval: Option<Interval>,
    /// Present if more groups follow.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    next_page_token: Option<String>,
}

impl<'a> From<&'a Top> for GroupList<'a> {
    fn from(top: &'a Top) -> Self {
        let TopList { cutoff, total_weight, interval, groups, next_page_token, .. } = top.into();
        Self {
            groups: groups.into_iter().map(|listed| listed.group).collect(),
            cutoff,
            total_weight,
            interval,
            next_page_token,
        }
    }
}
