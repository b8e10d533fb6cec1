"""Sizes, durations and times as people give them."""

import re
from datetime import UTC, datetime, timedelta
from numbers import Real
from typing import Any

from ._errors import InvalidArgumentError

Size = int | str
"""Bytes, or text such as `"256KiB"`."""
Duration = timedelta | float | str
"""A timedelta, seconds, or text such as `"5m"`."""
Time = datetime | float
"""A datetime with its zone, or seconds since 1970."""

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


def period(span: Duration | None, at: Time | None) -> dict[str, Any] | None:
    """As the fields of a `Period`."""
    if at is None:
        return None if span is None else {"span": duration(span)}
    seconds, rest = divmod(millis(at), 1000)
    return {"span": duration(span), "end_time": {"seconds": seconds, "nanos": rest * 1_000_000}}


def threshold(above: int | str | None) -> dict[str, Any]:
    """As the fields of a `TopKRequest`."""
    if not isinstance(above, str):
        return {"above_count": above}
    if found := re.fullmatch(_NUMBER + "%", above):
        return {"above_share": float(found[1]) / 100}
    raise InvalidArgumentError(f"above must be a whole count such as 500, or a share such as '0.1%', not {above!r}")
