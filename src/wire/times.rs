//! Periods and intervals, beside their messages.

use super::pb::moment;
use super::values::{duration, duration_message, time};
use super::{Invalid, pb};
use crate::sketch::{Interval, Moment, Period};

pub fn period_message(period @ Period { span, end_time, from, to }: Period) -> Option<pb::Period> {
    let message = |moment| pb::Moment {
        moment: Some(match moment {
            Moment::At(time) => moment::Moment::Time(time.into()),
            Moment::Ago(age) => moment::Moment::Ago(duration_message(age)),
        }),
    };
    (period != Period::default()).then(|| pb::Period {
        span: span.map(duration_message),
        end_time: end_time.map(Into::into),
        start: from.map(message),
        end: to.map(message),
    })
}

pub fn period(message: Option<pb::Period>) -> Result<Period, Invalid> {
    let pb::Period { span, end_time, start, end } = message.unwrap_or_default();
    let moment = |message: Option<pb::Moment>| match message.and_then(|message| message.moment) {
        None => Ok(None),
        Some(moment::Moment::Time(at)) => time(at).map(|at| Some(Moment::At(at))),
        Some(moment::Moment::Ago(age)) => duration("ago", Some(age)).map(|age| age.map(Moment::Ago)),
    };
    Ok(Period {
        span: duration("span", span)?,
        end_time: end_time.map(time).transpose()?,
        from: moment(start)?,
        to: moment(end)?,
    })
}

impl From<Interval> for pb::Interval {
    fn from(Interval { start, end }: Interval) -> Self {
        Self { start_time: Some(start.into()), end_time: Some(end.into()) }
    }
}

/// `None` if the reply has none that makes sense.
pub fn interval(message: Option<pb::Interval>) -> Option<Interval> {
    let pb::Interval { start_time, end_time } = message?;
    Some(Interval { start: time(start_time?).ok()?, end: time(end_time?).ok()? })
}
