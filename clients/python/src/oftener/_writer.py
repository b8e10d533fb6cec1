"""Buffered writers, for callers that have one key at a time."""

import asyncio
import atexit
import contextlib
import threading
import time as clock
from collections.abc import Awaitable, Callable
from typing import Any, Self

from . import _values
from ._batches import BATCH_BYTES, BATCH_KEYS, Key, group_bytes, key_bytes, whole_weight
from ._errors import Error, InvalidArgumentError
from ._results import Inserted


class _Buffer:
    def __init__(self) -> None:
        self.keys: list[bytes] = []
        self.weights: list[int] = []
        self.times: list[float | None] = []
        self.groups: list[bytes] = []
        self.size = 0

    def add(self, key: Key, weight: int, time: _values.Time | None, group: Key | None) -> bool:
        """Returns whether it is full. A bad entry is refused alone."""
        entry = key_bytes(key), whole_weight(weight), None if time is None else _values.millis(time) / 1000
        if self.keys and bool(self.groups) != (group is not None):
            raise InvalidArgumentError("either all keys of a writer have a group, or none has")
        if group is not None:
            self.groups.append(group_bytes(group))
            self.size += len(self.groups[-1])
        self.keys.append(entry[0])
        self.weights.append(entry[1])
        self.times.append(entry[2])
        self.size += len(entry[0])
        return len(self.keys) >= BATCH_KEYS or self.size >= BATCH_BYTES

    def columns(self) -> dict[str, Any]:
        """The arguments of `insert`. Beside keys with times, those without any happen now."""
        now = clock.time()
        times = [time or now for time in self.times] if any(self.times) else None
        weights = self.weights if set(self.weights) != {1} else None
        return {"keys": self.keys, "weights": weights, "times": times, "groups": self.groups or None}


class _State:
    """What both writers keep."""

    def __init__(self, interval: float) -> None:
        if not interval > 0:
            raise InvalidArgumentError("interval must be above zero")
        self._interval, self._buffer = interval, _Buffer()
        self._failure: BaseException | None = None
        self._is_closed = False
        self.acknowledged = 0
        """How many keys have been acknowledged. They are the first that were added."""
        self.late_keys = 0
        """How many of those were not counted, as their times are too old for the sketch's window."""

    def _check(self) -> None:
        if self._failure:
            raise self._failure.with_traceback(None)

    def _add(self, key: Key, weight: int, time: _values.Time | None, group: Key | None) -> bool:
        self._check()
        if self._is_closed:
            raise RuntimeError("the writer is closed")
        return self._buffer.add(key, weight, time, group)

    def _take(self) -> _Buffer:
        self._check()
        taken, self._buffer = self._buffer, _Buffer()
        return taken

    def _succeed(self, inserted: Inserted) -> None:
        self.acknowledged += inserted.count
        self.late_keys += inserted.late_keys

    def _fail(self, failure: BaseException) -> None:
        if isinstance(failure, Error):
            failure.entry = None if failure.entry is None else failure.entry + self.acknowledged
            failure.acknowledged = self.acknowledged = self.acknowledged + failure.acknowledged
        elif not isinstance(failure, Exception):
            failure = Error("sending was interrupted, so the last keys may or may not have been counted")
            failure.acknowledged, failure.in_doubt = self.acknowledged, True
        self._failure = failure


class Writer(_State):
    """Gathers keys from any number of threads, and sends them in the background. `Sketch.writer` makes one.

    After an error nothing more is counted, and every call raises that error. A writer that is still open when its
    client is closed, or when the program ends, is closed then.
    """

    def __init__(self, insert: Callable[..., Inserted], interval: float, open_writers: set["Writer"]) -> None:
        super().__init__(interval)
        self._insert, self._open_writers = insert, open_writers
        # The second lock keeps batches in order, while the first lets keys be added meanwhile.
        self._adding, self._sending = threading.Lock(), threading.Lock()
        self._closing = threading.Event()
        threading.Thread(target=self._flush_regularly, name="oftener-writer", daemon=True).start()
        open_writers.add(self)
        atexit.register(self.close)

    def add(self, key: Key, weight: int = 1, *, time: _values.Time | None = None, group: Key | None = None) -> None:
        """Adds one key. It waits for the server only when the buffer is full."""
        with self._adding:
            is_full = self._add(key, weight, time, group)
        if is_full:
            self.flush()

    def flush(self) -> None:
        """Waits until every key so far is acknowledged."""
        with self._sending:
            with self._adding:
                taken = self._take()
            try:
                if taken.keys:
                    self._succeed(self._insert(**taken.columns()))
            except BaseException as failure:
                self._fail(failure)
                raise

    def close(self) -> None:
        """Sends what is left."""
        with self._adding:
            self._is_closed = True
        self._closing.set()
        self._open_writers.discard(self)
        atexit.unregister(self.close)
        self.flush()

    def _flush_regularly(self) -> None:
        # The caller gets the error from its next call.
        with contextlib.suppress(Exception):
            while not self._closing.wait(self._interval):
                self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncWriter(_State):
    """Like `Writer`, for asyncio. `AsyncSketch.writer` makes one. Close it, or its client, before the loop ends."""

    def __init__(
        self, insert: Callable[..., Awaitable[Inserted]], interval: float, open_writers: set["AsyncWriter"]
    ) -> None:
        super().__init__(interval)
        self._insert, self._open_writers = insert, open_writers
        self._sending = asyncio.Lock()
        self._timer: asyncio.Task[None] | None = None
        open_writers.add(self)

    async def add(
        self, key: Key, weight: int = 1, *, time: _values.Time | None = None, group: Key | None = None
    ) -> None:
        """Adds one key. It waits for the server only when the buffer is full."""
        self._timer = self._timer or asyncio.create_task(self._flush_regularly())
        if self._add(key, weight, time, group):
            await self.flush()

    async def flush(self) -> None:
        """Waits until every key so far is acknowledged. If it is cancelled, they are still sent."""
        await asyncio.shield(self._send())

    async def _send(self) -> None:
        async with self._sending:
            taken = self._take()
            try:
                if taken.keys:
                    self._succeed(await self._insert(**taken.columns()))
            except BaseException as failure:
                self._fail(failure)
                raise

    async def close(self) -> None:
        """Sends what is left."""
        self._is_closed = True
        self._open_writers.discard(self)
        if self._timer:
            self._timer.cancel()
        await self.flush()

    async def _flush_regularly(self) -> None:
        # The caller gets the error from its next call.
        with contextlib.suppress(Exception):
            while not self._is_closed:
                await asyncio.sleep(self._interval)
                await self.flush()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
