"""Creates a sketch, streams keys into it, retries safely, queries, and reads an error's details.

With `oftener serve` running:

    pip install -r examples/python/requirements.txt
    python examples/python/count.py [HOST:PORT]
"""

import os
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc
from google.rpc import error_details_pb2 as details
from grpc_status import rpc_status

# Compiled on the fly. For a program of your own, generate them once with grpc_tools.protoc.
sys.path.append(str(Path(__file__).resolve().parents[2] / "proto"))
sketch_pb = grpc.protos("oftener/v1/sketch.proto")
pb, services = grpc.protos_and_services("oftener/v1/sketch_service.proto")

NAME = "tenants/default/sketches/pages-from-python"
TOKEN = os.environ.get("OFTENER_TOKEN")
METADATA = [("authorization", f"Bearer {TOKEN}")] if TOKEN else []


def detail(error: grpc.RpcError, wanted: Any) -> Any:
    """The error's detail of this type, or None."""
    status, found = rpc_status.from_call(error), wanted()
    return found if status and any(packed.Unpack(found) for packed in status.details) else None


def retrying(method: Callable[..., Any], request: Any) -> Any:
    """Sends the same request until it is answered. A write must have a request id, so that it counts once."""
    for delay in (0.1, 0.2, 0.5, 1, 2, 5):
        try:
            return method(request, timeout=5, metadata=METADATA, wait_for_ready=True)
        except grpc.RpcError as error:
            advice = detail(error, details.RetryInfo)
            if not advice and error.code() not in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
                raise
            time.sleep(max(delay, advice.retry_delay.ToMilliseconds() / 1000 if advice else 0))
    return method(request, timeout=5, metadata=METADATA)


def main(address: str) -> None:
    stub = services.SketchServiceStub(grpc.insecure_channel(address))
    create = pb.CreateSketchRequest(
        parent="tenants/default",
        sketch_id=NAME.rsplit("/", 1)[1],
        sketch=sketch_pb.Sketch(settings=sketch_pb.Settings(memory_bytes=64 * 1024)),
        request_id=str(uuid.uuid4()),
    )
    try:
        retrying(stub.CreateSketch, create)
    except grpc.RpcError as error:
        if error.code() != grpc.StatusCode.ALREADY_EXISTS:
            raise

    # One id for the run, and a number for each batch: after a failure, send again from the first that is unacknowledged.
    run, batch = str(uuid.uuid4()), sketch_pb.KeyBatch(keys=[b"/home", b"/about", b"/home"])
    inserts = (pb.InsertRequest(name=NAME, batch=batch, request_id=run, sequence=number) for number in range(1, 101))
    replies = stub.StreamInsert((pb.StreamInsertRequest(insert=insert) for insert in inserts), metadata=METADATA)
    print(f"acknowledged {sum(1 for _ in replies)} batches")

    # As if the first reply had been lost.
    once = pb.InsertRequest(
        name=NAME, batch=sketch_pb.KeyBatch(keys=[b"/pay"], weights=[7]), request_id=str(uuid.uuid4())
    )
    retrying(stub.Insert, once)
    print(f"sent twice, and known as a repeat: {str(retrying(stub.Insert, once).repeated).lower()}")

    keys = [b"/home", b"/pay"]
    found = retrying(stub.Query, pb.QueryRequest(name=NAME, batch=sketch_pb.KeyBatch(keys=keys))).estimates
    for key, estimate, lower, upper in zip(keys, found.estimate, found.lower, found.upper, strict=True):
        print(f"{key.decode()}: {estimate} ({lower} to {upper})")

    try:
        stub.Insert(
            pb.InsertRequest(name=NAME, batch=sketch_pb.KeyBatch(keys=keys, weights=[1, -1])), metadata=METADATA
        )
    except grpc.RpcError as error:
        info = detail(error, details.ErrorInfo)
        print(f"refused: {info.reason} at entry {info.metadata['entry']}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7411")
