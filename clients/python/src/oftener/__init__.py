"""How often did a key occur, and which keys occur most? A client for the oftener service.

>>> client = oftener.Client("127.0.0.1:7411")
>>> clicks = client.create("clicks", memory="256KiB")
>>> clicks.insert(["/home", "/pay", "/home"])
Inserted(count=3, late_keys=0)
>>> clicks.top(1)[0].key
'/home'
"""

from ._async_client import AsyncClient, AsyncSketch
from ._client import Client, Sketch
from ._connection import Tls
from ._errors import (
    AlreadyExistsError,
    CursorMismatchError,
    DataLossError,
    Error,
    FailedPreconditionError,
    InvalidArgumentError,
    NotFoundError,
    PermissionDeniedError,
    ResourceExhaustedError,
    UnauthenticatedError,
    UnavailableError,
)
from ._results import (
    Counts,
    Group,
    Groups,
    InnerProduct,
    Inserted,
    Interval,
    Learning,
    Listing,
    Point,
    Row,
    SketchInfo,
    Top,
)
from ._writer import AsyncWriter, Writer

__all__ = [
    "AlreadyExistsError",
    "AsyncClient",
    "AsyncSketch",
    "AsyncWriter",
    "Client",
    "Counts",
    "CursorMismatchError",
    "DataLossError",
    "Error",
    "FailedPreconditionError",
    "Group",
    "Groups",
    "InnerProduct",
    "Inserted",
    "Interval",
    "InvalidArgumentError",
    "Learning",
    "Listing",
    "NotFoundError",
    "PermissionDeniedError",
    "Point",
    "ResourceExhaustedError",
    "Row",
    "Sketch",
    "SketchInfo",
    "Tls",
    "Top",
    "UnauthenticatedError",
    "UnavailableError",
    "Writer",
]
