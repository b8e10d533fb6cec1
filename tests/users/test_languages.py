"""The examples, and a reader of exports that shares no code with the server."""

import json
import os
import random
import sys
import time

import pytest
from conftest import ADMIN_TOKEN, ROOT, run
from export_reader import CountMin


@pytest.mark.parametrize(
    ("command", "first_lines"),
    [
        ((sys.executable, "-B", "examples/python/count.py"), ["acknowledged 300 keys"]),
        (("node", "examples/node/count.js"), ["acknowledged 100 batches", "sent twice, and known as a repeat: true"]),
    ],
)
def test_an_example_creates_streams_and_reads_an_error(serve, command, first_lines):
    server = serve(is_secured=True)
    for runs in (1, 2):
        printed = run(*command, server.address, cwd=ROOT, env=os.environ | {"OFTENER_TOKEN": ADMIN_TOKEN})
        assert printed.splitlines() == [
            *first_lines,
            f"/home: {200 * runs} ({200 * runs} to {200 * runs})",
            f"/pay: {7 * runs} ({7 * runs} to {7 * runs})",
            "refused: INVALID_ARGUMENT at entry 1",
        ]


def test_the_rust_examples_count_locally_and_limit_a_rate(serve):
    server, examples = serve(), ROOT / "target/debug/examples"
    assert run(examples / "count_locally", server.address) == "/page/0: 15000\n/page/1: 7500\n/page/2: 3750\n"
    assert "192.0.2.2: 100 of 150 requests allowed" in run(examples / "rate_limiter", server.address)


@pytest.mark.parametrize(
    ("flags", "weights"),
    [
        ("--memory 8KiB", (1, 9)),
        ("--memory 8KiB --seed 18446744073709551615", (-9, 2**40)),
        ("--width 97 --depth 5 --top-k 0 --seed 7", (-5, 5)),
        ("--memory 64KiB --window 1h", (1, 9)),
    ],
)
def test_the_documented_format_is_enough_to_answer_queries(serve, tmp_path, flags, weights):
    server, rng = serve(), random.Random(1)
    keys = [f"{number}-é{'x' * (number % 300 if number % 7 == 0 else 0)}" for number in range(1000)] + ["a", "abcd"]
    rows = [(rng.choice(keys), rng.randint(*weights), time.time() - rng.uniform(5, 2400)) for _ in range(5000)]
    table = "key,weight,time\n" + "".join(f"{key},{weight},{when:.3f}\n" for key, weight, when in rows)
    timed = ["--time-column", "time"] if "--window" in flags else []
    server.run("create", "s", "--kind", "cms", *flags.split())
    server.run("insert", "s", "--column", "key", "--weight-column", "weight", *timed, input=table)
    server.run("export", "s", tmp_path / "export")

    export = (tmp_path / "export").read_bytes()
    sketch = CountMin(export)
    answers = [json.loads(line) for line in server.run("query", "s", "--json", input="\n".join(keys)).splitlines()]
    assert [sketch.estimate(key.encode()) for key in keys] == [answer["estimate"] for answer in answers]
    assert sketch.total_weight == sum(weight for _, weight, _ in rows)
    if "--top-k 0" not in flags:
        assert server.run("top", "s", "-k", "1").split("\t")[0].encode() in sketch.listed
    for at in (20, len(export) - 9):
        with pytest.raises(ValueError, match="damaged"):
            CountMin(export[:at] + bytes([export[at] ^ 1]) + export[at + 1 :])
