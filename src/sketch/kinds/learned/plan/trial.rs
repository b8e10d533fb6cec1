//! `lcms`: counts the sample in every candidate layout, and keeps the one with the least error.

use super::forecast::{Forecast, draw};
use super::{Draft, PER_SET, Task};
use crate::sketch::kinds::learned::{self, Layout};
use crate::sketch::parts::distinct::Distinct;
use crate::sketch::parts::key_table::Extra;
use crate::sketch::parts::{
    Batch, Columns, Contents, Dimensions, Error, Input, KeyTable, Kind, Route, Totals, Words, chunk,
};

/// A larger sample or sketch is tried at a smaller scale.
const MAX_KEYS: f64 = 150_000.0;
const MAX_WORDS: f64 = (1 << 20) as f64;
/// Conservative update and the race for buckets depend on order, so a key's count arrives in parts.
const MAX_PARTS: i64 = 6;
/// Keys above the threshold for each bucket. With too many, the lightest tend to be those that spill.
const FILLS: [f64; 2] = [0.9, 1.2];

/// The sample as a stream of made-up keys.
struct Stream {
    events: Batch,
    /// Each key once, with its count.
    keys: Batch,
    /// The point that each event, and each key, comes from.
    event_points: Vec<usize>,
    key_points: Vec<usize>,
}

impl Stream {
    fn new(forecast: &Forecast, scale: f64) -> Result<Self, Error> {
        let most = i64::MAX / (4 * MAX_KEYS as i64);
        let copies = |(index, point): (usize, &super::forecast::Point)| {
            std::iter::repeat_n(index, (point.keys * scale + draw(index, 3)) as usize)
        };
        let key_points: Vec<usize> = forecast.points.iter().enumerate().flat_map(copies).collect();
        let count = |key: usize| (forecast.points[key_points[key]].count as i64).min(most);
        let mut events = Vec::new();
        for key in 0..key_points.len() {
            let parts = count(key).min(MAX_PARTS);
            events.extend(
                (0..parts).map(|part| (draw(key, 4 + part as u64), key, (count(key) + part) / parts)),
            );
        }
        events.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let text = |key: usize| (key as u32).to_le_bytes();
        Ok(Self {
            events: Batch::from_weighted(events.iter().map(|&(_, key, weight)| (text(key), weight)))?,
            keys: Batch::from_weighted((0..key_points.len()).map(|key| (text(key), count(key))))?,
            event_points: events.iter().map(|&(_, key, _)| key_points[key]).collect(),
            key_points,
        })
    }

    /// The share of queries beyond the user's tolerance if there is one, and then the mean error.
    fn loss(
        &self,
        task: &Task,
        forecast: &Forecast,
        draft: &Draft,
        sketch: Dimensions,
    ) -> Result<[f64; 2], Error> {
        let layout = task.layout_for(draft, forecast, sketch);
        let empty = Contents::without_words(
            0,
            KeyTable::new(0, 0, Extra::Route),
            Distinct::new(0),
            layout.partitions(),
        );
        let mut contents = Contents { words: Words::zeroed(layout.words())?, ..empty };
        let counting = learned::counting(layout.into(), sketch);
        let routes_of = |points: &[usize]| -> Vec<_> {
            points.iter().map(|&point| Route((point < draft.starts[0]).into())).collect()
        };

        let input = Input { batch: &self.events, routes: &routes_of(&self.event_points) };
        let totals = Totals::default().after_batch(Kind::Lcms, input.batch)?;
        contents.change(totals, |contents| counting.insert(contents, input, totals));
        let (routes, mut found) = (routes_of(&self.key_points), Columns::default());
        chunk::for_each_chunk(&self.keys, sketch.seed, 1, |chunk| {
            counting.answer(&contents, chunk.hashes, &routes[chunk.first..], &mut found);
        });

        let tolerance = if task.has_tolerance { task.epsilon * forecast.weight } else { f64::INFINITY };
        Ok(found.estimate.iter().zip(self.keys.iter()).fold(
            [0.0; 2],
            |[beyond, mean], (found, (_, count))| {
                let (asked, error) = (task.asked(forecast, 1.0, count as f64), found.abs_diff(count) as f64);
                [beyond + asked * f64::from(error > tolerance), mean + asked * error]
            },
        ))
    }
}

pub(super) fn best(task: &Task, forecast: &Forecast) -> Result<Draft, Error> {
    let room = task.room(1).unwrap_or(1);
    let scale = (MAX_KEYS / forecast.keys).min(MAX_WORDS / room as f64).min(1.0);
    let (stream, scaled_room) =
        (Stream::new(forecast, scale)?, ((room as f64 * scale) as u64).max(room.min(64)));
    let width = (scaled_room + Layout::overhead(1, 0)) as u32;
    let small = Dimensions { width, top_k: 0, ..task.sketch };
    // Among equals the first wins, which is the plain kind's own shape.
    let depths: &[u32] = if task.counters == Kind::CountSketch { &[5, 3, 1, 7] } else { &[3, 2, 1, 4] };
    let sets = |room: u64, tenths: u64| room * tenths / 10 / PER_SET as u64;
    let tables = (1..10)
        .filter(|&tenths| sets(scaled_room, tenths) > 0)
        .flat_map(|tenths| FILLS.map(|fill| (tenths, fill)));

    let mut best: Option<([f64; 2], Draft)> = None;
    for (tenths, fill) in [(0, 0.0)].into_iter().chain(tables) {
        let start = last_cut_within(forecast, fill * (sets(room, tenths) * PER_SET as u64) as f64);
        for &depth in depths.iter().filter(|_| tenths == 0 || start > 0) {
            let draft = |room| Draft {
                starts: vec![start],
                sizes: vec![(1.0, depth)],
                bucket_sets: sets(room, tenths),
            };
            let loss = stream.loss(task, forecast, &draft(scaled_room), small)?;
            if best.as_ref().is_none_or(|(least, _)| loss < *least) {
                best = Some((loss, draft(room)));
            }
        }
    }
    Ok(best.expect("a layout without buckets is always tried").1)
}

/// The most points, from the top, that stand for no more than this many keys.
fn last_cut_within(forecast: &Forecast, mut keys: f64) -> usize {
    let within = forecast.points.iter().take_while(|point| {
        keys -= point.keys;
        keys >= 0.0
    });
    (1..=within.count()).rfind(|&index| forecast.can_cut_before(index)).unwrap_or(0)
}
