"""Counts the messages of a Kafka topic exactly once, with a cursor for each partition.

The offsets are stored in the sketch and not in Kafka, so that they move in the same step as the counts. Any number of
these consumers may run, and be killed at any moment. With `oftener serve` running:

    pip install ./clients/python confluent-kafka
    python examples/python/count_kafka.py BROKERS TOPIC SKETCH [HOST:PORT]
"""

import sys
from collections import defaultdict

import oftener
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Message, TopicPartition


def main(brokers: str, topic: str, name: str, address: str | None = None) -> None:
    sketch = oftener.Client(address).create(name, exist_ok=True)
    # For each partition, the next offset to count, as its cursor has it.
    positions: dict[str, str | None] = {}

    def at_cursor(partition: int) -> TopicPartition:
        position = positions.get(f"{topic}/{partition}")
        return TopicPartition(topic, partition, OFFSET_BEGINNING if position is None else int(position))

    def start_from_cursors(consumer: Consumer, partitions: list[TopicPartition]) -> None:
        positions.update(sketch.cursors())
        consumer.assign([at_cursor(assigned.partition) for assigned in partitions])

    def count(partition: int, messages: list[Message]) -> None:
        cursor, position = f"{topic}/{partition}", str((messages[-1].offset() or 0) + 1)
        # After a rebalance, some messages may have been fetched before the cursor was read.
        first = int(positions.get(cursor) or 0)
        keys = [message.value() or b"" for message in messages if (message.offset() or 0) >= first]
        try:
            if keys:
                sketch.insert_with_cursor(keys, cursor=cursor, expected=positions.get(cursor), position=position)
                positions[cursor] = position
        except oftener.CursorMismatchError as moved:
            # Another consumer has had this partition meanwhile.
            positions[cursor] = moved.position
            consumer.assign([at_cursor(assigned.partition) for assigned in consumer.assignment()])

    settings = {"enable.auto.commit": False, "auto.offset.reset": "earliest", "session.timeout.ms": 6000}
    consumer = Consumer({"bootstrap.servers": brokers, "group.id": f"oftener-{name}", **settings})
    consumer.subscribe([topic], on_assign=start_from_cursors)
    while True:
        by_partition = defaultdict(list)
        for message in consumer.consume(1000, timeout=0.2):
            if message.error():
                raise KafkaException(message.error())
            by_partition[message.partition() or 0].append(message)
        for partition, messages in by_partition.items():
            count(partition, messages)


if __name__ == "__main__":
    main(*sys.argv[1:])
