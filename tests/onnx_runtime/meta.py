"""A meta sketch as docs/meta.md describes it, with ONNX Runtime running the model.

Usage: meta.py MODEL.onnx BRICKS COUNTS. Prints the estimate of each line of COUNTS, which has a key and its count.
"""

import sys
from pathlib import Path

import numpy as np
import onnxruntime
import xxhash

MASK = (1 << 64) - 1


def multiplier(row):
    z = (row + 1) * 0x9E3779B97F4A7C15 & MASK
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
    return z ^ z >> 31 | 1


def in_levels(parts, most):
    levels = np.floor(parts * most + 0.5).astype(np.int64)
    levels[parts.argmax()] = max(levels.max(), 1)
    return levels


def log(ratio):
    return np.log(np.clip(ratio, np.exp(-6), np.exp(6)))


def main(model, bricks, lines):
    session = onnxruntime.InferenceSession(model)
    codes = ((np.arange(256)[:, None] >> np.arange(8) & 1) * 2 - 1).astype(np.float32)
    embeddings, addresses, _ = session.run(None, {"code": codes, "features": np.zeros((256, 16), np.float32)})

    def cells_of(key):
        found = []
        for row in range(4):
            product = xxhash.xxh3_64_intdigest(key) * multiplier(row) & MASK
            embedding = in_levels(embeddings[product >> 24 & 255, row], 15)
            address = in_levels(addresses[product >> 16 & 255, row], 4)
            coefficients, first = np.outer(address, embedding).ravel(), 32 * ((product >> 32) * bricks >> 32)
            found += [(first + at, coefficients[at]) for at in coefficients.nonzero()[0]]
        return found

    entries = [(cells_of(key), int(count)) for key, count in map(bytes.split, lines)]
    matrix = np.zeros(32 * bricks, np.int64)
    for cells, count in entries:
        for cell, coefficient in cells:
            matrix[cell] += count * coefficient

    quantiles = np.sort(matrix)[len(matrix) * np.array([20, 100, 250, 500, 750, 900, 970, 995]) // 1000] / 60
    median, summary = quantiles[3], log(quantiles / quantiles[3])
    summary[3] = log(median / 50) / 2
    lowest = [sorted(((matrix[at] / by, by) for at, by in cells), key=lambda pair: pair[0])[:4] for cells, _ in entries]
    values, coefficients = np.array(lowest).transpose(2, 0, 1)
    rules, leads = values[:, 0], np.column_stack([values[:, 0], values[:, 1:] - values[:, :1]])
    features = np.hstack([log(leads / median) / 2, coefficients / 30 - 1, np.tile(summary, (len(rules), 1))])
    inputs = {"code": np.ones((len(rules), 8), np.float32), "features": features.astype(np.float32)}
    noise = median * np.exp(2 * session.run(["meta_noise"], inputs)[0][:, 0].clip(-8, 8))
    print(*np.clip(np.round(rules * rules / (rules + noise)), 1, np.floor(rules)).astype(int), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]).read_bytes().splitlines())
