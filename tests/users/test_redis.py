"""Redis's protocol: beside the real module, and through the clients that people use. `.ci/install` fetches them."""

import random
import re
import socket
import sys

import pytest
from conftest import ADMIN_TOKEN, ROOT, Server, certificate, run, wait_until

TOOLS = ROOT / "target/tools"


def serve_redis(serve, *flags, **options):
    port = next(Server.ports)
    serve("--redis-listen", f"127.0.0.1:{port}", *flags, **options)
    return port


@pytest.mark.parametrize("protocol", ["2", "3"])
def test_the_tests_of_redis_py_pass_unchanged(serve, protocol):
    url = f"redis://127.0.0.1:{serve_redis(serve)}"
    printed = run(
        *(sys.executable, "-B", "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "cms or topk"),
        *("tests/test_bloom.py", "tests/test_asyncio/test_bloom.py", "--protocol", protocol),
        *("--redis-url", f"{url}/0", "--redis-mod-url", url),
        cwd=TOOLS / "redis-py",
    )
    assert int(re.search(r"(\d+) passed", printed)[1]) >= 29, printed


@pytest.mark.parametrize("protocol", ["2", "3"])
def test_node_redis_works(serve, protocol):
    url = f"redis://default:{ADMIN_TOKEN}@127.0.0.1:{serve_redis(serve, is_secured=True)}"
    assert run("node", ROOT / "tests/users/node_redis.js", url, protocol) == "done\n"


def test_redis_cli_works_by_tls_and_is_told_when_it_forgets_that(serve, tmp_path):
    certificate(tmp_path, "IP:127.0.0.1")
    port = serve_redis(serve, "--tls-cert", tmp_path / "pem", "--tls-key", tmp_path / "key", is_secured=True)
    assert "takes only TLS" in run("redis-cli", "-p", str(port), "PING")
    cli = ("redis-cli", "-p", str(port), "--tls", "--cacert", tmp_path / "pem", "-a", ADMIN_TOKEN, "--no-auth-warning")
    assert run(*cli, "-3", input='CMS.INITBYDIM "a b" 100 4\nCMS.INCRBY "a b" x 2\n') == "OK\n2\n"
    assert "errors: 0, replies: 50000" in run(*cli, "--pipe", input='CMS.INCRBY "a b" x 1\r\n' * 50_000)
    assert run(*cli, "CMS.QUERY", "a b", "x") == "50002\n"
    assert run(*cli, "--scan") == "a b\n"


class Connection:
    """Gives each reply as nested lists of its lines, so that types count in a comparison too."""

    def __init__(self, port):
        self.file = socket.create_connection(("127.0.0.1", port), timeout=60).makefile("rwb")

    def pipeline(self, commands):
        for command in commands:
            words = [str(word).encode() for word in command]
            self.file.write(b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in words))
        self.file.flush()
        return [self.read() for _ in commands]

    def read(self):
        line = self.file.readline()
        if line[:1] in b"*%":
            return [line, *(self.read() for _ in range(int(line[1:]) * (2 if line[:1] == b"%" else 1)))]
        return line + self.file.read(int(line[1:]) + 2) if line[:1] in b"$=" and line != b"$-1\r\n" else line


def random_command(rng):
    """Its sketches are roomy enough to be exact, and it avoids the differences that docs/redis.md lists."""

    def rarely(usual, *others):
        return rng.choice(others) if rng.random() < 0.04 else usual

    def items():
        return [rng.choice(["", "é", "a b", *"abcdefghijkl"]) for _ in range(rng.randint(1, 4))]

    def weighted(least, *others):
        return [word for item in items() for word in (item, rarely(rng.randint(least, 4), *others))]

    counters, lists = ["c", "{c} 2", "c/3"], ["t", "t@2"]
    cms, top = rarely(rng.choice(counters), "t", "none"), rarely(rng.choice(lists), "c", "none")
    key, sources = rng.choice(counters + lists), rng.choices(counters, k=rng.randint(1, 3))
    weights = rng.choice([[], ["WEIGHTS", *(rarely(rng.randint(0, 1), "x") for _ in sources)]])
    when = rarely(4_000_000_000 + rng.randint(0, 3), 1, "x")
    choices = [
        (4, ["CMS.INITBYDIM", cms, rarely(5000, 4000, 0, "x"), rarely(7, -1)]),
        (2, ["CMS.INITBYPROB", cms, rarely(0.0004, 0, 1, "x"), rarely(0.01, 0, 1.5)]),
        (20, ["CMS.INCRBY", cms, *weighted(0, "x", "1.5", "+1")]),
        (10, ["CMS.QUERY", cms, *items()]),
        (3, ["CMS.MERGE", cms, rarely(len(sources), 0, 5, "x"), *sources, *weights]),
        (3, ["CMS.INFO", cms]),
        (4, ["TOPK.RESERVE", top, rarely(rng.randint(1, 7), 0, "x"), rarely(5000, 0), 7, rarely(0.9, 1, 0.25, 0, 2)]),
        (20, ["TOPK.ADD", top, *items()]),
        (10, ["TOPK.INCRBY", top, *weighted(1, 100_000)]),
        (5, ["TOPK.QUERY", top, *items()]),
        (5, ["TOPK.COUNT", top, *items()]),
        (8, ["TOPK.LIST", top, *rarely(["WITHCOUNT"], [], ["with"], ["x"])]),
        (2, ["TOPK.INFO", top]),
        (1, [rng.choice(["DEL", "UNLINK"]), key, "none"]),
        (4, [rng.choice(["EXISTS", "TYPE", "PERSIST", "EXPIRETIME", "PEXPIRETIME"]), key]),
        (3, ["EXPIREAT", key, when, *rng.sample(["NX", "XX", "GT", "LT"], rng.randint(0, 2))]),
        (2, rng.choice([["DBSIZE"], ["PING"], ["ECHO", key], ["SELECT", 0], ["KEYS", "?c*"], ["NOTHING", "a", "b"]])),
        (3, [rng.choice(["MULTI", "EXEC", "EXEC", "EXEC", "DISCARD"])]),
    ]
    [command] = rng.choices([command for _, command in choices], [weight for weight, _ in choices])
    return rarely(command, command[:1], command[:2], command[:-1] or command)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.parametrize(("protocol", "kind"), [(2, "compact"), (3, "compact"), (3, "cms")])
def test_random_commands_get_the_same_replies_as_from_redisbloom(serve, start, tmp_path, protocol, kind):
    port = next(Server.ports)
    module = ("--loadmodule", TOOLS / "redisbloom.so")
    start("redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", *module, cwd=tmp_path)
    wait_until("Redis listens", lambda: is_listening(port))
    both = [Connection(port), Connection(serve_redis(serve, "--redis-kind", kind))]
    for seed in range(40):
        rng = random.Random(f"{protocol} {kind} {seed}")
        for server in both:
            server.pipeline([["DISCARD"], ["HELLO", protocol], ["FLUSHALL"]])
        for _ in range(25):
            commands = [random_command(rng) for _ in range(rng.choice([1, 5, 40]))]
            for command, theirs, ours in zip(commands, *(server.pipeline(commands) for server in both), strict=True):
                assert ours == theirs, f"seed {seed}: {command}"
