"""Creates a sketch, counts keys in it, queries, and reads an error's details.

With `oftener serve` running:

    pip install ./clients/python
    python examples/python/count.py [HOST:PORT]
"""

import sys

import oftener


def main(address: str | None) -> None:
    with oftener.Client(address) as client:
        pages = client.create("pages-from-python", memory="64KiB", exist_ok=True)

        # Any iterable will do. It is batched, streamed and retried, and each key counts once.
        inserted = pages.insert(page for _ in range(100) for page in ("/home", "/about", "/home"))
        print(f"acknowledged {inserted.count} keys")

        with pages.writer() as writer:
            writer.add("/pay", 7)

        for row in pages.query(["/home", "/pay"]):
            print(f"{row.key!s}: {row.estimate} ({row.lower} to {row.upper})")

        try:
            pages.insert(["/home", "/pay"], weights=[1, -1])
        except oftener.InvalidArgumentError as error:
            print(f"refused: {error.reason} at entry {error.entry}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
