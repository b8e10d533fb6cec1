//! The `OFTENER.` commands, which ask for what Redis lacks. Their options are the command line's flags.

use super::args::Args;
use super::failure::{Outcome, SYNTAX, excerpt};
use super::session::Session;
use super::writer::Writer;
use crate::error::Error;
use crate::resource::{Durability, MAX_BATCH_KEYS, NewSketch};
use crate::service::queries::Query;
use crate::service::sketches::{CreateSketch, DescribeSketch};
use crate::service::top::GetTop;
use crate::sketch::{Batch, Estimate, GroupPage, Period, Rollup, TopQuery, TopRequest};
use crate::text;

/// One option of a command, with its value.
struct Setting<'a> {
    name: String,
    value: &'a str,
}

impl Setting<'_> {
    fn read<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Outcome<T> {
        parse(self.value).map_err(|reason| format!("ERR {} is not valid: {reason}", self.name).into())
    }

    fn number<T: std::str::FromStr>(&self) -> Outcome<T> {
        self.read(|value| value.parse().map_err(|_| "expected a whole number from 0".into()))
    }

    /// Takes it into the period, and returns false if it is no part of one.
    fn apply_to(&self, period: &mut Period) -> Outcome<bool> {
        let moment = || self.read(|value| text::moment(value, text::time)).map(Some);
        match &self.name[..] {
            "SPAN" => period.span = Some(self.read(text::duration)?),
            "FROM" => period.from = moment()?,
            "TO" => period.to = moment()?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn unknown<T>(&self, known: &str) -> Outcome<T> {
        Err(format!("ERR unknown option '{}'; there are {known}", self.name).into())
    }
}

/// The pairs of words after the key and before the word at `end`.
fn settings(args: Args<'_>, end: usize) -> impl Iterator<Item = Outcome<Setting<'_>>> {
    (2..end).step_by(2).map(move |index| {
        let value = args.text(index + 1).filter(|_| index + 1 < end).ok_or(SYNTAX)?;
        Ok(Setting { name: excerpt(&args[index]).to_uppercase(), value })
    })
}

pub async fn create(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let call = session.begin().await?;
    let mut new = NewSketch { durability: session.defaults.durability, ..NewSketch::default() };
    for setting in settings(args, args.len()) {
        let (setting, settings) = (setting?, new.settings);
        match &setting.name[..] {
            "KIND" => {
                new.settings = settings.kind(setting.value.to_lowercase().parse().map_err(Error::Sketch)?)
            }
            "MEMORY" => new.settings = settings.memory(setting.read(text::size)?),
            "TOPK" => new.settings = settings.top_k(setting.number()?),
            "WINDOW" => new.settings = settings.window(setting.read(text::duration)?),
            "PANES" => new.settings = settings.panes(setting.number()?),
            "ROLLUP" => {
                let Rollup { step, keep } = setting.read(text::rollup)?;
                new.settings = settings.rollup(step, keep);
            }
            "TTL" => new.ttl = Some(setting.read(text::duration)?),
            "DURABILITY" => new.durability = setting.read(durability)?,
            _ => return setting.unknown("KIND, MEMORY, TOPK, WINDOW, PANES, ROLLUP, TTL and DURABILITY"),
        }
    }
    call.execute(CreateSketch { name: session.name(&args[1])?, new, request_id: String::new() }).await?;
    out.ok()
}

fn durability(name: &str) -> Result<Durability, String> {
    let found =
        [Durability::Sync, Durability::Async].into_iter().find(|mode| mode.name().eq_ignore_ascii_case(name));
    found.ok_or("expected sync or async".into())
}

fn write_estimate(out: &mut Writer, Estimate { estimate, lower, upper, .. }: Estimate) {
    out.integer(estimate);
    out.optional_integer(lower);
    out.optional_integer(upper);
}

pub async fn query(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let call = session.begin().await?;
    let end = (2..args.len()).step_by(2).find(|&index| args.is(index, "ITEMS"));
    let (end, mut period) = (end.ok_or("ERR the items must follow the word ITEMS")?, Period::default());
    for setting in settings(args, end) {
        let setting = setting?;
        if !setting.apply_to(&mut period)? {
            return setting.unknown("SPAN, FROM, TO and ITEMS");
        }
    }
    if args.from(end + 1).len() > MAX_BATCH_KEYS {
        return Err(format!("ERR a command may have up to {MAX_BATCH_KEYS} items").into());
    }
    let batch = Batch::from_keys(args.from(end + 1).iter()).map_err(Error::Sketch)?;
    let (estimates, _): (Vec<Estimate>, _) =
        call.execute(Query::new(session.name(&args[1])?, batch, period)).await?;
    out.array(estimates.len());
    for estimate in estimates {
        out.array(3);
        write_estimate(out, estimate);
    }
    Ok(())
}

pub async fn top(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let (call, mut query) = (session.begin().await?, TopQuery::default());
    for setting in settings(args, args.len()) {
        let setting = setting?;
        match &setting.name[..] {
            "K" => query.k = Some(setting.number()?).filter(|&k| k > 0),
            _ if setting.apply_to(&mut query.period)? => {}
            _ => return setting.unknown("K, SPAN, FROM and TO"),
        }
    }
    let request = TopRequest { page: Some(GroupPage { after: None, size: 1 }), ..query.into() };
    let top = call.execute(GetTop { name: session.name(&args[1])?, request }).await?;
    if !top.groups.is_empty() {
        return Err("ERR the sketch has groups, which only gRPC and HTTP can list".into());
    }
    out.map(3);
    out.field("keys").array(top.keys.len());
    for row in top.keys {
        out.array(4);
        out.bulk(row.key);
        write_estimate(out, row.count);
    }
    out.field("cutoff").integer(top.cutoff);
    out.field("total_weight").integer(top.total_weight);
    Ok(())
}

pub async fn info(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let info = session.begin().await?.execute(DescribeSketch(session.name(&args[1])?)).await?;
    out.map(9);
    out.field("name").bulk(&info.name);
    out.field("kind").bulk(info.spec.kind().name());
    out.field("memory_bytes").integer(info.spec.memory_bytes() as i64);
    out.field("top_k").integer(info.spec.top_k().into());
    out.field("window_ms").optional_integer(info.spec.window().map(|window| window.as_millis() as i64));
    out.field("panes").optional_integer(info.spec.panes().map(Into::into));
    out.field("durability").bulk(info.durability.name());
    out.field("total_weight").integer(info.total_weight);
    out.field("warnings").array(info.warnings.len());
    info.warnings.iter().for_each(|warning| out.bulk(warning));
    Ok(())
}
