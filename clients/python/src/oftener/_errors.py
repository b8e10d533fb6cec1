"""Why a call failed."""

import contextlib
from typing import Any

from google.rpc import error_details_pb2, status_pb2

_DOUBTFUL_CODES = {"CANCELLED", "DEADLINE_EXCEEDED", "INTERNAL", "UNAVAILABLE", "UNKNOWN"}


class Error(Exception):
    """A refusal, or a failure that outlasted the retries."""

    code: str = "UNKNOWN"
    """The class of the error, as gRPC names it."""
    reason: str | None = None
    """The server's name for the cause, such as `SKETCH_NOT_FOUND`."""
    entry: int | None = None
    """The index of the key that was refused, among all that were given."""
    acknowledged: int = 0
    """How many keys of an insert were counted before the error. They are the first that were given."""
    in_doubt: bool = False
    """Whether a write may have been applied all the same. For an insert, that is about the keys after those."""
    retry_after: float | None = None
    """The seconds after which the server expects the same call to pass."""


class InvalidArgumentError(Error, ValueError):
    """A wrong name, setting, key, weight or export."""

    code = "INVALID_ARGUMENT"


class NotFoundError(Error):
    """The sketch, its model, the cursor or the tenant is missing."""


class AlreadyExistsError(Error):
    """A sketch has that name."""


class UnauthenticatedError(Error):
    """The token is missing, unknown or revoked."""


class PermissionDeniedError(Error):
    """The token is too weak, or another tenant's."""


class FailedPreconditionError(Error):
    """The sketches differ, or this one cannot do that."""


class CursorMismatchError(Error):
    """The cursor is not where the insert expected it, and nothing was counted."""

    position: str | None = None
    """Where the cursor stands, or None if it does not exist."""


class ResourceExhaustedError(Error):
    """A quota or a limit is reached."""


class UnavailableError(Error):
    """The server could not be reached, or could not serve the call, for as long as the client retried."""


class DataLossError(Error):
    """The sketch's stored data is damaged."""


_CLASSES: dict[str, type[Error]] = {
    "ALREADY_EXISTS": AlreadyExistsError,
    "DATA_LOSS": DataLossError,
    "DEADLINE_EXCEEDED": UnavailableError,
    "FAILED_PRECONDITION": FailedPreconditionError,
    "INVALID_ARGUMENT": InvalidArgumentError,
    "NOT_FOUND": NotFoundError,
    "OUT_OF_RANGE": InvalidArgumentError,
    "PERMISSION_DENIED": PermissionDeniedError,
    "RESOURCE_EXHAUSTED": ResourceExhaustedError,
    "UNAUTHENTICATED": UnauthenticatedError,
    "UNAVAILABLE": UnavailableError,
}


def of_code(code: str, message: str) -> Error:
    error = _CLASSES.get(code, Error)(message)
    error.code = code
    return error


def ignored(kind: type[Error], *, only_if: bool) -> contextlib.AbstractContextManager[None]:
    return contextlib.suppress(kind) if only_if else contextlib.nullcontext()


def from_rpc(failure: Any) -> Error:
    """From the error of a blocking call, or of one of asyncio."""
    error = of_code(failure.code().name, failure.details() or failure.code().name)
    packed = (value for key, value in failure.trailing_metadata() or () if key == "grpc-status-details-bin")
    info, advice = error_details_pb2.ErrorInfo(), error_details_pb2.RetryInfo()
    for detail in status_pb2.Status.FromString(next(packed, b"")).details:
        if detail.Unpack(info):
            if info.reason == "CURSOR_MISMATCH":
                error = CursorMismatchError(*error.args)
                error.code, error.position = failure.code().name, info.metadata["position"] or None
            error.reason = info.reason
            error.entry = int(info.metadata["entry"]) if "entry" in info.metadata else None
        elif detail.Unpack(advice):
            error.retry_after = advice.retry_delay.ToMicroseconds() / 1e6
    return error


def may_have_been_applied(error: Error) -> bool:
    """Whether the attempt of a write that failed so may have taken effect."""
    return error.reason == "DISK_FULL" or (error.code in _DOUBTFUL_CODES and error.reason != "ORACLE_UNAVAILABLE")
