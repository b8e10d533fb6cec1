"""The blocking client."""

import contextlib
import io
import time
from collections.abc import Generator, Iterable
from typing import Self, Unpack

import grpc

from . import _files
from ._batches import Columns, Encoder, Key, chunks, one_batch
from ._connection import Connection, Options
from ._errors import AlreadyExistsError, NotFoundError, from_rpc, ignored, of_code
from ._files import File
from ._insertion import Insertion
from ._requests import Call, Durability, ImportMode, QueryOptions, Settings, Sources, T, TopOptions
from ._results import Counts, Groups, InnerProduct, Inserted, Listing, Point, SketchInfo, Top, joined
from ._values import Duration, Size, When
from ._writer import Writer


def _send(connection: Connection, call: Call[T], upload: _files.Upload | None = None) -> T:
    backoff = connection.backoff(call)
    while True:
        try:
            reply = connection.start(call.method, upload.messages() if upload else call.request)
            if not call.turn_page(reply):
                return call.read(reply)
            backoff.restart()
        except grpc.RpcError as failure:
            if upload:
                upload.raise_own_failure()
            time.sleep(backoff.delay_after(from_rpc(failure)))


def _send_round(connection: Connection, insertion: Insertion) -> None:
    insertion.begin_round()
    while insertion.pending:
        requests = insertion.requests()
        try:
            if len(requests) == 1:
                # A stream would cost a thread.
                insertion.acknowledge(connection.start("Insert", requests[0].insert))
            else:
                with connection.stream("StreamInsert", iter(requests)) as replies:
                    for reply in replies:
                        insertion.acknowledge(reply.insert)
        except grpc.RpcError as failure:
            # A stream can also fail after its last acknowledgement.
            if insertion.pending:
                time.sleep(insertion.delay_after(from_rpc(failure)))


class Sketch:
    """A sketch on a server, by its name. `Client.create` and `Client.sketch` give one."""

    def __init__(self, connection: Connection, writers: set[Writer], name: str) -> None:
        self._connection, self._requests, self._writers = connection, connection.requests, writers
        self.name = name

    def __repr__(self) -> str:
        return f"<oftener.Sketch {self.name!r} of {self._connection.tenant!r}>"

    def insert(self, keys: Iterable[Key], **columns: Unpack[Columns]) -> Inserted:
        """Counts any number of keys, each exactly once, and returns when all are acknowledged.

        `keys` may be a generator, a numpy array or a pandas Series. A mapping, such as a Counter, has the weights as
        its values, and other keys may have `weights`. `times` says when each key occurred, for a sketch with a time
        window. A sketch with groups needs `groups`, with one for each key, or one `group` for all.

        Keys are counted in order, a batch at a time. After an error, its `acknowledged` says how many were.
        """
        encoder = Encoder(keys, columns)
        with self._connection.insertion(self.name) as insertion:
            for chunk in chunks(keys):
                if insertion.add(encoder.encode(chunk)):
                    _send_round(self._connection, insertion)
            encoder.finish()
            _send_round(self._connection, insertion)
        return insertion.result()

    def insert_with_cursor(
        self, keys: Iterable[Key], *, cursor: str, expected: str | None, position: str, **columns: Unpack[Columns]
    ) -> Inserted:
        """Counts up to 100,000 keys and 4 MiB, and in the same step moves a cursor from `expected` to `position`.

        `expected` is None for a new cursor. If the cursor stands elsewhere, it raises `CursorMismatchError`.
        """
        call = self._requests.insert_with_cursor(self.name, one_batch(keys, columns), cursor, expected, position)
        return _send(self._connection, call)

    def cursors(self) -> dict[str, str]:
        """The position of each cursor, by its name."""
        return _send(self._connection, self._requests.cursors(self.name))

    def delete_cursor(self, cursor: str) -> None:
        """Deletes one cursor, and keeps the counts."""
        _send(self._connection, self._requests.delete_cursor(self.name, cursor))

    def writer(self, *, interval: float = 0.25) -> Writer:
        """For keys that come one at a time. What has gathered is sent every `interval` seconds."""
        return Writer(self.insert, interval, self._writers)

    def query(self, keys: Iterable[Key], **options: Unpack[QueryOptions]) -> Counts:
        """How often each key occurred.

        In a time window, `span`, `at`, `start` and `end` choose a period. `group` and `groups` are as for `insert`.
        """
        calls = self._requests.queries(self.name, keys, options)
        return joined([_send(self._connection, call) for call in calls])

    def series(
        self, keys: Iterable[Key] = (), *, step: Duration | None = None, group: Key | None = None, **when: Unpack[When]
    ) -> list[Point]:
        """The total weight and the keys' counts in each step of a period. The step is a whole number of panes."""
        return _send(self._connection, self._requests.series(self.name, keys, step, group, when))

    def top(self, k: int | None = None, **options: Unpack[TopOptions]) -> Top:
        """The `k` heaviest keys, or all that the sketch lists.

        The options are the flags of `oftener top`, with `start` and `end` for `--from` and `--to`.
        """
        return _send(self._connection, self._requests.top(self.name, k, options))

    def groups(self, k: int | None = None, **when: Unpack[When]) -> Groups:
        """The `k` heaviest groups, or all that are tracked."""
        return _send(self._connection, self._requests.groups(self.name, k, when))

    def watch(
        self, k: int | None = None, *, interval: Duration = 1, **options: Unpack[TopOptions]
    ) -> Generator[Top, None, None]:
        """Yields the top list at once, and again whenever it changes. It goes on after a lost connection."""
        call = self._requests.watch(self._requests.top(self.name, k, options), interval)
        backoff = self._connection.backoff(call)
        while True:
            try:
                with self._connection.stream(call.method, call.request) as replies:
                    for top in map(call.read, replies):
                        backoff.restart()
                        if top is not None:
                            yield top
                error = of_code("UNAVAILABLE", "the server ended the watch")
            except grpc.RpcError as failure:
                error = from_rpc(failure)
            time.sleep(backoff.delay_after(error))

    def describe(self, **when: Unpack[When]) -> SketchInfo:
        """Its settings, total weight and distinct keys. In a time window they can be those of a period."""
        return _send(self._connection, self._requests.describe(self.name, when))

    def update(
        self,
        *,
        memory: Size | None = None,
        top_k: int | None = None,
        model: str | None = None,
        durability: Durability | None = None,
        ttl: Duration | None = None,
        no_ttl: bool = False,
    ) -> SketchInfo:
        """Changes its size, model or durability, or has it deleted after `ttl`, or with `no_ttl` keeps it for good."""
        return _send(self._connection, self._requests.update(self.name, durability, ttl, no_ttl, memory, top_k, model))

    def forget(self, keys: Iterable[Key], *, group: Key | None = None) -> None:
        """Takes up to 10,000 keys off its lists, and has their text erased from stored data. Their weight stays."""
        _send(self._connection, self._requests.forget(self.name, keys, group))

    def forget_group(self, group: Key) -> None:
        """Like `forget`, for a whole group with its name."""
        _send(self._connection, self._requests.forget_group(self.name, group))

    def merge(self, sources: Sources, *, replace: bool = False) -> SketchInfo:
        """Adds the named sketches into this one, which is created like the first if it is missing.

        A name may be a pattern, such as `hour-*`, and a mapping gives each a weight. With `replace` their sum replaces
        this one's counts, and it may be among them.
        """
        return _send(self._connection, self._requests.merge(self.name, sources, replace))

    def inner_product(self, other: str) -> InnerProduct:
        """The sum over all keys of this sketch's count times the other's."""
        return _send(self._connection, self._requests.inner_product(self.name, other))

    def export(self) -> bytes:
        """The whole sketch as of one moment, for `Client.import_sketch` or `oftener import`."""
        self.export_to(buffer := io.BytesIO())
        return buffer.getvalue()

    def export_to(self, target: File) -> None:
        """Like `export`, in little memory. A failure once bytes have come is not retried."""
        call = self._requests.export(self.name)
        backoff, has_begun = self._connection.backoff(call), False
        with _files.writing(target) as file:
            while True:
                try:
                    with self._connection.stream(call.method, call.request) as pieces:
                        for piece in pieces:
                            has_begun = True
                            file.write(call.read(piece))
                    return
                except grpc.RpcError as failure:
                    if has_begun:
                        raise from_rpc(failure) from None
                    time.sleep(backoff.delay_after(from_rpc(failure)))

    def reset(self) -> SketchInfo:
        """Sets every count to 0, and keeps the settings."""
        return _send(self._connection, self._requests.reset(self.name))

    def delete(self, *, missing_ok: bool = False) -> None:
        """Deletes it."""
        with ignored(NotFoundError, only_if=missing_ok):
            _send(self._connection, self._requests.delete(self.name))


class Client:
    """A connection to a server, for one tenant. Threads may share it.

    Args:
        address: `HOST:PORT`, with `https://` before it for TLS. The default is `OFTENER_ADDR`, or `127.0.0.1:7411`.
        tenant: The default is `OFTENER_TENANT`, or `default`.
        token: The default is `OFTENER_TOKEN`.
        tls: True, or a `Tls` with certificates.
        patience: For how many seconds a call is retried while the server is down or overloaded: 30, and up to 300.
        stale_reads: Lets a server of a cluster answer reads at once, though they may miss the latest writes.
    """

    def __init__(self, address: str | None = None, **options: Unpack[Options]) -> None:
        self._connection = Connection(grpc, address, **options)
        self._connection.open()
        self._writers: set[Writer] = set()

    def __repr__(self) -> str:
        return f"<oftener.Client of {self._connection.tenant!r} at {self._connection.address}>"

    def sketch(self, name: str) -> Sketch:
        """A sketch that exists, or that a merge is to create. It makes no call."""
        return Sketch(self._connection, self._writers, name)

    def create(self, name: str, *, exist_ok: bool = False, **settings: Unpack[Settings]) -> Sketch:
        """Creates an empty sketch. With `exist_ok`, one that exists is used as it is.

        The settings are the flags of `oftener create`, such as `memory="256KiB"`, `top_k=100` and `window="5m"`.
        """
        with ignored(AlreadyExistsError, only_if=exist_ok):
            _send(self._connection, self._connection.requests.create(name, settings))
        return self.sketch(name)

    def import_sketch(self, name: str, source: File | bytes, *, mode: ImportMode = "create") -> Sketch:
        """Makes a sketch from an export. `mode` says what to do if it exists: refuse, `"replace"` or `"merge"`."""
        call = self._connection.requests.import_(name, mode)
        with _files.reading(source, call.request) as upload:
            _send(self._connection, call, upload)
        return self.sketch(name)

    def list(self, prefix: str = "") -> Listing:
        """The tenant's sketches whose names begin with the prefix."""
        return _send(self._connection, self._connection.requests.listing(prefix))

    def close(self) -> None:
        """Closes its writers, which sends what they hold, and then the connection."""
        with contextlib.ExitStack() as closing:
            closing.callback(lambda: self._connection.close().close())
            for writer in self._writers.copy():
                closing.callback(writer.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
