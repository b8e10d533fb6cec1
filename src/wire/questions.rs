//! The messages that ask about a period or for a top list, beside the types that they stand for.

use super::convert::{duration, duration_message};
use super::names::sketch_name;
use super::pb::top_k_request::Above;
use super::values::time;
use super::{Invalid, pb};
use crate::resource::Name;
use crate::sketch::{Period, Threshold, TopQuery};

pub fn period_message(period: Period) -> Option<pb::Period> {
    let message =
        pb::Period { span: period.span.map(duration_message), end_time: period.end_time.map(Into::into) };
    (period != Period::default()).then_some(message)
}

pub fn period(message: Option<pb::Period>) -> Result<Period, Invalid> {
    let pb::Period { span, end_time } = message.unwrap_or_default();
    Ok(Period { span: duration("span", span)?, end_time: end_time.map(time).transpose()? })
}

pub fn top_request(name: String, TopQuery { k, above, period }: TopQuery) -> pb::TopKRequest {
    let above = above.map(|above| match above {
        Threshold::Count(count) => Above::AboveCount(count),
        Threshold::Share(share) => Above::AboveShare(share),
    });
    pb::TopKRequest {
        name,
        k: k.map_or(0, |k| k.try_into().unwrap_or(u32::MAX)),
        above,
        period: period_message(period),
    }
}

pub fn top_query(request: pb::TopKRequest) -> Result<(Name, TopQuery), Invalid> {
    let above = request.above.map(|above| match above {
        Above::AboveCount(count) => Threshold::Count(count),
        Above::AboveShare(share) => Threshold::Share(share),
    });
    let query =
        TopQuery { k: (request.k > 0).then_some(request.k as usize), above, period: period(request.period)? };
    Ok((sketch_name("name", &request.name)?, query))
}
