//! Finding the sketches that the patterns among a merge's sources stand for.

use super::call::Context;
use super::listing::ListSketches;
use crate::error::{Error, Refusal};
use crate::resource::{Listing, MAX_MERGE_SOURCES, Name, NameFilter, Source};

const PAGE_SKETCHES: usize = 1000;

/// A pattern never stands for the destination, or else running the same merge again would count it twice.
pub async fn expand(
    context: &Context,
    destination: &Name,
    sources: Vec<(Source, i64)>,
) -> Result<Vec<(Name, i64)>, Refusal> {
    let invalid = |reason| Refusal::from(Error::Invalid { field: "sources", reason });
    let mut names = Vec::new();
    for (source, weight) in sources {
        let pattern = match source {
            Source::Named(name) => {
                names.push((name, weight));
                continue;
            }
            Source::Pattern(pattern) if pattern.tenant() == destination.tenant() => pattern,
            Source::Pattern(_) => return Err(invalid("they must be in the destination's tenant".into())),
        };
        let (before, mut after) = (names.len(), None);
        loop {
            let list = ListSketches {
                tenant: destination.of_its_tenant(),
                filter: NameFilter::beginning_with(pattern.prefix()),
                after,
                limit: PAGE_SKETCHES,
            };
            let (Listing { sketches, damaged, unreachable, .. }, last) = list.gather(context).await?;
            // One that cannot be read must fail the merge, and not be left out of the sum.
            let ids = sketches
                .into_iter()
                .map(|info| info.name)
                .chain(damaged.into_iter().map(|damaged| damaged.name));
            let matches = ids.chain(unreachable).filter(|id| pattern.matches(id) && id != destination.id());
            names.extend(matches.filter_map(|id| Some((Name::new(destination.tenant(), &id).ok()?, weight))));
            if names.len() > MAX_MERGE_SOURCES {
                return Err(invalid(format!(
                    "{pattern} brings them to more than {MAX_MERGE_SOURCES}; merge them in parts"
                )));
            }
            after = last;
            if after.is_none() {
                break;
            }
        }
        if names.len() == before {
            return Err(invalid(format!("no sketch matches {pattern}")));
        }
    }
    Ok(names)
}
