"""The caller's side of an export or an import."""

import contextlib
import io
import os
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ._errors import InvalidArgumentError

File = str | os.PathLike[str] | IO[bytes]
"""A path, or a file that is open in binary mode."""
_PIECE_BYTES = 512 << 10


@contextlib.contextmanager
def writing(target: File) -> Iterator[IO[bytes]]:
    """A file at a path appears whole and synced, or not at all."""
    if not isinstance(target, str | os.PathLike):
        yield target
        return
    path = Path(target)
    if path.exists() and not path.is_file():
        # A pipe or a device must not be renamed over.
        with path.open("wb") as device:
            yield device
        return
    path = path.resolve()
    draft = path.with_name(f".oftener-{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class Upload:
    """The messages of an import, any number of times over. gRPC reads them on a thread of its own."""

    def __init__(self, file: IO[bytes], first: Any) -> None:
        if not file.seekable():
            raise InvalidArgumentError("an import may have to be read again, so give bytes, a path or a seekable file")
        self._file, self._first, self._start = file, first, file.tell()
        # The thread of a failed attempt may still be reading when the next begins.
        self._lock = threading.Lock()
        self._failure: Exception | None = None

    def messages(self) -> Iterator[Any]:
        yield self._first
        offset = self._start
        while data := self._read(offset):
            offset += len(data)
            yield type(self._first)(data=data)

    def _read(self, offset: int) -> bytes:
        try:
            with self._lock:
                self._file.seek(offset)
                return b"" + self._file.read(_PIECE_BYTES)
        except (OSError, TypeError, ValueError) as failure:
            # gRPC would only log it. The server refuses an export that is cut short.
            self._failure = failure
            return b""

    def raise_own_failure(self) -> None:
        if self._failure:
            raise self._failure from None


@contextlib.contextmanager
def reading(source: File | bytes, first: Any) -> Iterator[Upload]:
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            yield Upload(file, first)
    else:
        yield Upload(io.BytesIO(source) if isinstance(source, bytes | bytearray) else source, first)
