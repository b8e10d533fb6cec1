"""Counting exactly once from real sources: Kafka's protocol, and nginx with logrotate."""

import http.client
import json
import random
import sys
import time
from collections import Counter

from confluent_kafka import Producer
from conftest import BINARY, ROOT, get, run, wait_until


def counts(server, sketch):
    return {row["key"]: row["estimate"] for row in map(json.loads, server.run("top", sketch, "--json").splitlines())}


def test_the_kafka_example_counts_each_message_once_though_it_is_killed(serve, start):
    server, rng, exact = serve(), random.Random(1), Counter()
    server.run("create", "s")
    producer = Producer({"test.mock.num.brokers": 1})
    (broker,) = producer.list_topics(timeout=30).brokers.values()
    command = (sys.executable, "-B", ROOT / "examples/python/count_kafka.py", f"{broker.host}:{broker.port}")

    def produce(messages):
        keys = [f"key-{rng.randrange(50)}" for _ in range(messages)]
        exact.update(keys)
        for key in keys:
            producer.produce("clicks", key.encode(), partition=rng.randrange(4))
        assert producer.flush(30) == 0

    def total():
        return sum(counts(server, "s").values())

    for _ in range(2):
        before, deadline = total(), time.monotonic() + 60
        consumer = start(*command, "clicks", "s", server.address)
        # Messages keep coming, so that the kill falls in the middle of the work.
        while total() < before + 2000:
            assert consumer.poll() is None and time.monotonic() < deadline
            produce(200)
        produce(3000)
        consumer.kill()
        consumer.wait()
        produce(500)
    start(*command, "clicks", "s", server.address)
    wait_until("all messages are counted", lambda: total() >= exact.total())
    assert counts(server, "s") == exact
    assert len(server.run("cursors", "s", "--json").splitlines()) == 4


def test_a_follower_counts_each_request_to_nginx_once_through_logrotate_and_kills(serve, start, tmp_path):
    server, rng, exact = serve(), random.Random(1), Counter()
    (logs := tmp_path / "logs").mkdir()
    log, port = logs / "access.log", 7401
    folders = "".join(f"{use}_temp_path {tmp_path};" for use in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    site = f"server {{ listen 127.0.0.1:{port}; location / {{ return 200 ok; }} location = /up {{ access_log off; return 200 ok; }} }}"
    main = f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
    (tmp_path / "nginx.conf").write_text(f"{main} http {{ access_log {log}; {folders} {site} }}")
    nginx = start("nginx", "-c", tmp_path / "nginx.conf", "-e", tmp_path / "nginx.log")
    wait_until("nginx listens", lambda: get(port, "/up"))
    server.run("create", "paths", "--window", "5m")
    server.run("create", "clients")
    flags = ("--follow", "--format", "combined", "--field", "path", "--also", "clients=client")

    def follow():
        return start(BINARY, "--addr", server.address, "insert", "paths", log, *flags)

    def browse():
        connection = http.client.HTTPConnection("127.0.0.1", port)
        for path in (f"/page/{rng.randrange(20)}" for _ in range(300)):
            connection.request("GET", f"{path}?visit={exact.total()}")
            connection.getresponse().read()
            exact[path] += 1
        connection.close()
        # nginx logs a request after it has answered it, and serves one at a time.
        get(port, "/up")

    def rotate(way):
        (tmp_path / "logrotate.conf").write_text(f"{log} {{\nsu root root\nrotate 20\ncompress\n{way}\n}}\n")
        run("logrotate", "--force", "--state", tmp_path / "state", tmp_path / "logrotate.conf")

    follower = follow()
    browse()
    wait_until("the first requests are counted", lambda: counts(server, "paths") == exact)
    by_rename = f"create\ndelaycompress\npostrotate\nkill -USR1 {nginx.pid}\nendscript"
    for way in (by_rename, "copytruncate\ndelaycompress"):
        for victim in ("nobody", "follower", "server"):
            if victim == "follower":
                follower.kill()
            elif victim == "server":
                server.stop()
            for _ in range(3):
                browse()
                rotate(way)
            browse()
            if victim == "follower":
                follower = follow()
            elif victim == "server":
                server.start()
            wait_until(f"all is counted after killing {victim}", lambda: counts(server, "paths") == exact)
    wait_until("the clients are counted", lambda: counts(server, "clients") == {"127.0.0.1": exact.total()})
