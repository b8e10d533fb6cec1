"""Turning a caller's keys, with their weights, times and groups, into batches."""

import operator
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, SupportsIndex, TypedDict

from . import _proto, _values
from ._errors import InvalidArgumentError

Key = str | bytes | SupportsIndex
"""Text stands for its UTF-8, and a whole number for its decimal digits."""

BATCH_KEYS = 16_384
BATCH_BYTES = 512 << 10
"""With its weights and times, a batch stays below the megabyte that proxies commonly allow."""
MAX_KEY_BYTES = 65_535
MAX_GROUP_BYTES = 1024
MAX_MESSAGE_KEYS = 100_000
_KeyBatch = _proto.message("KeyBatch")


@dataclass(frozen=True, slots=True)
class Batch:
    message: Any
    length: int
    key_bytes: int
    groups: list[Any]
    """Each key's group as it was given, or none."""


@dataclass(frozen=True, slots=True)
class _Packed:
    """Keys or groups back to back, and their lengths."""

    text: bytes
    lengths: list[int]

    def halves(self, half: int) -> tuple["_Packed", "_Packed"]:
        cut = sum(self.lengths[:half])
        return _Packed(self.text[:cut], self.lengths[:half]), _Packed(self.text[cut:], self.lengths[half:])


class Grouping(TypedDict, total=False):
    """For a sketch with groups."""

    group: Key | None
    """The group of all the keys."""
    groups: Iterable[Key] | None
    """The group of each key."""


class Columns(Grouping, total=False):
    """What an insert may have beside its keys."""

    weights: Iterable[int] | None
    times: Iterable[_values.Time] | None
    """When each key occurred, for a sketch with a time window."""


def key_bytes(key: Any, what: str = "key", limit: int = MAX_KEY_BYTES) -> bytes:
    if isinstance(key, str):
        try:
            # This gives back the bytes of a line or a file name that Python could not decode.
            encoded = key.encode(errors="surrogateescape")
        except UnicodeEncodeError:
            raise InvalidArgumentError(f"the {what} {key[:60]!r} is not valid Unicode") from None
    elif isinstance(key, bytes | bytearray | memoryview):
        encoded = bytes(key)
    elif hasattr(key, "__index__") and not isinstance(key, bool):
        encoded = b"%d" % key
    else:
        raise InvalidArgumentError(f"a {what} must be str, bytes or int, not {key!r:.60}")
    if len(encoded) > limit:
        raise InvalidArgumentError(f"a {what} has {len(encoded)} bytes, and the limit is {limit}")
    return encoded


def group_bytes(group: Any) -> bytes:
    return key_bytes(group, "group", MAX_GROUP_BYTES)


def whole_weight(weight: Any) -> int:
    # pandas turns a column of whole numbers into floats as soon as one is missing.
    is_whole = hasattr(weight, "__index__") or (isinstance(weight, float) and weight.is_integer())
    if not is_whole or abs(whole := int(weight)) >= 1 << 63:
        raise InvalidArgumentError(f"a weight must be a whole number within 64 bits, not {weight!r:.60}")
    return whole


def _items(what: str, values: Any) -> Iterator[Any]:
    """Arrays of numpy and pandas give plain values a slice at a time, which is many times faster than one by one."""
    if isinstance(values, str | bytes | bytearray) or not isinstance(values, Iterable):
        raise InvalidArgumentError(f"{what} must be an iterable; put a single one in a list")
    if getattr(values, "ndim", 1) != 1:
        raise InvalidArgumentError(f"{what} must be one column, not a table")
    array: Any = getattr(values, "iloc", values)
    # For times, tolist may give bare nanoseconds.
    if not hasattr(values, "tolist") or getattr(getattr(values, "dtype", None), "kind", "M") in "mM":
        return iter(values)
    starts = range(0, operator.length_hint(values), BATCH_KEYS)
    return chain.from_iterable(array[start : start + BATCH_KEYS].tolist() for start in starts)


def chunks(keys: Iterable[Key]) -> Iterator[list[Any]]:
    items = _items("keys", keys)
    while chunk := list(islice(items, BATCH_KEYS)):
        yield chunk


async def async_chunks(keys: Iterable[Key] | AsyncIterable[Key]) -> AsyncIterator[list[Any]]:
    if not isinstance(keys, AsyncIterable):
        for whole in chunks(keys):
            yield whole
        return
    chunk: list[Any] = []
    async for key in keys:
        chunk.append(key)
        if len(chunk) == BATCH_KEYS:
            yield chunk
            chunk = []
    if chunk:
        yield chunk


class Encoder:
    """Encodes chunks of `keys`, and takes as many weights, times and groups as each has keys."""

    def __init__(self, keys: object, columns: Columns) -> None:
        _values.check_names(columns, Columns)
        weights, self._group, groups = columns.get("weights"), columns.get("group"), columns.get("groups")
        if self._group is not None and groups is not None:
            raise InvalidArgumentError("give either group or groups")
        if isinstance(keys, Mapping):
            if weights is not None:
                raise InvalidArgumentError("a mapping has its weights as its values; give no others")
            weights = keys.values()
        self._columns: dict[str, Iterator[Any]] = {}
        for what, column in (("weights", weights), ("times", columns.get("times")), ("groups", groups)):
            if column is None:
                continue
            self._columns[what] = _items(what, column)
            if isinstance(keys, Sized) and isinstance(column, Sized) and len(keys) != len(column):
                raise InvalidArgumentError(f"there are {len(keys)} keys and {len(column)} {what}; give one for each")
        self._encoded = 0

    def encode(self, keys: list[Any]) -> list[Batch]:
        weights, times = self._take("weights", len(keys)), self._take("times", len(keys))
        if weights and not (set(map(type, weights)) == {int} and max(map(abs, weights)) < 1 << 63):
            weights = self._convert(whole_weight, weights)
        groups = self._take("groups", len(keys)) if self._group is None else [self._group] * len(keys)
        packed = self._pack(keys, key_bytes, MAX_KEY_BYTES), self._pack(groups, group_bytes, MAX_GROUP_BYTES)
        batches = _split(*packed, [weights, self._convert(_values.millis, times), groups])
        self._encoded += len(keys)
        return batches

    def finish(self) -> None:
        for what, column in self._columns.items():
            if list(islice(column, 1)):
                raise InvalidArgumentError(f"there are more {what} than keys; give one for each")

    def _take(self, what: str, count: int) -> list[Any]:
        if what not in self._columns:
            return []
        if len(taken := list(islice(self._columns[what], count))) < count:
            raise InvalidArgumentError(f"there are fewer {what} than keys; give one for each")
        return taken

    def _convert(self, convert: Callable[[Any], Any], values: list[Any]) -> list[Any]:
        converted: list[Any] = []
        try:
            converted.extend(map(convert, values))
        except InvalidArgumentError as error:
            error.entry = self._encoded + len(converted)
            error.add_note(f"It is at index {error.entry}.")
            raise
        return converted

    def _pack(self, keys: list[Any], convert: Callable[[Any], bytes], limit: int) -> _Packed:
        """The common cases run no Python code for each key."""
        types = set(map(type, keys))
        if types == {int}:
            keys, types = list(map(str, keys)), {str}
        if types in ({str}, {bytes}) and max(lengths := list(map(len, keys))) <= limit:
            if types == {bytes}:
                return _Packed(b"".join(keys), lengths)
            if (text := "".join(keys)).isascii():
                return _Packed(text.encode(), lengths)
        encoded = self._convert(convert, keys)
        return _Packed(b"".join(encoded), list(map(len, encoded)))


def one_batch(keys: Iterable[Key], columns: Columns) -> dict[str, Any]:
    """The fields of one message with all the keys, for a call that cannot be split."""
    encoder, text, group_text, merged = Encoder(keys, columns), bytearray(), bytearray(), _KeyBatch()
    for chunk in chunks(keys):
        for batch in encoder.encode(chunk):
            text += batch.message.packed_keys
            group_text += batch.message.packed_groups
            merged.MergeFrom(batch.message)
        if len(merged.packed_lengths) > MAX_MESSAGE_KEYS:
            raise InvalidArgumentError(f"this call takes up to {MAX_MESSAGE_KEYS} keys")
    encoder.finish()
    lists = ("packed_lengths", "weights", "event_times", "packed_group_lengths")
    fields = {field: getattr(merged, field) for field in lists}
    return {"packed_keys": bytes(text), "packed_groups": bytes(group_text), **fields}


def _split(keys: _Packed, groups: _Packed, columns: list[list[Any]]) -> list[Batch]:
    """The columns are the weights, the times, and the groups as they were given."""
    if (size := len(keys.text) + len(groups.text)) <= BATCH_BYTES:
        message = _KeyBatch(
            packed_keys=keys.text,
            packed_lengths=keys.lengths,
            weights=columns[0],
            event_times=columns[1],
            packed_groups=groups.text,
            packed_group_lengths=groups.lengths,
        )
        return [Batch(message, len(keys.lengths), size, columns[2])]
    half = len(keys.lengths) // 2
    (first_keys, other_keys), (first_groups, other_groups) = keys.halves(half), groups.halves(half)
    first = _split(first_keys, first_groups, [column[:half] for column in columns])
    return first + _split(other_keys, other_groups, [column[half:] for column in columns])
