"""The state of one insert, which makes each batch count exactly once. It does no I/O.

An insert is sent in rounds. A round's batches are all encoded first, then streamed, and sent again from the first
that was not acknowledged if the stream fails. They are numbered under one request id, so the server knows a duplicate.
"""

import os
import time
import uuid
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Self

from . import _proto
from ._batches import Batch
from ._errors import Error
from ._results import Inserted
from ._retry import Backoff

_ROUND_BATCHES = 32
_ROUND_BYTES = 4 << 20
_ROUND_SECONDS = 0.25
"""A round does not wait longer than this for a slow source's next batch to join it."""
_MAX_PAUSE_SECONDS = 5
"""After a pause this long a new session is begun, well before the server would forget the old one."""
_MAX_POOLED_SKETCHES = 10_000
_StreamInsertRequest = _proto.message("StreamInsertRequest")


@dataclass(slots=True)
class _Session:
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    acknowledged: int = 0
    last_used: float = field(default_factory=time.time)
    pid: int = field(default_factory=os.getpid)


class Sessions:
    """The producer sessions that no insert is using. With them a server remembers few ids for many small inserts."""

    def __init__(self) -> None:
        self._idle: dict[str, list[_Session]] = {}

    def take(self, sketch: str) -> _Session:
        # Each step is atomic, so threads need no lock.
        try:
            session = self._idle[sketch].pop()
        except LookupError:
            return _Session()
        # After a fork, both processes would send the same numbers, and one's batches would pass for duplicates.
        is_usable = session.pid == os.getpid() and time.time() - session.last_used < _MAX_PAUSE_SECONDS
        return session if is_usable else _Session()

    def put_back(self, sketch: str, session: _Session) -> None:
        if len(self._idle) >= _MAX_POOLED_SKETCHES:
            self._idle.clear()
        session.last_used = time.time()
        self._idle.setdefault(sketch, []).append(session)


class Insertion:
    """As a context manager, it says on any exception how many keys were counted."""

    def __init__(self, sketch: str, sessions: Sessions, patience: float) -> None:
        self._sketch, self._sessions, self._patience = sketch, sessions, patience
        self._acknowledged = self._late_keys = 0
        self.pending: deque[Batch] = deque()
        self._last_round = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Error):
            error.acknowledged = self._acknowledged
        if error and self._acknowledged:
            error.add_note(f"The first {self._acknowledged} keys were counted.")

    def add(self, batches: list[Batch]) -> bool:
        """Returns whether a round is due."""
        self.pending.extend(batches)
        return (
            len(self.pending) >= _ROUND_BATCHES
            or sum(batch.key_bytes for batch in self.pending) >= _ROUND_BYTES
            or time.monotonic() - self._last_round >= _ROUND_SECONDS
        )

    def begin_round(self) -> None:
        self._session, self._backoff = self._sessions.take(self._sketch), Backoff(self._patience, is_write=True)
        self._has_failed = False

    def requests(self) -> list[Any]:
        """The next attempt. After a failure it has one batch, since a failing stream can hide why it was refused."""
        batches = [self.pending[0]] if self._has_failed else self.pending
        common = {"name": self._sketch, "request_id": self._session.id}
        return [
            _StreamInsertRequest(insert={**common, "sequence": sequence, "batch": batch.message})
            for sequence, batch in enumerate(batches, self._session.acknowledged + 1)
        ]

    def acknowledge(self, reply: Any) -> None:
        self._acknowledged += self.pending.popleft().length
        self._late_keys += reply.late_keys
        self._session.acknowledged += 1
        self._backoff.restart()
        if not self.pending:
            self._sessions.put_back(self._sketch, self._session)
            self._last_round = time.monotonic()

    def delay_after(self, error: Error) -> float:
        """The seconds to wait after a failed attempt. It raises the error if that is final."""
        self._has_failed = True
        # The server does not know the session, as after a restore. With a batch in doubt, a new id could double it.
        if error.code == "ABORTED" and self._session.acknowledged and not self._backoff.in_doubt:
            self._session = _Session()
            return 0
        if error.entry is not None:
            error.entry += self._acknowledged
        return self._backoff.delay_after(error)

    def result(self) -> Inserted:
        return Inserted(self._acknowledged, self._late_keys)
