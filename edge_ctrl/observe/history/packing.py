"""Stores a table of intervals as compressed bytes: a JSON line that names the columns, then their values."""

import json
import math
import zlib

import numpy as np

from edge_ctrl.observe.history.intervals import Intervals


class DamagedBlockError(Exception):
    """A block's bytes are not those that were written."""


def pack(table: Intervals) -> bytes:
    # Times need double precision; figures per device do not.
    header = [[name, "<f8" if column.ndim == 1 else "<f4", column.shape] for name, column in table.items()]
    parts = [json.dumps(header, separators=(",", ":")).encode(), b"\n"]
    with np.errstate(over="ignore"):
        for (_, kind, _), column in zip(header, table.values(), strict=True):
            values = np.ascontiguousarray(column.T, dtype=str(kind)).reshape(-1, 1)
            # Store every value's first byte, then every second byte, and so on. Similar values compress far
            # better in this order.
            parts.append(values.view(np.uint8).T.tobytes())
    return zlib.compress(b"".join(parts), 3)


def unpack(packed: bytes) -> Intervals:
    try:
        header, _, body = zlib.decompress(packed).partition(b"\n")
        table, offset = {}, 0
        for name, kind, shape in json.loads(header):
            width, count = np.dtype(kind).itemsize, math.prod(shape)
            planes = np.frombuffer(body, np.uint8, width * count, offset).reshape(width, count)
            values = np.ascontiguousarray(planes.T).view(kind).reshape(shape[::-1]).T
            table[name] = np.ascontiguousarray(values, np.float64)
            offset += width * count
    except (zlib.error, ValueError, TypeError) as error:
        raise DamagedBlockError(str(error)) from None
    return table
