"""Answers queries from a `cms` export, knowing only what docs/formats.md says."""

import struct
import zlib

from xxhash import xxh3_64_intdigest

MASK = 2**64 - 1


def multiplier(row):
    z = (row + 1) * 0x9E3779B97F4A7C15 & MASK
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
    return (z ^ z >> 31) | 1


class CountMin:
    def __init__(self, export):
        self.export, self.at = export, 0
        magic, version, header_bytes, kind, flags = self.take("8sHIBB")
        if (magic, version, kind) != (b"OFTENERS", 1, 2):
            raise ValueError("not a cms export of version 1")
        (header_checksum,) = struct.unpack_from("<I", export, header_bytes - 4)
        if zlib.crc32(export[: header_bytes - 4]) != header_checksum:
            raise ValueError("the header is damaged")
        if zlib.crc32(export[header_bytes:-4], header_checksum) != int.from_bytes(export[-4:], "little"):
            raise ValueError("the counters are damaged")

        width, depth, _top_k, _key_bytes, self.seed, _memory = self.take("IIIIQQ")
        has_window = flags & 2
        panes = self.take("QI")[1] + 1 if has_window else 1
        sums, self.listed = [], set()
        for _ in range(panes):
            sums.append(self.take("QQ"))
            self.take("QQqq" if has_window else "qq")
            for _ in range(self.take("I")[0]):
                _count, length = self.take("qH")
                self.listed.add(self.take(f"{length}s")[0])
        self.total_weight = sum(added - removed for added, removed in sums)

        self.at = header_bytes
        row_formats = [f"{2 * width}i" if flags & 1 and sum(pair) < 2**31 else f"{width}q" for pair in sums]
        self.panes = [[self.take(row_format) for _ in range(depth)] for row_format in row_formats]

    def take(self, fields):
        values = struct.unpack_from(f"<{fields}", self.export, self.at)
        self.at += struct.calcsize(f"<{fields}")
        return values

    def estimate(self, key):
        """With a time window, over all panes."""
        hashed = xxh3_64_intdigest(key, self.seed)
        return sum(
            min(cells[((hashed * multiplier(row) & MASK) >> 32) * len(cells) >> 32] for row, cells in enumerate(rows))
            for rows in self.panes
        )
