//! The messages that ask for top lists or for groups and answer with them, beside the types that they stand for.

use super::names::sketch_name;
use super::pb::top_k_request::{Above, Groups};
use super::pb::top_k_response::{self, GroupList};
use super::times::{interval, period, period_message};
use super::values::{duration, duration_message, unknown};
use super::{Invalid, page, pb};
use crate::resource::Name;
use crate::sketch::{
    Change, Group, GroupChoice, GroupPage, Threshold, Top, TopKey, TopQuery, TopRequest, Trend,
};

fn saturated(number: usize) -> u32 {
    number.try_into().unwrap_or(u32::MAX)
}

fn page_fields(page: Option<&GroupPage>) -> (i32, String) {
    let GroupPage { after, size } = page.cloned().unwrap_or_default();
    (size.try_into().unwrap_or(i32::MAX), token(after))
}

fn token(page_end: Option<Vec<u8>>) -> String {
    page_end.as_deref().map(page::token_of).unwrap_or_default()
}

fn page_end(token: &str) -> Option<Vec<u8>> {
    page::of_groups(0, token).ok()?.after
}

pub fn top_request(name: String, request: &TopRequest) -> pb::TopKRequest {
    let TopQuery { k, above, period, trend, against } = request.query;
    let above = above.map(|above| match above {
        Threshold::Count(count) => Above::AboveCount(count),
        Threshold::Share(share) => Above::AboveShare(share),
    });
    let trend = match trend {
        None => pb::Trend::Unspecified,
        Some(Trend::Rising) => pb::Trend::Rising,
        Some(Trend::Falling) => pb::Trend::Falling,
    };
    let groups = match &request.groups {
        GroupChoice::All => None,
        GroupChoice::Heaviest(most) => Some(Groups::HeaviestGroups(saturated(*most))),
        GroupChoice::One(name) => Some(Groups::Group(name.clone().into())),
    };
    let (page_size, page_token) = page_fields(request.page.as_ref());
    pb::TopKRequest {
        name,
        k: k.map_or(0, saturated),
        above,
        period: period_message(period),
        trend: trend.into(),
        against: against.map(duration_message),
        groups,
        page_size,
        page_token,
    }
}

pub fn top_query(request: pb::TopKRequest) -> Result<(Name, TopRequest), Invalid> {
    let above = request.above.map(|above| match above {
        Above::AboveCount(count) => Threshold::Count(count),
        Above::AboveShare(share) => Threshold::Share(share),
    });
    let trend = match pb::Trend::try_from(request.trend).map_err(|_| unknown("trend", request.trend))? {
        pb::Trend::Unspecified => None,
        pb::Trend::Rising => Some(Trend::Rising),
        pb::Trend::Falling => Some(Trend::Falling),
    };
    let groups = match request.groups {
        None => GroupChoice::All,
        Some(Groups::HeaviestGroups(most)) => GroupChoice::Heaviest(most as usize),
        Some(Groups::Group(name)) => GroupChoice::One(name.into()),
    };
    let (k, against) = ((request.k > 0).then_some(request.k as usize), duration("against", request.against)?);
    let query = TopQuery { k, above, period: period(request.period)?, trend, against };
    let page = Some(page::of_groups(request.page_size, &request.page_token)?);
    Ok((sketch_name("name", &request.name)?, TopRequest { query, groups, page, omits_keys: false }))
}

pub fn groups_request(name: String, request: &TopRequest) -> pb::ListGroupsRequest {
    let k = if let GroupChoice::Heaviest(most) = request.groups { saturated(most) } else { 0 };
    let (page_size, page_token) = page_fields(request.page.as_ref());
    pb::ListGroupsRequest { name, k, period: period_message(request.query.period), page_size, page_token }
}

pub fn groups_query(request: pb::ListGroupsRequest) -> Result<(Name, TopRequest), Invalid> {
    let page = page::of_groups(request.page_size, &request.page_token)?;
    Ok((
        sketch_name("name", &request.name)?,
        TopRequest::for_groups(request.k, period(request.period)?, page),
    ))
}

impl From<&Group> for pb::Group {
    fn from(group: &Group) -> Self {
        Self { name: group.name.clone().into(), total_weight: group.total_weight }
    }
}

impl From<Top> for pb::TopKResponse {
    fn from(top: Top) -> Self {
        let list = |(group, rows): (&Group, &[TopKey])| GroupList {
            group: Some(group.into()),
            is_tracked: group.is_tracked,
            key_count: rows.len() as u32,
            cutoff: group.cutoff,
        };
        let change = |Change { before, change, is_within_noise }| top_k_response::Change {
            before,
            change,
            is_within_noise,
        };
        let (lists, changes) = (
            top.lists().map(list).collect(),
            top.keys.iter().filter_map(|row| row.change).map(change).collect(),
        );
        let (keys, estimates): (_, Vec<_>) =
            top.keys.into_iter().map(|row| (bytes::Bytes::from(row.key), row.count)).unzip();
        Self {
            keys,
            estimates: Some(estimates.as_slice().into()),
            cutoff: top.cutoff,
            total_weight: top.total_weight,
            interval: top.interval.map(Into::into),
            changes,
            before_interval: top.before_interval.map(Into::into),
            lists,
            next_page_token: token(top.page_end),
        }
    }
}

impl From<pb::TopKResponse> for Top {
    fn from(response: pb::TopKResponse) -> Self {
        let group = |GroupList { group, is_tracked, cutoff, .. }: &GroupList| {
            let pb::Group { name, total_weight } = group.clone().unwrap_or_default();
            Group { name: name.into(), total_weight, is_tracked: *is_tracked, cutoff: *cutoff }
        };
        let groups = Vec::from_iter(response.lists.iter().map(group));
        let mut names = groups
            .iter()
            .zip(&response.lists)
            .flat_map(|(group, list)| (0..list.key_count).map(|_| group.name.clone()));
        let change = |top_k_response::Change { before, change, is_within_noise }| Change {
            before,
            change,
            is_within_noise,
        };
        let mut changes = response.changes.into_iter().map(change);
        let rows = response.keys.into_iter().zip(Vec::from(response.estimates.unwrap_or_default()));
        let row = |(key, count): (bytes::Bytes, _)| TopKey {
            key: key.into(),
            count,
            group: names.next(),
            change: changes.next(),
        };
        Self {
            keys: rows.map(row).collect(),
            cutoff: response.cutoff,
            total_weight: response.total_weight,
            interval: interval(response.interval),
            before_interval: interval(response.before_interval),
            groups,
            page_end: page_end(&response.next_page_token),
        }
    }
}

impl From<Top> for pb::ListGroupsResponse {
    fn from(Top { groups, cutoff, total_weight, interval, page_end, .. }: Top) -> Self {
        let groups = groups.iter().map(Into::into).collect();
        Self {
            groups,
            cutoff,
            total_weight,
            interval: interval.map(Into::into),
            next_page_token: token(page_end),
        }
    }
}

impl From<pb::ListGroupsResponse> for Top {
    fn from(response: pb::ListGroupsResponse) -> Self {
        let pb::ListGroupsResponse { cutoff, total_weight, .. } = response;
        let group = |pb::Group { name, total_weight }| Group {
            name: name.into(),
            total_weight,
            is_tracked: true,
            cutoff,
        };
        Self {
            groups: response.groups.into_iter().map(group).collect(),
            cutoff,
            total_weight,
            interval: interval(response.interval),
            page_end: page_end(&response.next_page_token),
            ..Self::default()
        }
    }
}
