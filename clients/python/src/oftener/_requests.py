"""Each call as a request, with the way to read its reply. Both clients send these."""

import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypedDict, TypeVar

from . import _proto, _results, _values
from ._batches import Encoder, Key, chunks, one_batch
from ._errors import InvalidArgumentError
from ._results import DURABILITIES, KINDS, InnerProduct, Inserted, Row, SketchInfo, Top
from ._values import Duration, Size, Time

T = TypeVar("T")
Durability = Literal["sync", "async"]
ImportMode = Literal["create", "replace", "merge"]
Sources = Iterable[str] | Mapping[str, int]

_QUERIES = _proto.choices("Queries")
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


@dataclass(frozen=True, slots=True)
class Call(Generic[T]):
    method: str
    request: Any
    read: Callable[[Any], T]
    is_write: bool


def _call(method: str, read: Callable[[Any], T], **fields: Any) -> Call[T]:
    request = _proto.message(f"{method}Request")
    if is_write := "request_id" in request.DESCRIPTOR.fields_by_name:
        fields["request_id"] = uuid.uuid4().hex
    try:
        return Call(method, request(**fields), read, is_write)
    except (TypeError, ValueError) as error:
        raise InvalidArgumentError(f"an argument of {method} is not valid: {error}") from None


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
        if unknown := given.keys() - Settings.__annotations__:
            raise TypeError(f"{min(unknown)!r} is not a setting; they are {', '.join(Settings.__annotations__)}")
        window, model = given.get("window"), given.get("model")
        counts_arrivals = given.get("kind") in ("wcss", "lwcss") and isinstance(window, int)
        settings = {
            **{field: given.get(field) for field in ("top_k", "key_bytes", "panes", "distinct", "seed", "partitions")},
            **_size(given),
            **({"window_arrivals": window} if counts_arrivals else {"window": _values.duration(window)}),
            "kind": _choose("kind", KINDS, given.get("kind")),
            "model": model and f"{self._parent}/models/{model}",
            "counters": _choose("counters", KINDS, given.get("counters")),
            "queries": _choose("queries", _QUERIES, given.get("queries")),
        }
        sketch = {
            "settings": settings,
            "durability": _choose("durability", DURABILITIES, given.get("durability")),
            "ttl": _values.duration(given.get("ttl")),
            "shard": given.get("shard"),
        }
        sample = None if (keys := given.get("sample")) is None else {"batch": one_batch(keys)}
        fields = {"parent": self._parent, "sketch_id": name, "sketch": sketch, "sample": sample}
        return _call("CreateSketch", _results.described, **fields)

    def describe(self, name: str, span: Duration | None, at: Time | None) -> Call[SketchInfo]:
        return _call("GetSketch", _results.described, name=self.resource(name), period=_values.period(span, at))

    def page(self, listing: _results.Listing, prefix: str, token: str) -> Call[str]:
        """Adds to the listing, and gives the next page's token."""

        def read(page: Any) -> str:
            _results.add_page(listing, page, prefix)
            return str(page.next_page_token)

        return _call("ListSketches", read, parent=self._parent, page_size=1000, page_token=token, prefix=prefix)

    def update(
        self,
        name: str,
        durability: Durability | None,
        ttl: Duration | None,
        no_ttl: bool,
        memory: Size | None,
        top_k: int | None,
    ) -> Call[SketchInfo]:
        changes = {"durability": durability, "ttl": ttl, "settings.memory_bytes": memory, "settings.top_k": top_k}
        paths = [path for path, value in changes.items() if value is not None] + ["ttl"] * no_ttl
        if not paths or (no_ttl and ttl is not None):
            raise InvalidArgumentError("give memory, top_k, durability, or either ttl or no_ttl")
        sketch = {
            "name": self.resource(name),
            "durability": _choose("durability", DURABILITIES, durability),
            "ttl": _values.duration(ttl),
            "settings": {**_size({"memory": memory}), "top_k": top_k},
        }
        return _call("UpdateSketch", _results.described, sketch=sketch, update_mask={"paths": paths})

    def forget(self, name: str, keys: Iterable[Key]) -> Call[None]:
        return _call("ForgetKeys", lambda _: None, name=self.resource(name), batch=one_batch(keys))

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
        self, name: str, keys: Iterable[Key], span: Duration | None, at: Time | None
    ) -> Iterable[Call[list[Row]]]:
        """One for each batch."""
        encoder, period = Encoder(None), _values.period(span, at)
        for chunk in chunks(keys):
            for batch in encoder.encode(chunk):
                asked, chunk = chunk[: batch.length], chunk[batch.length :]

                def read(reply: Any, asked: list[Any] = asked) -> list[Row]:
                    return _results.rows(asked, reply.estimates)

                yield _call("Query", read, name=self.resource(name), batch=batch.message, period=period)

    def top(
        self, name: str, k: int | None, above: int | str | None, span: Duration | None, at: Time | None
    ) -> Call[Top]:
        if k is not None and k < 1:
            raise InvalidArgumentError("k must be at least 1, or None for all that the sketch lists")
        fields = {"name": self.resource(name), "k": k, "period": _values.period(span, at), **_values.threshold(above)}
        return _call("TopK", _results.top, **fields)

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
