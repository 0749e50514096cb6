"""The far end of each sort of output, its faults, and what it must hold in the end."""

import asyncio
import json
import re
import sqlite3
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, closing
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from chaos.faults import SETTLING, Fault, freeze
from chaos.kafka import TOPIC, Kafka
from chaos.trials import running
from tests.support.basics import NOON
from tests.support.platform import OldPlatform
from tests.support.stations import frames_of, is_whole_reading, number_in, values_of
from tests.support.webhook import Post, Webhook

if TYPE_CHECKING:
    from chaos.ledger import Ledger

Point = tuple[str, int, str, float]
"""A line of the Influx format: its station, seconds after noon, code and value."""


def lacks(output: str) -> str:
    return f"records that {output} lacks"


class Outputs:
    """Kafka and Influx get the `sampled` stations. A robot of the format `robot` gets the alarms of `noticed`."""

    def __init__(self, directory: Path, robot: str, sampled: list[str], noticed: str) -> None:
        self._format, self._sampled, self.noticed = robot, sampled, noticed
        self._archive, self._kafka, self._old_platform = directory / "archive.db", Kafka(directory), OldPlatform()
        self._webhook, self._influx, self._robot = Webhook(), Webhook(lambda _: 204), Webhook(self._take_notice)
        self.notices: list[str] = []
        """The texts that the robot took."""
        self.faults: dict[str, Fault] = {
            "make the webhook answer 500": partial(_answer, self._webhook, 500),
            "make the webhook answer 503": partial(_answer, self._webhook, 503),
            "make the Influx webhook answer 503": partial(_answer, self._influx, 503),
            "make the robot refuse": partial(_answer, self._robot, _robot_says(310000)),
            "lock the archive": partial(_lock, self._archive),
            "freeze Kafka": partial(freeze, self._kafka),
        }

    async def start(self, stack: AsyncExitStack, link: Callable[[str, int], Awaitable[int]]) -> list[dict[str, object]]:
        """Gives the `[[outputs]]`. `link` puts a relay before a port."""

        async def address(name: str, server: Webhook | OldPlatform) -> str:
            await stack.enter_async_context(server)
            return f"127.0.0.1:{await link(name, server.port)}"

        stack.enter_context(self._kafka)
        await stack.enter_async_context(running(self._kafka.consume()))
        sections = {
            "mirror": {"url": f"mirror://{await address('the mirror', self._old_platform)}"},
            "archive": {"url": f"sqlite:///{self._archive}"},
            "webhook": {"url": f"http://{await address('the webhook', self._webhook)}"},
            "kafka": {"url": f"kafka://127.0.0.1:{self._kafka.port}/{TOPIC}", "stations": self._sampled},
            "influx": {
                "url": f"http://{await address('Influx', self._influx)}/write",
                "format": "influx",
                "stations": self._sampled,
            },
            "robot": {
                "url": f"http://{await address('the robot', self._robot)}/send",
                "format": self._format,
                "language": "en",
                "stations": [self.noticed],
                "batch": 12,  # so few that a digest has room for each
            },
        }
        return [{"name": name, "timeout": 2} | section for name, section in sections.items()]

    def copies(self) -> Iterator[dict]:
        """The records at each output that keeps them whole."""
        return chain(self._archived(), self._webhook.records(), self._kafka.records())

    async def failures(self, ledger: "Ledger") -> dict[str, int]:
        owed = ledger.owed()
        sampled = {(station, number) for station, number in owed if station in self._sampled}
        frames = {frame for each in owed for frame in frames_of(*each)}
        points = set(self._points())

        def lacking(records: list[dict], readings: set[tuple[str, int]], ids: set[str]) -> int:
            held = {(each["station"], number_in(each)) for each in records if is_whole_reading(each)}
            return len(readings - held) + len(ids - {each["id"] for each in records})

        return {
            lacks("the SQL output"): lacking(self._archived(), owed, ledger.polled),
            lacks("the webhook"): lacking(self._webhook.records(), owed, ledger.polled),
            lacks("Kafka"): lacking(self._kafka.records(), sampled, set()),
            lacks("Influx"): sum(any((*at, *each) not in points for each in values_of(*at).items()) for at in sampled),
            "wrong lines at Influx": sum(
                not (ledger.may_have_sent(station, number) and values_of(station, number).get(code) == value)
                for station, number, code, value in points
            ),
            "acknowledged frames that the mirror lacks": len(frames - set(self._old_platform.frames)),
        }

    def _archived(self) -> list[dict]:
        with closing(sqlite3.connect(self._archive, timeout=SETTLING)) as archive:
            return [json.loads(body) for (body,) in archive.execute("SELECT body FROM records")]

    def _points(self) -> Iterator[Point]:
        for post in self._influx.accepted:
            for line in post.body.decode().splitlines():
                keys = dict(re.findall(r"(\w+)=([^, ]+)", line))
                seconds = int(line.rpartition(" ")[2]) // 10**9 - int(NOON.timestamp())
                yield keys["station"], seconds, keys["code"], float(keys["rtd"])

    def _take_notice(self, post: Post) -> tuple[int, dict, str]:
        message = post.json()
        self.notices.append(message["content"]["text"] if self._format == "feishu" else message["text"]["content"])
        return _robot_says(0)


def _robot_says(code: int) -> tuple[int, dict, str]:
    """A robot reports even failure inside a 200. Feishu has its own key for that."""
    return 200, {}, json.dumps({"errcode": code, "code": code})


async def _answer(webhook: Webhook, answer: object, seconds: float) -> None:
    usual, webhook.answer = webhook.answer, lambda _: answer
    await asyncio.sleep(seconds)
    webhook.answer = usual


async def _lock(database: Path, seconds: float) -> None:
    with closing(sqlite3.connect(database, timeout=SETTLING, check_same_thread=False)) as connection:
        await asyncio.to_thread(connection.execute, "BEGIN EXCLUSIVE")
        await asyncio.sleep(seconds)
