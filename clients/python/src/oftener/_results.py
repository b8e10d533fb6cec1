"""What calls give back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import repeat
from typing import Any

from . import _proto

KINDS = _proto.choices("Kind")
DURABILITIES = _proto.choices("Durability")


@dataclass(frozen=True, slots=True)
class Row:
    """How often a key occurred. A bound that the sketch's kind cannot give is None."""

    key: str | bytes | int
    """From a query, the key as it was given. From a top list, text, or bytes if it is not UTF-8."""
    estimate: int
    lower: int | None
    upper: int | None
    degraded: bool = False
    """The oracle gave the key no score. The bounds hold, but are wider than usual."""


class Top(list[Row]):
    """The heaviest keys at one moment, heaviest first."""

    cutoff: int = 0
    """Every key whose count is above this is listed."""
    total_weight: int = 0
    """The sum of all weights in the sketch, or in the period that was asked about."""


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


def rows(keys: Sequence[str | bytes | int], found: Any) -> list[Row]:
    lower, upper = found.lower or repeat(None), found.upper or repeat(None)
    return list(map(Row, keys, found.estimate, lower, upper, found.degraded or repeat(False)))


def top(reply: Any) -> Top:
    listed = Top(rows([_text(key) for key in reply.keys], reply.estimates))
    listed.cutoff, listed.total_weight = reply.cutoff, reply.total_weight
    return listed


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
    )


def add_page(listing: Listing, page: Any, prefix: str) -> None:
    """The prefix is checked here too, since release 0.1.0 lists every name."""
    listing.extend(_info(sketch) for sketch in page.sketches if _id(sketch.name).startswith(prefix))
    listing.damaged.update((_id(row.name), row.reason) for row in page.damaged if _id(row.name).startswith(prefix))
    listing.unreachable.extend(name for name in map(_id, page.unreachable) if name.startswith(prefix))
