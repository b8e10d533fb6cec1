"""Each call as a request, with the way to read its reply. Both clients send these."""

import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, Literal, TypedDict, TypeVar

from . import _proto, _results, _values
from ._batches import Encoder, Grouping, Key, chunks, group_bytes, one_batch
from ._errors import InvalidArgumentError
from ._results import (
    DURABILITIES,
    KINDS,
    Groups,
    InnerProduct,
    Inserted,
    Interval,
    Listing,
    Point,
    Row,
    SketchInfo,
    Top,
)
from ._values import Duration, Size, When

T = TypeVar("T")
Durability = Literal["sync", "async"]
ImportMode = Literal["create", "replace", "merge"]
Sources = Iterable[str] | Mapping[str, int]

_QUERIES = _proto.choices("Queries")
_TRENDS = _proto.choices("Trend")
_IMPORT_MODES = _proto.choices("ImportSketchRequest.Mode")
_HEARTBEAT = _values.duration("15s")
"""Well within the minute after which proxies commonly end a quiet stream."""


class Settings(TypedDict, total=False):
    """The flags of `oftener create`."""

    kind: str
    memory: Size | None
    width: int | None
    depth: int | None
    epsilon: float | None
    delta: float | None
    top_k: int | None
    key_bytes: int | None
    window: Duration | None
    panes: int | None
    rollups: Iterable[str | tuple[Duration, Duration]] | None
    groups: int | None
    distinct: bool | None
    seed: int
    durability: Durability
    ttl: Duration | None
    model: str | None
    shard: int | None
    sample: Iterable[Key] | None
    counters: str | None
    queries: Literal["uniform", "weighted"] | None
    partitions: int | None


class QueryOptions(When, Grouping, total=False):
    """What a query may have beside its keys."""


class TopOptions(When, total=False):
    """The flags of `oftener top`."""

    above: int | str | None
    """A count, or a share such as `"1%"`."""
    group: Key | None
    groups: int | None
    """Only the lists of this many of the heaviest groups."""
    rising: bool
    falling: bool
    against: Duration | None


@dataclass(frozen=True, slots=True)
class Call(Generic[T]):
    method: str
    request: Any
    read: Callable[[Any], T]
    is_write: bool
    earlier_pages: list[Any] = field(default_factory=list)

    def turn_page(self, reply: Any) -> bool:
        """Whether another page follows. The request then asks for it."""
        if token := getattr(reply, "next_page_token", ""):
            self.earlier_pages.append(reply)
            self.request.page_token = token
        return bool(token)


def _call(method: str, read: Callable[[Any], T], **fields: Any) -> Call[T]:
    request = _proto.message(f"{method}Request")
    if is_write := "request_id" in request.DESCRIPTOR.fields_by_name:
        fields["request_id"] = uuid.uuid4().hex
    try:
        return Call(method, request(**fields), read, is_write)
    except (TypeError, ValueError) as error:
        raise InvalidArgumentError(f"an argument of {method} is not valid: {error}") from None


def _paged(method: str, read: Callable[[list[Any]], T], **fields: Any) -> Call[T]:
    call: Call[T] = _call(method, lambda last: read([*call.earlier_pages, last]), page_size=10_000, **fields)
    return call


def _limit(k: int | None, what: str = "k") -> int | None:
    if k is not None and k < 1:
        raise InvalidArgumentError(f"{what} must be at least 1, or None for all that the sketch lists")
    return k


def _choose(what: str, choices: dict[str, int], name: str | None) -> int | None:
    if name is not None and name not in choices:
        raise InvalidArgumentError(f"{what} must be one of {', '.join(choices)}, not {name!r}")
    return None if name is None else choices[name]


def _size(given: Settings) -> dict[str, Any]:
    memory, epsilon, delta = given.get("memory"), given.get("epsilon"), given.get("delta")
    width, depth = given.get("width"), given.get("depth")
    match memory, width, depth, epsilon, delta:
        case None, None, None, None, None:
            return {}
        case _, None, None, _, None if memory is not None:
            return {"memory_bytes": _values.size(memory), "epsilon": epsilon}
        case None, _, _, None, None if width is not None and depth is not None:
            return {"shape": {"width": width, "depth": depth}}
        case None, None, None, _, _ if epsilon is not None:
            return {"accuracy": {"epsilon": epsilon, "delta": 0.01 if delta is None else delta}}
    raise InvalidArgumentError("give the size in one way: memory; width and depth; or epsilon, with or without delta")


class Requests:
    """The calls of one tenant."""

    def __init__(self, tenant: str) -> None:
        self._parent = f"tenants/{tenant}"

    def resource(self, name: str) -> str:
        return f"{self._parent}/sketches/{name}"

    def create(self, name: str, given: Settings) -> Call[SketchInfo]:
        _values.check_names(given, Settings)
        rollups = given.get("rollups") or []
        window, model = given.get("window"), given.get("model")
        counts_arrivals = given.get("kind") in ("wcss", "lwcss") and isinstance(window, int)
        settings = {
            **{name: given.get(name) for name in ("top_k", "key_bytes", "panes", "distinct", "seed", "partitions")},
            "groups": given.get("groups"),
            "rollups": list(map(_values.rollup, [rollups] if isinstance(rollups, str) else rollups)),
            **_size(given),
            **({"window_arrivals": window} if counts_arrivals else {"window": _values.duration(window)}),
            "kind": _choose("kind", KINDS, given.get("kind")),
            "model": self._model(model),
            "counters": _choose("counters", KINDS, given.get("counters")),
            "queries": _choose("queries", _QUERIES, given.get("queries")),
        }
        sketch = {
            "settings": settings,
            "durability": _choose("durability", DURABILITIES, given.get("durability")),
            "ttl": _values.duration(given.get("ttl")),
            "shard": given.get("shard"),
        }
        sample = None if (keys := given.get("sample")) is None else {"batch": one_batch(keys, {})}
        fields = {"parent": self._parent, "sketch_id": name, "sketch": sketch, "sample": sample}
        return _call("CreateSketch", _results.described, **fields)

    def describe(self, name: str, when: When) -> Call[SketchInfo]:
        return _call("GetSketch", _results.described, name=self.resource(name), period=_values.period(when))

    def listing(self, prefix: str) -> Call[Listing]:
        return _paged("ListSketches", partial(_results.listing, prefix), parent=self._parent, prefix=prefix)

    def _model(self, model: str | None) -> str | None:
        return model and f"{self._parent}/models/{model}"

    def update(
        self,
        name: str,
        durability: Durability | None,
        ttl: Duration | None,
        no_ttl: bool,
        memory: Size | None,
        top_k: int | None,
        model: str | None,
    ) -> Call[SketchInfo]:
        settings = {"settings.memory_bytes": memory, "settings.top_k": top_k, "settings.model": model}
        changes = {"durability": durability, "ttl": ttl, **settings}
        paths = [path for path, value in changes.items() if value is not None] + ["ttl"] * no_ttl
        if not paths or (no_ttl and ttl is not None):
            raise InvalidArgumentError("give memory, top_k, model, durability, or either ttl or no_ttl")
        sketch = {
            "name": self.resource(name),
            "durability": _choose("durability", DURABILITIES, durability),
            "ttl": _values.duration(ttl),
            "settings": {**_size({"memory": memory}), "top_k": top_k, "model": self._model(model)},
        }
        return _call("UpdateSketch", _results.described, sketch=sketch, update_mask={"paths": paths})

    def forget(self, name: str, keys: Iterable[Key], group: Key | None) -> Call[None]:
        return _call("ForgetKeys", lambda _: None, name=self.resource(name), batch=one_batch(keys, {"group": group}))

    def forget_group(self, name: str, group: Key) -> Call[None]:
        return _call("ForgetKeys", lambda _: None, name=self.resource(name), group=group_bytes(group))

    def reset(self, name: str) -> Call[SketchInfo]:
        return _call("ResetSketch", _results.described, name=self.resource(name))

    def delete(self, name: str) -> Call[None]:
        return _call("DeleteSketch", lambda _: None, name=self.resource(name))

    def insert_with_cursor(
        self, name: str, batch: dict[str, Any], cursor: str, expected: str | None, position: str
    ) -> Call[Inserted]:
        return _call(
            "Insert",
            lambda reply: Inserted(len(batch["packed_lengths"]), reply.late_keys),
            name=self.resource(name),
            batch=batch,
            cursor={"name": cursor, "expected": expected, "position": position},
        )

    def cursors(self, name: str) -> Call[dict[str, str]]:
        return _call("ListCursors", lambda reply: dict(sorted(reply.positions.items())), name=self.resource(name))

    def delete_cursor(self, name: str, cursor: str) -> Call[None]:
        return _call("DeleteCursor", lambda _: None, name=self.resource(name), cursor=cursor)

    def queries(
        self, name: str, keys: Iterable[Key], given: QueryOptions
    ) -> Iterable[Call[tuple[list[Row], Interval | None]]]:
        """One for each batch."""
        period = _values.period(given, QueryOptions)
        encoder = Encoder(None, {"group": given.get("group"), "groups": given.get("groups")})
        for chunk in chunks(keys):
            for batch in encoder.encode(chunk):
                asked, chunk = chunk[: batch.length], chunk[batch.length :]

                def read(asked: list[Any], groups: list[Any], reply: Any) -> tuple[list[Row], Interval | None]:
                    return _results.rows(asked, groups, reply.estimates), _results.interval(reply)

                fields = {"name": self.resource(name), "batch": batch.message, "period": period}
                yield _call("Query", partial(read, asked, batch.groups), **fields)
        encoder.finish()

    def series(
        self, name: str, keys: Iterable[Key], step: Duration | None, group: Key | None, when: When
    ) -> Call[list[Point]]:
        asked = [key for chunk in chunks(keys) for key in chunk]
        batch = {**one_batch(asked, {}), "groups": [] if group is None else [group_bytes(group)]}
        fields = {"batch": batch, "period": _values.period(when), "step": _values.duration(step)}
        return _call("QuerySeries", partial(_results.series, asked, group), name=self.resource(name), **fields)

    def top(self, name: str, k: int | None, given: TopOptions) -> Call[Top]:
        trends, group = [trend for trend in _TRENDS if given.get(trend)], given.get("group")
        if len(trends) > 1 or (group is not None and given.get("groups") is not None):
            raise InvalidArgumentError("give only one of rising and falling, and only one of group and groups")
        fields = {
            "k": _limit(k),
            "period": _values.period(given, TopOptions),
            "trend": _TRENDS[trends[0]] if trends else None,
            "against": _values.duration(given.get("against")),
            "group": None if group is None else group_bytes(group),
            "heaviest_groups": _limit(given.get("groups"), "groups"),
            **_values.threshold(given.get("above")),
        }
        return _paged("TopK", _results.top, name=self.resource(name), **fields)

    def groups(self, name: str, k: int | None, when: When) -> Call[Groups]:
        return _paged("ListGroups", _results.groups, name=self.resource(name), k=_limit(k), period=_values.period(when))

    def watch(self, top: Call[Top], interval: Duration) -> Call[Top | None]:
        """A heartbeat reads as None."""
        return _call(
            "WatchTopK",
            lambda reply: top.read(reply.top) if reply.HasField("top") else None,
            top=top.request,
            interval=_values.duration(interval),
            heartbeat=_HEARTBEAT,
        )

    def merge(self, name: str, sources: Sources, replace: bool) -> Call[SketchInfo]:
        if isinstance(sources, str):
            sources = [sources]
        weighted = sources.items() if isinstance(sources, Mapping) else ((source, 1) for source in sources)
        listed = [{"name": self.resource(source), "weight": weight} for source, weight in weighted]
        return _call("MergeSketches", _results.described, name=self.resource(name), sources=listed, replace=replace)

    def inner_product(self, name: str, other: str) -> Call[InnerProduct]:
        return _call("InnerProduct", _results.inner_product, name=self.resource(name), other=self.resource(other))

    def export(self, name: str) -> Call[bytes]:
        return _call("ExportSketch", lambda piece: bytes(piece.data), name=self.resource(name))

    def import_(self, name: str, mode: ImportMode) -> Call[SketchInfo]:
        """Its request is the first message of the upload."""
        number = _choose("mode", _IMPORT_MODES, mode)
        return _call("ImportSketch", _results.described, name=self.resource(name), mode=number)
