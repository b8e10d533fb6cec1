"""The Python package, as `.ci/install` has installed it from a wheel, against the real server."""

import asyncio
import inspect
import io
import os
import random
import re
import shutil
import sys
import threading
import typing
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy
import oftener
import pandas
import pytest
from conftest import ADMIN_TOKEN, ROOT, certificate, run, wait_until


class Blocking:
    """Makes an asynchronous client, sketch or writer blocking, so that each test runs on both clients."""

    def __init__(self, inner, loop):
        self.inner, self.loop = inner, loop

    def wait(self, awaitable):
        async def waiting():
            return await awaitable

        return asyncio.run_coroutine_threadsafe(waiting(), self.loop).result(120)

    def lists(self, watch):
        try:
            while True:
                yield self.wait(anext(watch))
        finally:
            self.wait(watch.aclose())

    def __getattr__(self, name):
        if not callable(found := getattr(self.inner, name)):
            return found

        def call(*arguments, **options):
            result = found(*arguments, **options)
            if inspect.isasyncgen(result):
                return self.lists(result)
            result = self.wait(result) if inspect.isawaitable(result) else result
            is_async = isinstance(result, oftener.AsyncSketch | oftener.AsyncWriter)
            return Blocking(result, self.loop) if is_async else result

        return call


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request, start):
    loop, clients = asyncio.new_event_loop(), []
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def connect_to(address, **options):
        if request.param == "blocking":
            clients.append(oftener.Client(address, **options))
        else:
            clients.append(Blocking(oftener.AsyncClient(address, **options), loop))
        return clients[-1]

    try:
        yield connect_to
        for client in clients:
            client.close()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


def counts(sketch):
    return {row.key: row.estimate for row in sketch.top()}


def test_groups_are_counted_listed_in_pages_and_forgotten(connect, serve):
    sketch = connect(serve().address).create("s", groups=2000, top_k=5, memory="8MiB")
    table = pandas.DataFrame([(group, f"/{key}", group + key) for group in range(1, 2001) for key in range(5)])
    sketch.insert(table[1], groups=table[0], weights=table[2])
    sketch.insert(["/é"], group="x" * 1024)
    writer = sketch.writer()
    writer.add("/4", 10, group=2000)
    writer.close()
    top = sketch.top()
    assert len(top) == 10_000 and top[0] == oftener.Row("/4", 2014, 2014, 2014, group="2000")
    assert [group.name for group in top.groups] == [group.name for group in sketch.groups()]
    assert sketch.groups(1) == [oftener.Group("2000", 10_020)]
    assert [(row.group, row.estimate) for row in sketch.query(["/0", "/1"], groups=[7, "8"])] == [(7, 7), ("8", 9)]
    assert not sketch.top(group="x" * 1024).groups[0].tracked
    sketch.forget(["/4"], group=1999)
    sketch.forget_group(2000)
    assert [(row.group, row.key) for row in sketch.top(1, groups=1)] == [("1999", "/3")]
    for options in [{}, {"groups": ["a", "b"]}, {"group": "a", "groups": ["a"]}, {"group": "x" * 1025}]:
        with pytest.raises(oftener.InvalidArgumentError, match="group"):
            sketch.insert(["a"], **options)
    with pytest.raises(TypeError, match="'weight' is not an option"):
        sketch.insert(["a"], weight=[1])


def test_series_periods_and_trends(connect, serve):
    sketch = connect(serve().address).create("s", window="10m", panes=10, rollups=["1h:1d"])
    hour, minute = timedelta(hours=1), timedelta(minutes=1)
    now = datetime.now(UTC).replace(second=0, microsecond=0) - minute
    sketch.insert(
        ["a", "a", "b", "a"], weights=[7, 20, 300, 100], times=[now - 3 * hour, now - minute, now - minute, now]
    )
    assert sketch.describe().rollups == ((hour, 24 * hour),)
    assert [sketch.query(["a"], start=start)[0].estimate for start in ("-5m", -5 * hour)] == [120, 127]
    points = sketch.series(["a", "b"], start=now - minute, end=now + minute)
    assert [(point.start, [row.estimate for row in point.keys]) for point in points] == [
        (now - minute, [20, 300]),
        (now, [100, 0]),
    ]
    assert [point.distinct_keys for point in sketch.series(start=now - minute, span="2m", step="2m")] == [2]
    rising, falling = (sketch.top(start=now, span="1m", **{trend: True}) for trend in ("rising", "falling"))
    assert [(row.key, row.before, row.change) for row in rising + falling] == [("a", 20, 80), ("b", 300, -300)]
    assert (rising.before_interval, rising.interval) == ((now - minute, now), (now, now + minute))
    with pytest.raises(oftener.InvalidArgumentError, match="before now"):
        sketch.top(start="1h")


def test_the_descriptors_are_those_of_the_proto_files(tmp_path):
    (command,) = re.findall(r"`(buf build [^`]*python[^`]*api\.binpb)`", (ROOT / "docs/development.md").read_text())
    run(*command.split()[:-1], tmp_path / "api.binpb", cwd=ROOT)
    assert (tmp_path / "api.binpb").read_bytes() == (Path(oftener.__file__).parent / "api.binpb").read_bytes(), command


def test_both_clients_have_the_same_methods_and_arguments():
    def methods(kind):
        found = inspect.getmembers(kind, inspect.isfunction)
        parameters = {name: inspect.signature(method).parameters.values() for name, method in found if name[0] != "_"}
        return {name: [(each.name, each.kind, each.default) for each in listed] for name, listed in parameters.items()}

    for name in ("Client", "Sketch", "Writer"):
        assert methods(getattr(oftener, name)) == methods(getattr(oftener, f"Async{name}")) != {}


def keywords(method):
    """Its parameters, and the options that one with two stars stands for."""
    names = []
    for parameter in list(inspect.signature(method).parameters.values())[1:]:
        names.append(parameter.name)
        if parameter.kind is parameter.VAR_KEYWORD:
            names.extend(typing.get_args(parameter.annotation)[0].__annotations__)
    return names


def test_public_items_are_those_that_were_promised():
    found = set()
    for name in oftener.__all__:
        kind = getattr(oftener, name)
        found.add(f"{name}({', '.join(base.__name__ for base in kind.__bases__ if base.__name__[0] != '_')})")
        for member in {*vars(kind), *getattr(kind, "__annotations__", ())}:
            if member[0] != "_":
                method = vars(kind).get(member)
                parameters = keywords(method) if inspect.isfunction(method) else []
                found.update(f"{name}.{member} {parameter}".strip() for parameter in ["", *parameters])
    found.update(f"Client {option}" for option in oftener._connection.Options.__annotations__)
    path = ROOT / "tests/surface/python.txt"
    promised = set(path.read_text().splitlines())
    assert not promised - found, "programs may rely on these"
    if "OFTENER_TEST_EXTEND" in os.environ:
        path.write_text("".join(f"{line}\n" for line in sorted(found)))
    else:
        assert not found - promised, "to promise these for good, run again with OFTENER_TEST_EXTEND=1"


def test_it_installs_from_a_git_url_without_rust_or_protoc(tmp_path):
    shutil.copytree(ROOT / "clients/python", tmp_path / "repository/clients/python")
    git = ("git", "-C", tmp_path / "repository", "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in ("init", "add .", "commit -m test"):
        run(*git, *command.split())
    url = f"oftener @ git+file://localhost{tmp_path}/repository#subdirectory=clients/python"
    flags = ("--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "site")
    run(sys.executable, "-m", "pip", "install", *flags, url, env={"PATH": str(Path(shutil.which("git")).parent)})
    printed = run(sys.executable, "-B", "-c", "import oftener; print(oftener.__file__)", cwd=tmp_path / "site")
    assert printed.startswith(str(tmp_path)) and (tmp_path / "site/oftener/py.typed").exists()


def test_the_manuals_examples_run(serve, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    script = "\n".join(blocks).replace("127.0.0.1:7411", serve().address)
    assert "/home" in run(sys.executable, "-B", "-c", script, cwd=tmp_path)


def test_any_iterable_is_counted_exactly_and_results_fit_pandas(serve, connect):
    sketch, rng = connect(serve().address).create("s", memory="1MiB", top_k=200), random.Random(1)
    words = [f"w{rng.randrange(50)}" for _ in range(40_000)]
    numbers = [rng.randrange(-5, 20) for _ in range(40_000)]
    long = ["é" * 20_000, "x" * 65_535] * 40
    sources = [
        (words, words),
        (iter(words), words),
        (numpy.array(words), words),
        (numpy.array(words, dtype="S"), words),
        (pandas.Series(words, index=range(40_000, 0, -1)), words),
        (pandas.Series(words, dtype="category"), words),
        (numpy.array(numbers), map(str, numbers)),
        (
            ["é", b"\xff", "\udcff", 7, numpy.int8(7), bytearray(b""), "a\0b"],
            ["é", b"\xff", b"\xff", "7", "7", "", "a\0b"],
        ),
        (Counter(words), words),
        ([], []),
    ]
    exact = Counter()
    for keys, expected in sources:
        sketch.insert(keys)
        exact.update(expected)
    assert sketch.insert(pandas.Series(["w0", "w1"]), weights=pandas.Series([2.0**53, 1])) == oftener.Inserted(2, 0)
    exact.update({"w0": 2**53, "w1": 1})
    assert counts(sketch) == exact and sketch.top(1).total_weight == exact.total()
    assert [row.estimate for row in sketch.query(words)] == [exact[word] for word in words]
    sketch.insert(long)
    assert sketch.query([7, *long])[:2] == [
        oftener.Row(7, exact["7"], exact["7"], exact["7"]),
        oftener.Row(long[0], 40, 40, 40),
    ]

    table = pandas.DataFrame(sketch.top(3, above="0%"))
    assert list(table.columns[:4]) == ["key", "estimate", "lower", "upper"]
    assert list(zip(table.key, table.estimate, strict=True)) == exact.most_common(3)


@pytest.mark.parametrize(
    ("keys", "columns", "phrase", "entry"),
    [
        ("abc", {}, "put a single one in a list", None),
        (pandas.DataFrame({"url": ["a"]}), {}, "one column", None),
        (pandas.Series(["a", None]), {}, "must be str, bytes or int", 1),
        (["a", 1.0], {}, "must be str, bytes or int", 1),
        ([True], {}, "must be str, bytes or int", 0),
        (numpy.array(["2026-01-31"], dtype="datetime64[ns]"), {}, "must be str, bytes or int", 0),
        (["a"] * 20_000 + ["x" * 65_536], {}, "65536 bytes", 20_000),
        (["\ud800"], {}, "not valid Unicode", 0),
        (["a", "b"], {"weights": [1]}, "2 keys and 1 weights", None),
        (["a"], {"weights": iter([1, 2])}, "more weights", None),
        (["a", "b"], {"weights": [1, 1.5]}, "whole number", 1),
        (["a"], {"weights": [2**63]}, "within 64 bits", 0),
        (["a"], {"times": [datetime(2026, 1, 31, tzinfo=UTC).replace(tzinfo=None)]}, "has no zone", 0),
        (["a", "b"], {"weights": [1, -1]}, "negative", 1),
    ],
)
def test_bad_input_is_named_and_counts_nothing(serve, keys, columns, phrase, entry):
    with oftener.Client(serve().address) as client:
        sketch = client.create("s")
        with pytest.raises(oftener.InvalidArgumentError, match=phrase) as raised:
            sketch.insert(keys, **columns)
        assert (raised.value.entry, raised.value.in_doubt) == (entry, False)
        assert raised.value.acknowledged == sketch.describe().total_weight == 0


def test_an_error_midway_says_how_many_keys_were_counted(serve, connect):
    sketch = connect(serve().address).create("s")
    with pytest.raises(oftener.InvalidArgumentError) as raised:
        sketch.insert(["a"] * 100_000, weights=[1] * 70_000 + [-1] + [1] * 29_999)
    assert raised.value.entry == 70_000 and 50_000 < raised.value.acknowledged == sketch.describe().total_weight


def test_sketches_are_managed_merged_and_moved(serve, connect, tmp_path):
    client = connect(serve().address)
    a = client.create("day-1", kind="cms", memory="3MB", ttl=timedelta(hours=1), durability="async", seed=2**64 - 1)
    info = a.describe()
    assert (info.name, info.kind, info.memory_bytes, info.durability) == ("day-1", "cms", 3_000_000, "async")
    assert abs(info.expire_time - info.create_time - timedelta(hours=1)) < timedelta(seconds=1)
    assert a.update(no_ttl=True).expire_time is None and a.update(durability="sync").durability == "sync"
    a.insert({"x": 3, "y": 4})
    assert a.inner_product("day-1").estimate == 25

    a.export_to(tmp_path / "export")
    exported = a.export()
    assert (tmp_path / "export").read_bytes() == exported
    b = client.import_sketch("day-2", tmp_path / "export")
    client.import_sketch("day-2", io.BytesIO(exported), mode="merge")
    with pytest.raises(oftener.InvalidArgumentError):
        client.import_sketch("day-2", exported[:-1], mode="replace")
    with pytest.raises(oftener.NotFoundError):
        client.sketch("missing").export_to(tmp_path / "export")
    assert (tmp_path / "export").read_bytes() == exported and not list(tmp_path.glob(".oftener-*"))
    assert client.sketch("week").merge(["day-1", "day-2"]).total_weight == 21
    assert b.merge({"day-2": 3, "day-1": -1}, replace=True).total_weight == 35 and counts(b) == {"x": 15, "y": 20}
    assert list(pandas.DataFrame(client.list("day-")).name) == ["day-1", "day-2"] and len(client.list()) == 3

    assert client.create("week", exist_ok=True).reset().total_weight == 0
    with pytest.raises(oftener.AlreadyExistsError):
        client.create("week")
    with pytest.raises(oftener.FailedPreconditionError):
        client.create("other").merge(["week"])
    with pytest.raises(TypeError, match="'memroy' is not an option"):
        client.create("new", memroy=1)
    b.delete()
    b.delete(missing_ok=True)
    with pytest.raises(oftener.NotFoundError) as raised:
        b.describe()
    assert (raised.value.code, raised.value.reason) == ("NOT_FOUND", "SKETCH_NOT_FOUND")


def test_a_cursor_moves_with_its_keys(serve, connect):
    sketch = connect(serve().address).create("s", window="1h")
    keys, now = ["a", "b"] * 20_000, datetime.now(UTC)
    moved = sketch.insert_with_cursor(
        keys, cursor="c", expected=None, position="1", weights=[1, 2] * 20_000, times=[now] * 40_000
    )
    assert (moved.count, sketch.cursors()) == (40_000, {"c": "1"})
    with pytest.raises(oftener.CursorMismatchError) as refused:
        sketch.insert_with_cursor(keys, cursor="c", expected="0", position="2")
    assert (refused.value.position, refused.value.code) == ("1", "ABORTED")
    with pytest.raises(oftener.InvalidArgumentError, match="up to 100000 keys"):
        sketch.insert_with_cursor(keys * 3, cursor="c", expected="1", position="2")
    sketch.delete_cursor("c")
    assert ([row.estimate for row in sketch.query(["a", "b"])], sketch.cursors()) == ([20_000, 40_000], {})


def test_a_crowded_sketch_grows_and_a_key_is_forgotten(serve, connect):
    client = connect(serve().address)
    sketch = client.create("s", memory="32KiB", window="1h")
    sketch.insert([f"key-{number}" for number in range(100_000)] + ["heavy"] * 500)
    crowded = sketch.describe(span="5m")
    assert 70_000 < crowded.distinct_keys < 130_000
    assert crowded.unseen_estimate > 2
    grown = sketch.update(memory=crowded.advised_memory_bytes, top_k=5)
    assert (grown.memory_bytes, grown.top_k, grown.advised_memory_bytes) == (crowded.advised_memory_bytes, 5, None)
    assert sketch.top(1)[0].key == "heavy"
    sketch.forget(["heavy"])
    assert "heavy" not in [row.key for row in sketch.top()]
    assert sketch.query(["heavy"])[0].estimate >= 500
    assert client.sketch("sum").merge("s*").total_weight == 100_500
    assert client.create("plain", distinct=False).describe().distinct_keys is None


def test_windows_take_times_and_periods(serve, connect):
    client, noon = connect(serve().address), datetime(2026, 1, 31, 12, tzinfo=UTC)
    sketch = client.create("w", window="1h", panes=60)
    assert sketch.describe().window == timedelta(hours=1)
    sketch.insert(["a", "a", "b"], times=pandas.Series([noon - timedelta(minutes=10), noon, noon]))
    assert sketch.insert(["a", "a"], times=[noon.timestamp(), noon.timestamp() - 9000]).late_keys == 1
    assert [sketch.query(["a"], at=noon, span=span)[0].estimate for span in (None, "5m", 300)] == [3, 2, 2]
    assert [row.key for row in sketch.top(at=noon, above=1)] == ["a"]
    assert client.create("n", kind="wcss", window=5000).describe().window_arrivals == 5000
    bubble = client.create("b", kind="bubble")
    bubble.insert(["a"])
    assert bubble.top() == [oftener.Row("a", 1, None, None)]


def test_a_window_says_what_it_has_learned(serve, connect):
    client, noon = connect(serve().address), datetime(2026, 1, 31, 12, tzinfo=UTC)
    sketch = client.create("w", kind="lcms", window="10m", panes=10, memory="64KiB", top_k=5)
    keys = [f"k{number}" for number in range(500)] * 3
    for minute in range(12):
        sketch.insert(keys, times=[noon + timedelta(minutes=minute)] * len(keys))
    learning = sketch.describe().learning
    assert learning.keys > 400 and learning.weight_share > 0.8 and 0 < learning.bytes < 64 * 1024
    assert client.create("plain", window="10m").describe().learning is None
    with pytest.raises(oftener.NotFoundError, match="missing"):
        sketch.update(model="missing")


def test_a_server_killed_midway_leaves_exact_counts_and_a_watch_goes_on(serve, connect):
    server, rng, exact = serve(), random.Random(2), Counter()
    sketch = connect(server.address).create("s", memory="1MiB")
    watch, is_over, kills = sketch.watch(interval="50ms"), threading.Event(), []
    assert next(watch) == []

    def kill_repeatedly():
        with oftener.Client(server.address) as client:
            while len(kills) < 6:
                before = client.sketch("s").describe().total_weight
                # The weight has only just grown, so the rest of that round is in flight.
                while client.sketch("s").describe().total_weight == before:
                    pass
                server.stop()
                kills.append(before)
                server.start()
        is_over.set()

    def keys():
        chunk = [f"k{rng.randrange(80)}" for _ in range(100_000)]
        once = Counter(chunk)
        for _ in range(2_000):
            if not is_over.is_set():
                exact.update(once)
                yield from chunk

    killer = threading.Thread(target=kill_repeatedly, daemon=True)
    killer.start()
    assert sketch.insert(keys()).count == exact.total()
    assert is_over.is_set() and counts(sketch) == exact
    assert next(top for top in watch if top.total_weight == exact.total()) == sketch.top()
    watch.close()


def test_a_writer_sends_by_itself_and_keeps_its_first_error(serve, connect):
    address = serve().address
    client = connect(address)
    sketch = client.create("s")
    writer = sketch.writer(interval=0.05)
    writer.add("first")
    wait_until("it was sent", lambda: counts(sketch) == {"first": 1})
    threads = [threading.Thread(target=lambda: [writer.add("x" * 100, 2) for _ in range(3_000)]) for _ in range(4)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    with pytest.raises(oftener.InvalidArgumentError):
        writer.add(None)
    writer.flush()
    assert counts(sketch) == {"first": 1, "x" * 100: 24_000} and writer.acknowledged == 12_001

    writer.add("negative", -1)
    for call in (writer.flush, lambda: writer.add("later"), writer.close):
        with pytest.raises(oftener.InvalidArgumentError) as raised:
            call()
        assert raised.value.entry == raised.value.acknowledged == 12_001
    sketch.writer(interval=3600).add("last")
    client.close()
    assert counts(connect(address).sketch("s"))["last"] == 1


def test_a_writer_that_is_left_open_sends_its_keys_when_the_program_ends(serve):
    server = serve()
    script = "import oftener; oftener.Client().create('s').writer(interval=3600).add('a', 5)"
    run(sys.executable, "-B", "-c", script, env=os.environ | {"OFTENER_ADDR": server.address})
    assert server.run("top", "s").startswith("a\t5\t")


def test_keys_may_come_from_an_asynchronous_iterable(serve):
    async def keys():
        for number in range(40_000):
            yield number % 2

    async def main():
        async with oftener.AsyncClient(serve().address) as client:
            sketch = await client.create("s")
            await asyncio.gather(sketch.insert(keys()), *(sketch.insert(["0"]) for _ in range(50)))
            return [(row.key, row.estimate) for row in await sketch.top()]

    assert asyncio.run(main()) == [("0", 20_050), ("1", 20_000)]


def test_tls_tokens_tenants_quotas_and_an_outage(serve, connect, tmp_path):
    certificate(tmp_path, "DNS:counts.example")
    pem, key = tmp_path / "pem", tmp_path / "key"
    server = serve("--tls-cert", pem, "--tls-key", key, "--tls-client-ca", pem, is_secured=True)
    server.token += ["--ca-cert", pem, "--client-cert", pem, "--client-key", key, "--server-name", "counts.example"]
    server.run("tenant", "create", "t", "--max-keys-per-second", "1000", "--max-sketches", "1")
    token = server.run("token", "create", "t")
    tls = oftener.Tls(ca_cert=pem, client_cert=pem.read_bytes(), client_key=str(key), server_name="counts.example")
    client = connect(server.address, tls=tls, tenant="t", token=token)
    sketch = client.create("s")
    # The second is refused at first, and passes once the tenant has paid off its debt.
    assert [sketch.insert(["a"] * 1500).count for _ in range(2)] == [1500, 1500]
    with pytest.raises(oftener.ResourceExhaustedError, match="max_sketches"):
        client.create("more")
    with pytest.raises(oftener.PermissionDeniedError):
        connect(server.address, tls=tls, token=token).list()
    with pytest.raises(oftener.UnauthenticatedError):
        connect(server.address, tls=tls).list()
    impatient = connect(f"https://{server.address}", tls=tls, tenant="t", token=ADMIN_TOKEN, patience=0.2)
    assert impatient.sketch("s").describe().total_weight == 3000
    server.stop()
    with pytest.raises(oftener.UnavailableError) as raised:
        impatient.sketch("s").insert(["a"])
    assert raised.value.in_doubt
