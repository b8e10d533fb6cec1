"""Keys a second of the Python process's own CPU: our client, beside redis-py with RedisBloom.

    pip install ./clients/python 'redis[hiredis]' pandas && .ci/fetch-redisbloom && cargo build --release
    python benches/python.py FILE...

Each file has one key a line. It needs redis-server on the PATH, and prints a Markdown table.
"""

import asyncio
import contextlib
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import oftener
import pandas
import redis

TARGET = Path(__file__).parents[1] / "target"
KEYS = 500_000
RUNS = 5
REDIS_BATCHES = (100, 1_000, 10_000)


@contextlib.contextmanager
def serving(*command: str | Path) -> Iterator[int]:
    """Runs a server in a directory of its own, with a free port for `PORT`."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words = [str(word).replace("PORT", str(port)) for word in command]
    with (
        tempfile.TemporaryDirectory(dir=TARGET) as home,
        subprocess.Popen(words, cwd=home, stdout=sys.stderr) as server,
    ):
        try:
            for _ in range(100):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            yield port
        finally:
            server.kill()


def rate(work: Callable[[], object], keys: int) -> float:
    """Millions of keys per second of this process's CPU, on all its threads."""
    began = time.process_time()
    work()
    return keys / (time.process_time() - began) / 1e6


def compare(path: Path, address: str, theirs: Any) -> None:
    keys = path.read_text(errors="surrogateescape").splitlines()[:KEYS]
    series, client = pandas.Series(keys, dtype=object), oftener.Client(address)
    sketch = client.create(f"of-{time.time_ns()}", memory="256KiB")
    theirs.initbydim(sketch.name, 16_384, 4)

    def by_redis(size: int) -> Callable[[], object]:
        batches = [keys[start : start + size] for start in range(0, len(keys), size)]
        return lambda: [theirs.incrby(sketch.name, batch, [1] * len(batch)) for batch in batches]

    async def by_asyncio() -> None:
        async with oftener.AsyncClient(address) as other:
            await other.sketch(sketch.name).insert(keys)

    def by_writer() -> None:
        with sketch.writer() as writer:
            for key in keys:
                writer.add(key)

    ours: list[Callable[[], object]] = [
        lambda: sketch.insert(keys),
        lambda: sketch.insert(series),
        lambda: asyncio.run(by_asyncio()),
        by_writer,
    ]
    contestants = [*map(by_redis, REDIS_BATCHES), *ours]
    runs = [[rate(work, len(keys)) for work in contestants] for _ in range(RUNS)]
    if sketch.describe().total_weight != len(keys) * len(ours) * RUNS:
        sys.exit("keys went missing")
    medians = [statistics.median(column) for column in zip(*runs, strict=True)]
    best = max(medians[: len(REDIS_BATCHES)])
    cells = (f"{figure:.2f} ({figure / best:.1f}x)" for figure in medians[len(REDIS_BATCHES) :])
    print(f"| {path.name.split('.')[0]} | {best:.2f} | {' | '.join(cells)} |")


def main() -> None:
    listen = ("--listen", "127.0.0.1:PORT", "--admin-listen", "127.0.0.1:0")
    module = ("--save", "", "--loadmodule", TARGET / "tools/redisbloom.so")
    with (
        serving(TARGET / "release/oftener", "serve", *listen) as ours,
        serving("redis-server", "--bind", "127.0.0.1", "--port", "PORT", *module) as theirs,
    ):
        print("| Stream | redis-py | A list | A Series | asyncio | A writer |\n|---|--:|--:|--:|--:|--:|")
        peer = redis.Redis("127.0.0.1", theirs, encoding_errors="surrogateescape")
        for path in sys.argv[1:]:
            compare(Path(path), f"127.0.0.1:{ours}", peer.cms())


if __name__ == "__main__":
    main()
