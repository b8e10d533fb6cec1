//! Top lists: of a sketch or of its groups, by count or by change.

use super::Sketch;
use super::group_ranking::{GroupRanker, Tracked};
use super::parts::answer::{
    Group, GroupChoice, GroupPage, Threshold, Top, TopKey, TopQuery, TopRequest, Trend,
};
use super::parts::time::Millis;
use super::parts::{Batch, Error};
use super::ranking::{Ranked, Ranking};
use super::reading::View;
use super::trend::Comparison;

const DEFAULT_PAGE_GROUPS: usize = 1000;
const MAX_PAGE_GROUPS: usize = 10_000;
/// A page ends once it has this many rows, or this much text. With one more list it is still within a reply's limit.
const PAGE_ROWS: usize = 9000;
const PAGE_TEXT: usize = 1 << 20;

/// The periods that one list is about.
struct Lister<'a> {
    query: &'a TopQuery,
    view: View<'a>,
    comparison: Option<Comparison<'a>>,
}

impl Sketch {
    /// `now` is where a period without an end ends.
    pub(crate) fn top_at(&self, request: &TopRequest, now: Option<Millis>) -> Result<Top, Error> {
        let query = &request.query;
        if self.groups.is_none() && (request.omits_keys || request.groups != GroupChoice::All) {
            return Err(Error::Unsupported(
                "the sketch has no groups; `create --groups` makes one that has".into(),
            ));
        }
        if let GroupChoice::One(name) = &request.groups {
            Batch::group_length(0, name.len() as u64)?;
        }
        if query.against.is_some() && query.trend.is_none() {
            return Err(Error::Setting {
                setting: "against",
                reason: "is only for rising or falling keys".into(),
            });
        }
        let comparison = query.trend.map(|trend| self.compare(trend, query, now)).transpose()?;
        let view =
            comparison.map_or_else(|| self.view(query.period, now), |comparison| Ok(comparison.now))?;
        if self.spec.top_k == 0 {
            return Err(Error::Unsupported("the sketch has top_k 0, so it keeps no keys".into()));
        }
        let lister = Lister { query, view, comparison };
        let mut top = Top {
            total_weight: view.total_weight(),
            interval: view.interval(),
            before_interval: comparison.map(|comparison| comparison.before_interval),
            ..Top::default()
        };
        let threshold = lister.threshold(top.total_weight)?;
        match self.groups {
            None => {
                (top.keys, top.cutoff) = lister.cut(lister.source().ranking(lister.candidates()), threshold)
            }
            Some(_) => lister.add_groups(request, &mut top)?,
        }
        Ok(top)
    }
}

impl<'a> Lister<'a> {
    /// The panes whose lists the keys come from. A key that has vanished is only on the earlier ones.
    fn source(&self) -> View<'a> {
        let falling = self.comparison.filter(|comparison| comparison.trend == Trend::Falling);
        falling.map_or(self.view, |comparison| comparison.before)
    }

    /// How many of the heaviest keys need a look. The lightest listed one may have changed most.
    fn candidates(&self) -> usize {
        if self.comparison.is_some() { usize::MAX } else { self.view.spec().top_k as usize }
    }

    fn threshold(&self, total_weight: i64) -> Result<i64, Error> {
        self.query.above.map_or(Ok(0), |above| above.count_of(total_weight))
    }

    /// The rows that the query asks for, and their cutoff.
    fn cut(&self, mut ranking: Ranking, threshold: i64) -> (Vec<TopKey>, i64) {
        let k = self.query.k.unwrap_or(usize::MAX).min(self.view.spec().top_k as usize);
        if let Some(comparison) = &self.comparison {
            return comparison.list(ranking, k, threshold);
        }
        let listed = ranking.rows.iter().take(k).take_while(|row| row.count.estimate > threshold).count();
        let cutoff = ranking.cutoff(listed);
        let row = |Ranked { key, count, .. }| TopKey { key, count, group: None, change: None };
        (ranking.rows.drain(..listed).map(row).collect(), cutoff)
    }

    fn add_groups(&self, request: &TopRequest, top: &mut Top) -> Result<(), Error> {
        let mut ranker = GroupRanker::new(self.source());
        let mut lists = Vec::new();
        if let GroupChoice::One(name) = &request.groups {
            lists.push(self.list_of(name, ranker.find(name), &mut ranker)?);
            top.total_weight = lists[0].0.total_weight;
        } else {
            let most = if let GroupChoice::Heaviest(most) = request.groups { most } else { usize::MAX };
            let (mut chosen, cutoff) = ranker.heaviest(most);
            let after = request.page.as_ref().and_then(|page| page.after.as_deref());
            chosen.retain(|tracked| after.is_none_or(|after| tracked.name() > after));
            chosen.sort_unstable_by_key(|tracked| tracked.name());
            let (mut rows, mut text) = (0, 0);
            for (index, tracked) in chosen.iter().enumerate() {
                if request.page.as_ref().is_some_and(|page| page.is_full(index, rows, text)) {
                    top.page_end = Some(chosen[index - 1].name().into());
                    break;
                }
                let (name, total_weight) = (tracked.name(), tracked.total_weight);
                let (group, keys) = match request.omits_keys {
                    true => (Group { name: name.into(), total_weight, is_tracked: true, cutoff }, Vec::new()),
                    false => self.list_of(name, Some(*tracked), &mut ranker)?,
                };
                rows += keys.len();
                text += name.len() + keys.iter().map(|row| name.len() + row.key.len()).sum::<usize>();
                lists.push((group, keys));
            }
            top.cutoff = if request.omits_keys { cutoff } else { 0 };
        }
        top.set_lists(lists);
        Ok(())
    }

    fn list_of(
        &self,
        name: &[u8],
        tracked: Option<Tracked<'a>>,
        ranker: &mut GroupRanker<'a>,
    ) -> Result<(Group, Vec<TopKey>), Error> {
        let total_weight = GroupRanker::new(self.view).total_of(name);
        let ranking = ranker.ranking(name, tracked, self.candidates());
        let (mut keys, cutoff) = self.cut(ranking, self.threshold(total_weight)?);
        keys.iter_mut().for_each(|row| row.group = Some(name.into()));
        Ok((Group { name: name.into(), total_weight, is_tracked: tracked.is_some(), cutoff }, keys))
    }
}

impl GroupPage {
    fn is_full(&self, groups: usize, rows: usize, text: usize) -> bool {
        let size = if self.size == 0 { DEFAULT_PAGE_GROUPS } else { self.size.min(MAX_PAGE_GROUPS) };
        groups == size || rows >= PAGE_ROWS || text >= PAGE_TEXT
    }
}

impl Threshold {
    pub(crate) fn count_of(self, total_weight: i64) -> Result<i64, Error> {
        let refuse = |reason| Err(Error::Setting { setting: "above", reason });
        match self {
            Threshold::Count(count @ 0..) => Ok(count),
            Threshold::Share(share @ 0.0..=1.0) => Ok((share * total_weight.max(0) as f64) as i64),
            Threshold::Count(count) => refuse(format!("must be a count of 0 or more, not {count}")),
            Threshold::Share(share) => refuse(format!("must be a share from 0 to 1, not {share}")),
        }
    }
}
