"""What calls give back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime, timedelta
from itertools import islice, repeat
from typing import Any, NamedTuple

from . import _proto

KINDS = _proto.choices("Kind")
DURABILITIES = _proto.choices("Durability")


class Interval(NamedTuple):
    """The time that an answer covers. Its start is included, and its end is not."""

    start: datetime
    end: datetime


@dataclass(frozen=True, slots=True, repr=False)
class Row:
    """How often a key occurred. A bound that the sketch's kind cannot give is None."""

    key: str | bytes | int
    """From a query, the key as it was given. From a top list, text, or bytes if it is not UTF-8."""
    estimate: int
    lower: int | None
    upper: int | None
    degraded: bool = False
    """The oracle gave the key no score. The bounds hold, but are wider than usual."""
    group: str | bytes | int | None = None
    """In a sketch with groups."""
    before: int | None = None
    """For a rising or falling key, its estimate in the period before, scaled to the same length."""
    change: int | None = None
    """For a rising or falling key, `estimate` less `before`."""
    within_noise: bool = False
    """The sketch's error or chance could explain the change."""

    def __repr__(self) -> str:
        shown = [field.name for field in fields(self) if getattr(self, field.name) is not field.default]
        return f"Row({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


class Counts(list[Row]):
    """Keys with their counts."""

    interval: Interval | None = None
    """The time that they cover, in a sketch with a time window."""


@dataclass(frozen=True, slots=True)
class Group:
    """One group of a sketch."""

    name: str | bytes
    total_weight: int
    """The sum of its keys' weights. Like an estimate it is never too low."""
    tracked: bool = True
    """Only the heaviest groups are tracked. Any other has no top list, though its keys can be queried."""
    cutoff: int | None = None
    """From `top`: every key of the group whose count is above this is listed."""


class Top(list[Row]):
    """The heaviest keys, or those that changed most. In a sketch with groups, their lists follow each other."""

    cutoff: int = 0
    """Every key whose count, or whose rise or fall, is above this is listed."""
    total_weight: int = 0
    """The sum of all weights in the sketch, or in the period or the one group that was asked about."""
    interval: Interval | None = None
    """The time that the counts cover, in a sketch with a time window."""
    before_interval: Interval | None = None
    """The time that rising or falling keys are compared with."""
    groups: tuple[Group, ...] = ()
    """The groups that were asked about, heaviest first."""


class Groups(list[Group]):
    """The heaviest groups, heaviest first."""

    cutoff: int = 0
    """Every group whose total weight is above this is listed."""
    total_weight: int = 0
    interval: Interval | None = None


@dataclass(frozen=True, slots=True)
class Point:
    """One step of a series. Its start is included, and its end is not."""

    start: datetime
    end: datetime
    total_weight: int
    """Of the sketch, or of the group that was asked about."""
    distinct_keys: int | None
    """It is there if the sketch tracks that, and no key or group was asked about."""
    keys: tuple[Row, ...]
    """A row for each key that was asked about."""


@dataclass(frozen=True, slots=True)
class Inserted:
    """The acknowledgement of an insert."""

    count: int
    """How many keys were given."""
    late_keys: int
    """How many of them were not counted, as their times are too old for the sketch's window."""


@dataclass(frozen=True, slots=True)
class InnerProduct:
    """The sum over all keys of one sketch's count times another's."""

    estimate: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True, slots=True)
class Learning:
    """What a time window of `lcms` or `optlcms` has learned, as of its last finished pane."""

    keys: int
    """How many keys have buckets, in which they are counted exactly."""
    weight_share: float
    """The share of the last finished pane's weight that went to such keys."""
    bytes: int
    """The memory that the buckets take."""
    drift: float
    """By how much that share has fallen below what it usually is."""


@dataclass(frozen=True, slots=True)
class SketchInfo:
    """A sketch's settings and total weight. A setting that does not apply to it is None."""

    name: str
    tenant: str
    kind: str
    memory_bytes: int
    total_weight: int
    confidence: float
    """The least probability that a true count lies within its bounds."""
    width: int
    depth: int
    top_k: int
    key_bytes: int
    window: timedelta | None
    panes: int | None
    window_arrivals: int | None
    max_error: int | None
    model: str | None
    seed: int
    durability: str
    shard: int | None
    create_time: datetime
    expire_time: datetime | None
    warnings: tuple[str, ...]
    """Reasons to trust it less than when it was created."""
    distinct_keys: int | None
    """About how many distinct keys are in it, or in the period that was asked about."""
    unseen_estimate: int | None
    """If it has too many keys for its memory, what a key that never occurred typically reads."""
    advised_memory_bytes: int | None
    """If it has too many keys for its memory, the memory that would mend that."""
    groups: int | None
    """How many of the heaviest groups have top lists."""
    rollups: tuple[tuple[timedelta, timedelta], ...]
    """Each roll-up's step, and how long it is kept."""
    interval: Interval | None
    """If a period was asked about, the time that `total_weight` covers."""
    learning: Learning | None = None


class Listing(list[SketchInfo]):
    """A tenant's sketches, in order of name."""

    def __init__(self, sketches: Iterable[SketchInfo] = ()) -> None:
        super().__init__(sketches)
        self.damaged: dict[str, str] = {}
        """Those that are not served because their stored data is damaged, each with what was found."""
        self.unreachable: list[str] = []
        """In a cluster, those whose shard does not answer."""


def _optional(message: Any, field: str) -> Any:
    return getattr(message, field) if message.HasField(field) else None


def _name_of(choices: dict[str, int], number: int) -> str:
    """A newer server may have choices that this version lacks."""
    return next((name for name, known in choices.items() if known == number), "unknown")


def _id(resource: str) -> str:
    return resource.rpartition("/")[2]


def _text(key: bytes) -> str | bytes:
    try:
        return key.decode()
    except UnicodeDecodeError:
        return key


def interval(reply: Any, field: str = "interval") -> Interval | None:
    return _interval(getattr(reply, field)) if reply.HasField(field) else None


def _interval(message: Any) -> Interval:
    return Interval(message.start_time.ToDatetime(UTC), message.end_time.ToDatetime(UTC))


def rows(keys: Iterable[str | bytes | int], groups: Sequence[Any], found: Any) -> list[Row]:
    lower, upper = found.lower or repeat(None), found.upper or repeat(None)
    return list(map(Row, keys, found.estimate, lower, upper, found.degraded or repeat(False), groups or repeat(None)))


def joined(parts: Iterable[tuple[list[Row], Interval | None]]) -> Counts:
    """From the replies to the batches of one query."""
    counts = Counts()
    for part, counts.interval in parts:
        counts.extend(part)
    return counts


def _top_rows(page: Any) -> list[Row]:
    groups = [name for listed in page.lists for name in [_text(listed.group.name)] * listed.key_count]
    found = rows(map(_text, page.keys), groups, page.estimates)
    for index, by in enumerate(page.changes):
        found[index] = replace(found[index], before=by.before, change=by.change, within_noise=by.is_within_noise)
    return found


def top(pages: list[Any]) -> Top:
    listed, lists = Top(), []
    for page in pages:
        found = iter(_top_rows(page))
        for each in page.lists:
            group = Group(_text(each.group.name), each.group.total_weight, each.is_tracked, each.cutoff)
            lists.append((group, list(islice(found, each.key_count))))
        listed.extend(found)
    lists.sort(key=lambda pair: -pair[0].total_weight)
    listed.extend(row for _, of_group in lists for row in of_group)
    listed.groups, last = tuple(group for group, _ in lists), pages[-1]
    listed.cutoff, listed.total_weight = max(page.cutoff for page in pages), last.total_weight
    listed.interval, listed.before_interval = interval(last), interval(last, "before_interval")
    return listed


def groups(pages: list[Any]) -> Groups:
    listed = Groups(Group(_text(group.name), group.total_weight) for page in pages for group in page.groups)
    listed.sort(key=lambda group: -group.total_weight)
    listed.cutoff, listed.total_weight = max(page.cutoff for page in pages), pages[-1].total_weight
    listed.interval = interval(pages[-1])
    return listed


def series(keys: list[Any], group: Any, reply: Any) -> list[Point]:
    found = iter(rows(keys * len(reply.points), [group] * len(reply.estimates.estimate), reply.estimates))
    return [
        Point(
            *_interval(point.interval),
            point.total_weight,
            _optional(point, "distinct_keys"),
            tuple(islice(found, len(keys))),
        )
        for point in reply.points
    ]


def inner_product(reply: Any) -> InnerProduct:
    return InnerProduct(reply.estimate, _optional(reply, "lower"), _optional(reply, "upper"))


def described(reply: Any) -> SketchInfo:
    """From any reply that holds one sketch."""
    return _info(reply.sketch)


def _info(sketch: Any) -> SketchInfo:
    settings = sketch.settings
    return SketchInfo(
        name=_id(sketch.name),
        tenant=sketch.name.split("/")[1],
        kind=_name_of(KINDS, settings.kind),
        memory_bytes=sketch.memory_bytes,
        total_weight=sketch.total_weight,
        confidence=sketch.confidence,
        width=sketch.shape.width,
        depth=sketch.shape.depth,
        top_k=settings.top_k,
        key_bytes=settings.key_bytes,
        window=settings.window.ToTimedelta() if settings.HasField("window") else None,
        panes=_optional(settings, "panes"),
        window_arrivals=_optional(settings, "window_arrivals"),
        max_error=_optional(sketch, "max_error"),
        model=_id(settings.model) or None,
        seed=settings.seed,
        durability=_name_of(DURABILITIES, sketch.durability),
        shard=_optional(sketch, "shard"),
        create_time=sketch.create_time.ToDatetime(UTC),
        expire_time=sketch.expire_time.ToDatetime(UTC) if sketch.HasField("expire_time") else None,
        warnings=tuple(sketch.warnings),
        distinct_keys=_optional(sketch, "distinct_keys"),
        unseen_estimate=sketch.crowding.unseen_estimate or None,
        advised_memory_bytes=sketch.crowding.advised_memory_bytes or None,
        groups=_optional(settings, "groups"),
        rollups=tuple((rollup.step.ToTimedelta(), rollup.keep.ToTimedelta()) for rollup in settings.rollups),
        interval=interval(sketch),
        learning=_learning(sketch.learning) if sketch.HasField("learning") else None,
    )


def _learning(learning: Any) -> Learning:
    return Learning(learning.keys, learning.weight_share, learning.bytes, learning.drift)


def listing(prefix: str, pages: list[Any]) -> Listing:
    """The prefix is checked here too, since release 0.1.0 lists every name."""
    found = Listing()
    for page in pages:
        found.extend(_info(sketch) for sketch in page.sketches if _id(sketch.name).startswith(prefix))
        found.damaged.update((_id(row.name), row.reason) for row in page.damaged if _id(row.name).startswith(prefix))
        found.unreachable.extend(name for name in map(_id, page.unreachable) if name.startswith(prefix))
    return found
