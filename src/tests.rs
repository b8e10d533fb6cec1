//! The engine on its commit logs, with a simulated disk or a log in memory. It is compared with a model that keeps plain sketches in a map.

mod backups;
mod crashes;
mod damage;
mod maintenance;
mod migration;
mod newer;
mod read_faults;
mod repairs;
mod replicas;
mod tenants;
mod windows;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, UNIX_EPOCH};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::blocking::off_thread;
use crate::engine::import::Import;
use crate::engine::{self, Engine, Insert, Registry, cursors, insert, merge, models, reads, sketches};
use crate::error::Error;
use crate::format::Format;
use crate::oracle::Oracle;
use crate::resource::{Durability, ImportMode, MergeMode, Name, NewSketch, Update};
use crate::sketch::{Batch, Kind, ModelId, Settings, Sketch};
use crate::standalone::{Standalone, offline};
use crate::state::{RequestId, StoredMove, backup};
use crate::storage::simulated::SimulatedDisk;
use crate::storage::{MissingLog, OpenError, Store};
use crate::tenancy::{Authorized, Permission, ServerAdmin, Urgency};
use crate::testing;
use crate::train::Architecture;

const CURSOR: &str = "source";

static MODELS: LazyLock<[Vec<u8>; 2]> =
    LazyLock::new(|| [0, 1].map(|seed| testing::model(Architecture::Ngram, seed)));

/// A model's name begins with `~`.
fn name(sketch: &str) -> Name {
    Name::from_stored(&format!("default/{sketch}")).unwrap()
}

/// The proof for a call without a token.
fn proof<P: Permission>(engine: &Engine, sketch: &str) -> Authorized<P> {
    let Registry { accounts, tokens, .. } = &*engine.registry;
    Authorized::check(accounts, &tokens.authenticate(None).unwrap(), name(sketch)).unwrap()
}

fn admin(engine: &Engine) -> ServerAdmin {
    ServerAdmin::check(&engine.registry.tokens.authenticate(None).unwrap()).unwrap()
}

/// `lcms` is stored as `optlcms` is, and `wcss` as `lwcss`, so they join only the long runs.
fn kinds() -> impl Iterator<Item = Kind> + Clone {
    Kind::ALL.iter().copied().filter(|&kind| !matches!(kind, Kind::Lcms | Kind::Wcss) || testing::scale() > 1)
}

fn small(kind: Kind) -> Settings {
    let settings = Settings::default().kind(kind).top_k(4);
    match kind.counts_arrivals() {
        true => settings.memory(3200).window_arrivals(2_000),
        false => settings.memory(if kind.is_routed() || kind == Kind::Meta { 2200 } else { 1500 }),
    }
}

fn batch(seed: u64) -> Batch {
    let mut rng = StdRng::seed_from_u64(seed);
    let len = rng.random_range(1..120);
    Batch::from_weighted(
        (0..len).map(|_| (format!("k{}", rng.random_range(0..300)), rng.random_range(1..50))),
    )
    .unwrap()
}

/// An engine, with its log if that is a single server's.
#[derive(Clone)]
struct Node {
    engine: Arc<Engine>,
    standalone: Option<Arc<Standalone>>,
}

impl std::ops::Deref for Node {
    type Target = Arc<Engine>;

    fn deref(&self) -> &Arc<Engine> {
        &self.engine
    }
}

impl Node {
    fn store(&self) -> &Store {
        self.standalone.as_ref().unwrap().store()
    }

    /// A replica in memory has nothing to checkpoint.
    fn checkpoint(&self) -> std::io::Result<()> {
        self.standalone.as_ref().map_or(Ok(()), |log| log.checkpoint())
    }
}

/// Its clock shows what `seconds` gives, and it takes calls without a token.
fn registry(seconds: impl Fn() -> u64 + Send + Sync + 'static) -> Arc<Registry> {
    let registry = Registry::new(1 << 30, Arc::new(move || UNIX_EPOCH + Duration::from_secs(seconds())));
    registry.tokens.open_to_all();
    registry
}

fn open_into(disk: &SimulatedDisk, registry: Arc<Registry>) -> Result<Node, OpenError> {
    let log = Standalone::open(Arc::new(disk.clone()), MissingLog::Refuse, registry.clone())?;
    Ok(Node { engine: Engine::new(registry, log.clone(), Oracle::local(None)), standalone: Some(log) })
}

fn open_at(disk: &SimulatedDisk, seconds: u64) -> Result<Node, OpenError> {
    open_into(disk, registry(move || seconds))
}

fn open(disk: &SimulatedDisk) -> Result<Node, OpenError> {
    open_at(disk, 0)
}

#[derive(Clone, Debug)]
enum Step {
    Create(&'static str, NewSketch),
    Insert(&'static str, u64),
    /// An insert that also moves the sketch's cursor from this seed, or from nowhere, to its own.
    Advance(&'static str, Option<u64>, u64),
    DeleteCursor(&'static str),
    /// Gives the sketch this memory.
    Resize(&'static str, u64),
    /// Forgets the keys of this batch.
    Forget(&'static str, u64),
    Merge(&'static str, &'static str),
    /// Replaces the sketch with one that holds this batch.
    Import(&'static str, Settings, u64),
    SetTtl(&'static str, Option<Duration>),
    Reset(&'static str),
    Delete(&'static str),
    /// One of [`MODELS`]. Learned sketches use the first, as `~m`.
    Push(&'static str, usize),
    Checkpoint,
}

fn create(sketch: &'static str, settings: Settings) -> Step {
    let is_routed = settings.kind.is_routed();
    let (model, sample) = (is_routed.then(|| "m".into()), is_routed.then(|| testing::tally().sample()));
    Step::Create(sketch, NewSketch { model, sample, ..settings.into() })
}

fn create_async(sketch: &'static str) -> Step {
    Step::Create(sketch, NewSketch { durability: Durability::Async, ..small(Kind::Compact).into() })
}

fn scores(keys: &Batch) -> Vec<f32> {
    crate::oracle::score_here(&MODELS[0], keys)
}

fn empty(settings: &Settings) -> Sketch {
    let model = ModelId::new("m", crate::oracle::digest(&MODELS[0]));
    Sketch::empty(settings.plan(model, &testing::tally().sample(), scores).unwrap()).unwrap()
}

fn count(sketch: &mut Sketch, seed: u64) {
    let scores = sketch.spec().model().map(|_| scores(&batch(seed)));
    sketch.insert_scored(&batch(seed), &scores.unwrap_or_default()).unwrap();
}

fn holding(settings: &Settings, seed: u64) -> Sketch {
    let mut sketch = empty(settings);
    count(&mut sketch, seed);
    sketch
}

impl Step {
    /// `id` becomes the request id, unless it is 0.
    async fn run(&self, engine: &Node, id: usize) -> Result<(), Error> {
        let request_id = RequestId::alone(&id.to_string()).unwrap().filter(|_| id != 0);
        let target = |sketch| proof(engine, sketch);
        match *self {
            Step::Checkpoint => {
                let node = engine.clone();
                Ok(off_thread(move || node.checkpoint()).await?)
            }
            Step::Insert(sketch, seed) => {
                let insert = Insert { batch: batch(seed), request_id, ..Insert::default() };
                insert::submit(engine, &target(sketch), insert).await?.await.map(drop)
            }
            Step::Advance(sketch, expected, seed) => {
                let (expected, position) = (expected.map(|seed| seed.to_string()), seed.to_string());
                let cursor = Some(Box::new(StoredMove { name: CURSOR.into(), expected, position }));
                let insert = Insert { batch: batch(seed), cursor, request_id, ..Insert::default() };
                insert::submit(engine, &target(sketch), insert).await?.await.map(drop)
            }
            Step::Resize(sketch, memory) => {
                let update = Update { memory: Some(memory), ..Update::default() };
                sketches::update(engine, &target(sketch), update.into(), request_id).await.map(drop)
            }
            Step::Forget(sketch, seed) => {
                sketches::forget(engine, &target(sketch), batch(seed), request_id).await
            }
            Step::DeleteCursor(sketch) => {
                cursors::delete(engine, &target(sketch), CURSOR.into(), request_id).await
            }
            Step::Create(sketch, ref new) => {
                sketches::create(engine, &target(sketch), new.clone(), request_id).await.map(drop)
            }
            Step::Push(model, file) => {
                let mut upload = models::Upload::new(&target(model).account, MODELS[file].len() as u64)?;
                upload.push(&MODELS[file])?;
                models::push(engine, &target(model), upload, request_id).await.map(drop)
            }
            Step::Delete(model) if name(model).is_model() => {
                models::delete(engine, &target(model), request_id).await
            }
            Step::Merge(sketch, source) => merge::merge(
                engine,
                &target(sketch),
                vec![(name(source), 1)],
                MergeMode::Add,
                None,
                request_id,
            )
            .await
            .map(drop),
            Step::Import(sketch, settings, seed) => {
                let mut import = Import::new(&target(sketch).account);
                import.push(&holding(&settings, seed).to_bytes())?;
                merge::import(engine, &target(sketch), import, ImportMode::Replace, None, request_id)
                    .await
                    .map(drop)
            }
            Step::SetTtl(sketch, ttl) => sketches::update(
                engine,
                &target(sketch),
                Update { ttl: Some(ttl), ..Update::default() }.into(),
                request_id,
            )
            .await
            .map(drop),
            Step::Reset(sketch) => sketches::reset(engine, &target(sketch), request_id).await.map(drop),
            Step::Delete(sketch) => sketches::delete(engine, &target(sketch), request_id).await,
        }
        .or_else(|error| {
            // A late duplicate may find its resource deleted since, and so have nothing to describe.
            let is_duplicate = |name| {
                let slot = engine.registry.slot(name).ok().zip(request_id);
                slot.is_some_and(|(slot, id)| slot.state.lock().dedup.has_seen(id))
            };
            if matches!(&error, Error::NotFound(name) if is_duplicate(name)) { Ok(()) } else { Err(error) }
        })
    }
}

async fn run_all(engine: &Node, steps: &[Step]) {
    for step in steps {
        step.run(engine, 0).await.unwrap();
    }
}

/// Each model's file or sketch's whole export, whether it has a time to live, and where its cursor stands.
type Contents = BTreeMap<String, (Vec<u8>, bool, Option<String>)>;

fn model(steps: &[Step]) -> Contents {
    let mut sketches: BTreeMap<&str, (Sketch, bool)> = BTreeMap::new();
    let (mut models, mut positions) = (Contents::new(), BTreeMap::new());
    for step in steps {
        match *step {
            Step::Push(model, file) => drop(models.insert(model.into(), (MODELS[file].clone(), false, None))),
            Step::Delete(model) if name(model).is_model() => drop(models.remove(model)),
            Step::Create(sketch, ref new) => {
                drop(sketches.insert(sketch, (empty(&new.settings), new.ttl.is_some())))
            }
            Step::Insert(sketch, seed) => count(&mut sketches.get_mut(sketch).unwrap().0, seed),
            Step::Advance(sketch, _, seed) => {
                count(&mut sketches.get_mut(sketch).unwrap().0, seed);
                positions.insert(sketch, seed.to_string());
            }
            Step::Resize(sketch, memory) => {
                let (old, _) = sketches.get_mut(sketch).unwrap();
                *old = old.resized(Some(memory), None).unwrap();
            }
            Step::Forget(sketch, seed) => sketches.get_mut(sketch).unwrap().0.forget(&batch(seed)),
            Step::DeleteCursor(sketch) => drop(positions.remove(sketch)),
            Step::Merge(sketch, source) => {
                let source = sketches[source].0.clone();
                sketches
                    .entry(sketch)
                    .or_insert((Sketch::empty(source.spec().clone()).unwrap(), false))
                    .0
                    .merge(&source, 1)
                    .unwrap();
            }
            Step::Import(sketch, settings, seed) => {
                drop(sketches.insert(sketch, (holding(&settings, seed), false)))
            }
            Step::SetTtl(sketch, ttl) => sketches.get_mut(sketch).unwrap().1 = ttl.is_some(),
            Step::Reset(sketch) => {
                sketches.get_mut(sketch).unwrap().0 =
                    Sketch::empty(sketches[sketch].0.spec().clone()).unwrap()
            }
            Step::Delete(sketch) => drop((sketches.remove(sketch), positions.remove(sketch))),
            Step::Checkpoint => {}
        }
    }
    sketches
        .into_iter()
        .map(|(name, (sketch, has_ttl))| (name.into(), (sketch.to_bytes(), has_ttl, positions.remove(name))))
        .chain(models)
        .collect()
}

/// What is served, and the names of the sketches that are not.
fn served(engine: &Engine) -> (Contents, Vec<String>) {
    let (listing, _) = reads::list(engine, &proof(engine, ""), &Default::default(), "", usize::MAX).unwrap();
    let contents = listing.sketches.into_iter().map(|info| {
        let bytes = engine.registry.sketch(&name(&info.name)).unwrap().read().to_bytes();
        let position = cursors::list(engine, &proof(engine, &info.name)).unwrap().remove(CURSOR);
        (info.name, (bytes, info.expire_time.is_some(), position))
    });
    let (mut contents, mut damaged): (Contents, Vec<_>) =
        (contents.collect(), listing.damaged.into_iter().map(|damaged| damaged.name).collect());
    for slot in engine.registry.slots().iter().filter(|slot| slot.name.is_model()) {
        let name = format!("~{}", slot.name.id());
        match engine.registry.model(&slot.name) {
            Ok(stored) => drop(contents.insert(name, (stored.model.file.to_vec(), false, None))),
            Err(error) => damaged.extend(matches!(error, Error::DataLoss { .. }).then_some(name)),
        }
    }
    (contents, damaged)
}

#[track_caller]
fn contents(engine: &Engine) -> Contents {
    let (contents, damaged) = served(engine);
    assert_eq!(
        damaged,
        [""; 0],
        "{:?}",
        reads::list(engine, &proof(engine, ""), &Default::default(), "", usize::MAX).unwrap().0.damaged
    );
    contents
}

/// Every sort of write, before and after checkpoints, ending with both snapshots and a log to replay.
fn script(kind: Kind) -> Vec<Step> {
    use Step::*;
    let mut steps = vec![
        create("a", small(kind)),
        create("b", small(kind)),
        create("idle", small(kind)),
        Advance("idle", None, 1),
        Insert("a", 2),
        Advance("b", None, 3),
        Checkpoint,
        Insert("a", 4),
        Merge("b", "a"),
        Delete("a"),
        create("a", small(kind).seed(9)),
        Advance("a", None, 5),
        Merge("c", "b"),
        Checkpoint,
        Delete("b"),
        create("b", small(kind)),
        Insert("b", 6),
        Advance("c", None, 7),
        Insert("c", 8),
        Import("d", small(kind), 9),
        SetTtl("c", Some(Duration::from_secs(60))),
        Reset("a"),
        Advance("a", Some(5), 10),
        Insert("d", 11),
        DeleteCursor("c"),
        Forget("d", 11),
    ];
    steps.extend((kind == Kind::Compact).then_some(Resize("a", 2500)));
    for step in steps.iter_mut().filter(|_| kind.counts_arrivals()) {
        if let Merge(sketch, _) = *step {
            *step = Import(sketch, small(kind), 12);
        }
    }
    if kind.is_routed() {
        steps.splice(19..19, [Push("~spare", 0), Delete("~gone")]);
        steps.splice(0..0, [Push("~m", 0), Push("~spare", 1), Push("~gone", 1)]);
    }
    steps
}

/// A disk on which the steps have run.
async fn disk_after(steps: &[Step]) -> SimulatedDisk {
    let disk = SimulatedDisk::default();
    run_all(&open(&disk).unwrap(), steps).await;
    disk.after_kill()
}

/// The last segment, and its length without the zeros ahead.
fn log_file(disk: &SimulatedDisk) -> (String, usize) {
    let (path, bytes) = disk.image().into_iter().rfind(|(path, _)| path.starts_with("log/")).unwrap();
    (path, bytes.iter().rposition(|&byte| byte != 0).unwrap() + 1)
}

/// The backup is of this moment, and is read only when the function that this returns is called.
async fn begin_backup(engine: &Node) -> impl FnOnce() -> Vec<u8> + use<> {
    let (len, chunks) =
        reads::backup_section(engine, &admin(engine), true, crate::budget::Budget::new(0)).await;
    move || {
        let section = chunks.collect::<Vec<_>>().concat();
        assert_eq!(section.len() as u64, len);
        [&backup::start(Format::V2)[..], &section].concat()
    }
}

async fn backup_of(engine: &Node) -> Vec<u8> {
    (begin_backup(engine).await)()
}
