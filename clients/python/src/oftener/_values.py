"""Sizes, durations and times as people give them."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from numbers import Real
from typing import Any, TypedDict

from ._errors import InvalidArgumentError

Size = int | str
"""Bytes, or text such as `"256KiB"`."""
Duration = timedelta | float | str
"""A timedelta, seconds, or text such as `"5m"`."""
Time = datetime | float
"""A datetime with its zone, or seconds since 1970."""
Moment = datetime | float | timedelta | str
"""A `Time`, or a time before now: a negative timedelta, text such as `"-1h"`, or `"now"`."""


class When(TypedDict, total=False):
    """The time that a question is about, given by any two of its start, its span and its end."""

    span: Duration | None
    at: Time | None
    """The span's last moment."""
    start: Moment | None
    """The flag `--from`. It is included."""
    end: Moment | None
    """The flag `--to`. It is not included."""


_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MAX_SECONDS = 1e10
_NUMBER = r"\s*(\d+(?:\.\d+)?)\s*"
_SECONDS = {
    unit: seconds
    for units, seconds in [
        ("ms", 0.001),
        ("s sec second seconds", 1),
        ("m min minute minutes", 60),
        ("h hour hours", 3600),
        ("d day days", 86400),
        ("w week weeks", 604800),
    ]
    for unit in units.split()
}


def size(value: Size) -> int:
    if not isinstance(value, str):
        return value
    found = re.fullmatch(_NUMBER + r"(?:([kmgt])(i?))?b?\s*", value.lower())
    if not found:
        raise InvalidArgumentError(f"{value!r} is not a size such as 65536, '64KiB' or '1GB'")
    number, prefix, is_binary = found.groups()
    return int(float(number) * (1024 if is_binary else 1000) ** " kmgt".index(prefix or " "))


def _seconds(value: Duration) -> float:
    if isinstance(value, timedelta):
        return value.total_seconds()
    if not isinstance(value, str):
        return float(value)
    part = _NUMBER + r"([a-z]+)\s*"
    parts = re.findall(part, value) if re.fullmatch(f"(?:{part})+", value) else []
    return sum(float(number) * _SECONDS.get(unit, float("nan")) for number, unit in parts)


def duration(value: Duration | None) -> dict[str, int] | None:
    """As the fields of a `google.protobuf.Duration`."""
    if value is None:
        return None
    if not 0 < (seconds := _seconds(value)) < _MAX_SECONDS:
        raise InvalidArgumentError(f"{value!r} is not a time above zero, such as '90s', '5m', '1h' or '30d'")
    whole, micros = divmod(round(seconds * 1e6), 1_000_000)
    return {"seconds": whole, "nanos": micros * 1000}


def millis(time: Any) -> int:
    """Milliseconds since 1970."""
    if isinstance(time, datetime):
        # pandas's NaT has no zone either.
        if time.tzinfo is None:
            raise InvalidArgumentError(f"the time {time} has no zone; give it one, as with tzinfo=datetime.UTC")
        since = (time - _EPOCH) // timedelta(milliseconds=1)
    elif isinstance(time, Real) and 0 < float(time) < _MAX_SECONDS:
        since = round(float(time) * 1000)
    else:
        since = 0
    if since <= 0:
        raise InvalidArgumentError(f"{time!r} is not a time after 1970: a datetime with its zone, or seconds")
    return since


def _timestamp(time: Time) -> dict[str, int]:
    seconds, rest = divmod(millis(time), 1000)
    return {"seconds": seconds, "nanos": rest * 1_000_000}


def _moment(value: Moment) -> dict[str, Any]:
    if not isinstance(value, str | timedelta):
        return {"time": _timestamp(value)}
    if value in ("now", timedelta()):
        return {"ago": {"seconds": 0}}
    if isinstance(value, timedelta) and value < timedelta():
        return {"ago": duration(-value)}
    if isinstance(value, str) and value.startswith("-"):
        return {"ago": duration(value[1:])}
    raise InvalidArgumentError(f"{value!r} is neither a datetime nor a time before now, such as '-1h'")


def check_names(given: Mapping[str, Any], known: type) -> None:
    if unknown := given.keys() - known.__annotations__:
        raise TypeError(f"{min(unknown)!r} is not an option; they are {', '.join(known.__annotations__)}")


def period(when: When, known: type = When) -> dict[str, Any] | None:
    """As the fields of a `Period`. `known` has all the options that the caller takes."""
    check_names(when, known)
    fields = {
        "span": duration(when.get("span")),
        "end_time": None if (at := when.get("at")) is None else _timestamp(at),
        "start": None if (start := when.get("start")) is None else _moment(start),
        "end": None if (end := when.get("end")) is None else _moment(end),
    }
    return fields if any(fields.values()) else None


def rollup(value: str | tuple[Duration, Duration]) -> dict[str, Any]:
    """As the fields of a `Rollup`."""
    if len(times := value.split(":") if isinstance(value, str) else value) != 2:
        raise InvalidArgumentError(f"{value!r} is not a step and how long to keep it, such as '1h:2d'")
    return {"step": duration(times[0]), "keep": duration(times[1])}


def threshold(above: int | str | None) -> dict[str, Any]:
    """As the fields of a `TopKRequest`."""
    if not isinstance(above, str):
        return {"above_count": above}
    if found := re.fullmatch(_NUMBER + "%", above):
        return {"above_share": float(found[1]) / 100}
    raise InvalidArgumentError(f"above must be a whole count such as 500, or a share such as '0.1%', not {above!r}")
