"""librdkafka's mock cluster, in a process of its own so that it can be frozen."""

import asyncio
import json
import re
import sys
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from chaos.faults import SETTLING
from tests.support.servers import Server

TOPIC = "records"
_CLUSTER = """
import confluent_kafka, signal, sys
owner = confluent_kafka.Producer({"test.mock.num.brokers": 1, "log_level": 0})
[broker] = owner.list_topics(sys.argv[1], 60).brokers.values()  # which makes the topic
print(f"port {broker.port}", flush=True)
signal.pause()
"""


class Kafka(Server):
    """It keeps its messages in memory, so it is never killed. It tells clients its port, so it has no relay."""

    def __init__(self, directory: Path) -> None:
        super().__init__([sys.executable, "-c", _CLUSTER, TOPIC], None, directory / "kafka.log")
        self._messages: list[bytes] = []

    def ready(self) -> bool:
        if found := re.search(r"port (\d+)\n", self.log.read_text()):
            self.port = int(found[1])
        return bool(found)

    def records(self) -> list[dict]:
        return [json.loads(message) for message in self._messages]

    async def consume(self) -> None:
        """All through the run, since the mock keeps only a partition's last few megabytes."""
        consumer = Consumer(
            {
                "bootstrap.servers": f"127.0.0.1:{self.port}",
                "group.id": "ledger",
                "enable.auto.commit": False,
                "fetch.wait.max.ms": 100,
                "log_level": 0,
            }
        )
        try:
            partitions = consumer.list_topics(TOPIC, SETTLING).topics[TOPIC].partitions
            consumer.assign([TopicPartition(TOPIC, number, OFFSET_BEGINNING) for number in partitions])
            while True:
                while (message := consumer.poll(0)) is not None:
                    if not message.error():
                        self._messages.append(message.value())
                await asyncio.sleep(0.5)
        finally:
            consumer.close()
