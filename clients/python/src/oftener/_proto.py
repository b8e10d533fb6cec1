"""The messages of `oftener.v1.SketchService`, made from the descriptors in `api.binpb`.

Generated modules would demand a protobuf at least as new as their generator, and would clash with an application's own
stubs of the same files. A pool of our own has neither fault.
"""

from importlib import resources
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_pool = descriptor_pool.DescriptorPool()
_descriptors = resources.files(__package__).joinpath("api.binpb").read_bytes()
for _file in descriptor_pb2.FileDescriptorSet.FromString(_descriptors).file:
    _pool.AddSerializedFile(_file.SerializeToString())

SERVICE = _pool.FindServiceByName("oftener.v1.SketchService")


def message(name: str) -> Any:
    """The class of a message, such as `KeyBatch`."""
    return message_factory.GetMessageClass(_pool.FindMessageTypeByName(f"oftener.v1.{name}"))


def choices(enum: str) -> dict[str, int]:
    """An enum's numbers, by their names on the command line: `count-sketch` for `KIND_COUNT_SKETCH`."""
    values = _pool.FindEnumTypeByName(f"oftener.v1.{enum}").values
    return {value.name.split("_", 1)[1].lower().replace("_", "-"): value.number for value in values if value.number}
