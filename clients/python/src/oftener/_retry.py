"""Which failures are tried again, and when."""

import random
import time

from ._errors import Error, may_have_been_applied

MAX_PATIENCE = 300.0
"""Half the seconds for which a server remembers request ids."""
_FIRST_DELAY = 0.01
_MAX_DELAY = 1.0


class Backoff:
    """The retries of one call, or of one stream since it last made progress."""

    def __init__(self, patience: float, *, is_write: bool) -> None:
        self._patience, self._is_write = patience, is_write
        # This clock, unlike the monotonic one, also runs while the machine sleeps.
        self._began = time.time()
        self.in_doubt = False
        self.restart()

    def restart(self) -> None:
        self._first_failure: float | None = None
        self._delay = _FIRST_DELAY

    def delay_after(self, error: Error) -> float:
        """The seconds to wait before the next attempt. It raises the error if there is to be none."""
        self.in_doubt |= self._is_write and may_have_been_applied(error)
        now = time.monotonic()
        if self._first_failure is None:
            self._first_failure = now
        # The jitter comes last, so that it also spreads the callers who were all given the same delay.
        delay = max(self._delay, error.retry_after or 0) * random.uniform(1, 1.5)
        self._delay = min(2 * self._delay, _MAX_DELAY)
        # grpc.aio reports a connection that breaks during a write as INTERNAL.
        is_lost = error.code == "UNAVAILABLE" or (error.code == "INTERNAL" and error.reason is None)
        is_transient = is_lost or error.retry_after is not None
        # A server that has forgotten the request id would apply the write again.
        is_safe = not self.in_doubt or time.time() - self._began < MAX_PATIENCE
        if is_transient and is_safe and now - self._first_failure + delay <= self._patience:
            return delay
        error.in_doubt = self.in_doubt
        if self.in_doubt:
            error.add_note("The write may have been applied all the same.")
        raise error from None
