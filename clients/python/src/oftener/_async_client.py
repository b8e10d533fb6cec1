"""The client for asyncio. Each method is that of the blocking client, where it is described in full."""

import asyncio
import contextlib
import io
from collections.abc import AsyncGenerator, AsyncIterable, Iterable
from typing import Any, Self, Unpack

import grpc

from . import _files
from ._batches import Columns, Encoder, Key, async_chunks, one_batch
from ._connection import Connection, Options
from ._errors import AlreadyExistsError, NotFoundError, from_rpc, ignored, of_code
from ._files import File
from ._insertion import Insertion
from ._requests import Call, Durability, ImportMode, QueryOptions, Settings, Sources, T, TopOptions
from ._results import Counts, Groups, InnerProduct, Inserted, Listing, Point, SketchInfo, Top, joined
from ._values import Duration, Size, When
from ._writer import AsyncWriter


async def _read_aside(upload: _files.Upload) -> AsyncGenerator[Any, None]:
    messages = upload.messages()
    while (message := await asyncio.to_thread(next, messages, None)) is not None:
        yield message


async def _send(connection: Connection, call: Call[T], upload: _files.Upload | None = None) -> T:
    backoff = connection.backoff(call)
    while True:
        try:
            reply = await connection.start(call.method, _read_aside(upload) if upload else call.request)
            if not call.turn_page(reply):
                return call.read(reply)
            backoff.restart()
        except grpc.RpcError as failure:
            if upload:
                upload.raise_own_failure()
            await asyncio.sleep(backoff.delay_after(from_rpc(failure)))


async def _send_round(connection: Connection, insertion: Insertion) -> None:
    insertion.begin_round()
    while insertion.pending:
        requests = insertion.requests()
        try:
            if len(requests) == 1:
                insertion.acknowledge(await connection.start("Insert", requests[0].insert))
            else:
                with connection.stream("StreamInsert", iter(requests)) as replies:
                    async for reply in replies:
                        insertion.acknowledge(reply.insert)
        except grpc.RpcError as failure:
            # A stream can also fail after its last acknowledgement.
            if insertion.pending:
                await asyncio.sleep(insertion.delay_after(from_rpc(failure)))


class AsyncSketch:
    """Like `Sketch`, for asyncio. `AsyncClient.create` and `AsyncClient.sketch` give one."""

    def __init__(self, connection: Connection, writers: set[AsyncWriter], name: str) -> None:
        self._connection, self._requests, self._writers = connection, connection.requests, writers
        self.name = name

    def __repr__(self) -> str:
        return f"<oftener.AsyncSketch {self.name!r} of {self._connection.tenant!r}>"

    async def insert(self, keys: Iterable[Key] | AsyncIterable[Key], **columns: Unpack[Columns]) -> Inserted:
        """Counts any number of keys, each exactly once. They may also come from an asynchronous iterable."""
        encoder = Encoder(keys, columns)
        with self._connection.insertion(self.name) as insertion:
            async for chunk in async_chunks(keys):
                if insertion.add(encoder.encode(chunk)):
                    await _send_round(self._connection, insertion)
                # Encoding a chunk takes a millisecond or so, and other tasks should not wait for many.
                await asyncio.sleep(0)
            encoder.finish()
            await _send_round(self._connection, insertion)
        return insertion.result()

    async def insert_with_cursor(
        self, keys: Iterable[Key], *, cursor: str, expected: str | None, position: str, **columns: Unpack[Columns]
    ) -> Inserted:
        """Counts up to 100,000 keys and 4 MiB, and in the same step moves a cursor from `expected` to `position`."""
        call = self._requests.insert_with_cursor(self.name, one_batch(keys, columns), cursor, expected, position)
        return await _send(self._connection, call)

    async def cursors(self) -> dict[str, str]:
        """The position of each cursor, by its name."""
        return await _send(self._connection, self._requests.cursors(self.name))

    async def delete_cursor(self, cursor: str) -> None:
        """Deletes one cursor, and keeps the counts."""
        await _send(self._connection, self._requests.delete_cursor(self.name, cursor))

    def writer(self, *, interval: float = 0.25) -> AsyncWriter:
        """For keys that come one at a time. What has gathered is sent every `interval` seconds."""
        return AsyncWriter(self.insert, interval, self._writers)

    async def query(self, keys: Iterable[Key], **options: Unpack[QueryOptions]) -> Counts:
        """How often each key occurred."""
        calls = self._requests.queries(self.name, keys, options)
        return joined([await _send(self._connection, call) for call in calls])

    async def series(
        self, keys: Iterable[Key] = (), *, step: Duration | None = None, group: Key | None = None, **when: Unpack[When]
    ) -> list[Point]:
        """The total weight and the keys' counts in each step of a period. The step is a whole number of panes."""
        return await _send(self._connection, self._requests.series(self.name, keys, step, group, when))

    async def top(self, k: int | None = None, **options: Unpack[TopOptions]) -> Top:
        """The `k` heaviest keys, or all that the sketch lists."""
        return await _send(self._connection, self._requests.top(self.name, k, options))

    async def groups(self, k: int | None = None, **when: Unpack[When]) -> Groups:
        """The `k` heaviest groups, or all that are tracked."""
        return await _send(self._connection, self._requests.groups(self.name, k, when))

    async def watch(
        self, k: int | None = None, *, interval: Duration = 1, **options: Unpack[TopOptions]
    ) -> AsyncGenerator[Top, None]:
        """Yields the top list at once, and again whenever it changes."""
        call = self._requests.watch(self._requests.top(self.name, k, options), interval)
        backoff = self._connection.backoff(call)
        while True:
            try:
                with self._connection.stream(call.method, call.request) as replies:
                    async for reply in replies:
                        backoff.restart()
                        if (top := call.read(reply)) is not None:
                            yield top
                error = of_code("UNAVAILABLE", "the server ended the watch")
            except grpc.RpcError as failure:
                error = from_rpc(failure)
            await asyncio.sleep(backoff.delay_after(error))

    async def describe(self, **when: Unpack[When]) -> SketchInfo:
        """Its settings, total weight and distinct keys. In a time window they can be those of a period."""
        return await _send(self._connection, self._requests.describe(self.name, when))

    async def update(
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
        return await _send(
            self._connection, self._requests.update(self.name, durability, ttl, no_ttl, memory, top_k, model)
        )

    async def forget(self, keys: Iterable[Key], *, group: Key | None = None) -> None:
        """Takes up to 10,000 keys off its lists, and has their text erased from stored data. Their weight stays."""
        await _send(self._connection, self._requests.forget(self.name, keys, group))

    async def forget_group(self, group: Key) -> None:
        """Like `forget`, for a whole group with its name."""
        await _send(self._connection, self._requests.forget_group(self.name, group))

    async def merge(self, sources: Sources, *, replace: bool = False) -> SketchInfo:
        """Adds the named sketches into this one, or with `replace` overwrites it with their sum."""
        return await _send(self._connection, self._requests.merge(self.name, sources, replace))

    async def inner_product(self, other: str) -> InnerProduct:
        """The sum over all keys of this sketch's count times the other's."""
        return await _send(self._connection, self._requests.inner_product(self.name, other))

    async def export(self) -> bytes:
        """The whole sketch as of one moment."""
        await self.export_to(buffer := io.BytesIO())
        return buffer.getvalue()

    async def export_to(self, target: File) -> None:
        """Like `export`, in little memory."""
        call = self._requests.export(self.name)
        backoff, has_begun = self._connection.backoff(call), False
        with contextlib.ExitStack() as files:
            file = files.enter_context(_files.writing(target))
            while True:
                try:
                    with self._connection.stream(call.method, call.request) as pieces:
                        async for piece in pieces:
                            has_begun = True
                            await asyncio.to_thread(file.write, call.read(piece))
                    # Closing syncs the file, which must not hold up the loop.
                    return await asyncio.to_thread(files.pop_all().close)
                except grpc.RpcError as failure:
                    if has_begun:
                        raise from_rpc(failure) from None
                    await asyncio.sleep(backoff.delay_after(from_rpc(failure)))

    async def reset(self) -> SketchInfo:
        """Sets every count to 0, and keeps the settings."""
        return await _send(self._connection, self._requests.reset(self.name))

    async def delete(self, *, missing_ok: bool = False) -> None:
        """Deletes it."""
        with ignored(NotFoundError, only_if=missing_ok):
            await _send(self._connection, self._requests.delete(self.name))


class AsyncClient:
    """Like `Client`, with the same arguments, for asyncio. It belongs to the loop that makes its first call."""

    def __init__(self, address: str | None = None, **options: Unpack[Options]) -> None:
        self._connection = Connection(grpc.aio, address, **options)
        self._writers: set[AsyncWriter] = set()

    def __repr__(self) -> str:
        return f"<oftener.AsyncClient of {self._connection.tenant!r} at {self._connection.address}>"

    def sketch(self, name: str) -> AsyncSketch:
        """A sketch that exists, or that a merge is to create. It makes no call."""
        return AsyncSketch(self._connection, self._writers, name)

    async def create(self, name: str, *, exist_ok: bool = False, **settings: Unpack[Settings]) -> AsyncSketch:
        """Creates an empty sketch. With `exist_ok`, one that exists is used as it is."""
        with ignored(AlreadyExistsError, only_if=exist_ok):
            await _send(self._connection, self._connection.requests.create(name, settings))
        return self.sketch(name)

    async def import_sketch(self, name: str, source: File | bytes, *, mode: ImportMode = "create") -> AsyncSketch:
        """Makes a sketch from an export."""
        call = self._connection.requests.import_(name, mode)
        with _files.reading(source, call.request) as upload:
            await _send(self._connection, call, upload)
        return self.sketch(name)

    async def list(self, prefix: str = "") -> Listing:
        """The tenant's sketches whose names begin with the prefix."""
        return await _send(self._connection, self._connection.requests.listing(prefix))

    async def close(self) -> None:
        """Closes its writers, which sends what they hold, and then the connection."""
        async with contextlib.AsyncExitStack() as closing:
            closing.push_async_callback(self._close_channel)
            for writer in self._writers.copy():
                closing.push_async_callback(writer.close)

    async def _close_channel(self) -> None:
        if channel := self._connection.close():
            await channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
