//! The engine on a simulated disk, against a model that keeps plain sketches in a map.

mod backups;
mod crashes;
mod damage;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Change, Engine, Error, Insert, RequestId};
use crate::resource::{Durability, ImportMode, Name, NewSketch, Update};
use crate::sketch::{Batch, Kind, Settings, Sketch};
use crate::store::OpenError;
use crate::store::simulated::SimulatedDisk;

fn name(sketch: &str) -> Name {
    Name::new("tenant", sketch).unwrap()
}

fn small(kind: Kind) -> Settings {
    Settings::default().kind(kind).memory(1500).top_k(4)
}

fn batch(seed: u64) -> Batch {
    let mut rng = StdRng::seed_from_u64(seed);
    let len = rng.random_range(1..120);
    Batch::from_weighted(
        (0..len).map(|_| (format!("k{}", rng.random_range(0..300)), rng.random_range(1..50))),
    )
    .unwrap()
}

fn open_at(disk: &SimulatedDisk, seconds: u64) -> Result<Arc<Engine>, OpenError> {
    Engine::open(Arc::new(disk.clone()), 1 << 30, Arc::new(move || UNIX_EPOCH + Duration::from_secs(seconds)))
}

fn open(disk: &SimulatedDisk) -> Result<Arc<Engine>, OpenError> {
    open_at(disk, 0)
}

#[derive(Clone, Debug)]
enum Step {
    Create(&'static str, NewSketch),
    Insert(&'static str, u64),
    Merge(&'static str, &'static str),
    /// Replaces the sketch with one that holds this batch.
    Import(&'static str, Settings, u64),
    SetTtl(&'static str, Option<Duration>),
    Reset(&'static str),
    Delete(&'static str),
    Checkpoint,
}

fn create(sketch: &'static str, settings: Settings) -> Step {
    Step::Create(sketch, settings.into())
}

fn create_async(sketch: &'static str) -> Step {
    Step::Create(sketch, NewSketch { durability: Durability::Async, ..small(Kind::Compact).into() })
}

fn holding(settings: &Settings, seed: u64) -> Sketch {
    let mut sketch = Sketch::new(settings).unwrap();
    sketch.insert(&batch(seed)).unwrap();
    sketch
}

impl Step {
    /// `id` becomes the request id; 0 for none.
    async fn run(&self, engine: &Arc<Engine>, id: usize) -> Result<(), Error> {
        let request_id = RequestId::new(&id.to_string(), 0).unwrap().filter(|_| id != 0);
        let (sketch, change) = match *self {
            Step::Checkpoint => return Ok(engine.off_thread(Engine::checkpoint).await?),
            Step::Insert(sketch, seed) => {
                let insert = Insert {
                    batch: batch(seed),
                    request_id,
                    wants_estimates: false,
                    stream_has_refused: None,
                };
                return engine.insert(&name(sketch), insert).await?.await.map(drop);
            }
            Step::Create(sketch, new) => (sketch, Change::Create(new)),
            Step::Merge(sketch, source) => (sketch, Change::Merge(vec![(name(source), 1)])),
            Step::Import(sketch, settings, seed) => {
                let mut import = engine.begin_import();
                import.push(&holding(&settings, seed).to_bytes())?;
                (sketch, Change::Import(engine.finish_import(import).await?, ImportMode::Replace))
            }
            Step::SetTtl(sketch, ttl) => {
                (sketch, Change::Update(Update { ttl: Some(ttl), durability: None }))
            }
            Step::Reset(sketch) => (sketch, Change::Reset),
            Step::Delete(sketch) => (sketch, Change::Delete),
        };
        engine.change(&name(sketch), change, request_id).await.map(drop)
    }
}

async fn run_all(engine: &Arc<Engine>, steps: &[Step]) {
    for step in steps {
        step.run(engine, 0).await.unwrap();
    }
}

/// Each sketch's whole export, and whether it has a time to live.
type Contents = BTreeMap<String, (Vec<u8>, bool)>;

fn model(steps: &[Step]) -> Contents {
    let mut sketches: BTreeMap<&str, (Sketch, bool)> = BTreeMap::new();
    for step in steps {
        match *step {
            Step::Create(sketch, new) => {
                drop(sketches.insert(sketch, (Sketch::new(&new.settings).unwrap(), new.ttl.is_some())))
            }
            Step::Insert(sketch, seed) => sketches.get_mut(sketch).unwrap().0.insert(&batch(seed)).unwrap(),
            Step::Merge(sketch, source) => {
                let source = sketches[source].0.clone();
                sketches
                    .entry(sketch)
                    .or_insert((Sketch::empty(*source.spec()).unwrap(), false))
                    .0
                    .merge(&source, 1)
                    .unwrap();
            }
            Step::Import(sketch, settings, seed) => {
                drop(sketches.insert(sketch, (holding(&settings, seed), false)))
            }
            Step::SetTtl(sketch, ttl) => sketches.get_mut(sketch).unwrap().1 = ttl.is_some(),
            Step::Reset(sketch) => {
                sketches.get_mut(sketch).unwrap().0 = Sketch::empty(*sketches[sketch].0.spec()).unwrap()
            }
            Step::Delete(sketch) => drop(sketches.remove(sketch)),
            Step::Checkpoint => {}
        }
    }
    sketches
        .into_iter()
        .map(|(name, (sketch, has_ttl))| (name.into(), (sketch.to_bytes(), has_ttl)))
        .collect()
}

/// What is served, and the names of the sketches that are not.
fn served(engine: &Engine) -> (Contents, Vec<String>) {
    let (listing, _) = engine.list("tenant", "", usize::MAX);
    let contents = listing.sketches.into_iter().map(|info| {
        let bytes = engine.sketch(&name(&info.name)).unwrap().read().to_bytes();
        (info.name, (bytes, info.expire_time.is_some()))
    });
    (contents.collect(), listing.damaged.into_iter().map(|damaged| damaged.name).collect())
}

#[track_caller]
fn contents(engine: &Engine) -> Contents {
    let (contents, damaged) = served(engine);
    assert_eq!(damaged, [""; 0], "{:?}", engine.list("tenant", "", usize::MAX).0.damaged);
    contents
}

/// Every sort of write, before and after checkpoints, ending with both snapshots and a log to replay.
fn script(kind: Kind) -> Vec<Step> {
    use Step::*;
    vec![
        create("a", small(kind)),
        create("b", small(kind)),
        create("idle", small(kind)),
        Insert("idle", 1),
        Insert("a", 2),
        Insert("b", 3),
        Checkpoint,
        Insert("a", 4),
        Merge("b", "a"),
        Delete("a"),
        create("a", small(kind).seed(9)),
        Insert("a", 5),
        Merge("c", "b"),
        Checkpoint,
        Delete("b"),
        create("b", small(kind)),
        Insert("b", 6),
        Insert("c", 7),
        Insert("c", 8),
        Import("d", small(kind), 9),
        SetTtl("c", Some(Duration::from_secs(60))),
        Reset("a"),
        Insert("a", 10),
        Insert("d", 11),
    ]
}

/// A disk on which the steps have run.
async fn disk_after(steps: &[Step]) -> SimulatedDisk {
    let disk = SimulatedDisk::default();
    run_all(&open(&disk).unwrap(), steps).await;
    disk.after_kill()
}
