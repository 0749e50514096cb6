"""Queues the commands that a broker brings, and reports each change of status back. It outlives a connection."""

import asyncio
import logging
from collections import OrderedDict, deque
from functools import partial

import msgspec

from envbridge.app.context import Context
from envbridge.commands.service import Request
from envbridge.config.brokers import Broker
from envbridge.forwarder.mqtt.messages import CommandRequest, Message
from envbridge.forwarder.mqtt.presets.base import Preset
from envbridge.forwarder.mqtt.sender import Sender
from envbridge.refusals import InvalidRequest, Refused, UnknownStation
from envbridge.store import StoreError
from envbridge.store.log.outbox import Outbox
from envbridge.store.state.commands import OPEN, Command, Status
from envbridge.store.state.tables import key
from envbridge.tasks import background, repeat
from envproto.validation import describe

log = logging.getLogger(__name__)

MAX_PENDING = 10_000
POLL = 2.0
PAGE = 50

_decode = msgspec.json.Decoder(Command).decode
_TOO_LARGE = {"too_large": True}


def _shortened(command: Command) -> Command | None:
    """A smaller version of a result that the broker refused, so that its status still arrives. None if minimal."""
    if command.frames:
        return msgspec.structs.replace(command, frames=[])
    if command.result == _TOO_LARGE:
        return None
    return msgspec.structs.replace(command, params={}, records=[], result=_TOO_LARGE)


class CommandResults:
    """The commands of one broker, and their results that wait to be published.

    Every process submits each request that it receives; the request's key makes them one command. The process that
    owns the station reports. A command stays noted in the store until its end is reported, to survive a restart.
    """

    def __init__(self, broker: Broker, context: Context, outbox: Outbox) -> None:
        self.sender = f"mqtt:{broker.name}"
        self.pending: deque[Command | Message] = deque()
        self._broker = broker
        self._context = context
        self._outbox = outbox
        self._unreported = context.store.table("results", str)
        self._reported: OrderedDict[str, Status] = OrderedDict()
        self._wake = asyncio.Event()

    async def submit(self, request: CommandRequest, preset: Preset) -> None:
        if not preset.wants(request.station):
            return
        try:
            await self._submit(request)
        except Refused as refusal:
            # An unknown station may be another bridge's, which will answer.
            if not isinstance(refusal, UnknownStation) and self._outbox.owns(request.station):
                self._add(*preset.failure(request, str(refusal)))
        except StoreError as error:
            log.warning("%s: could not queue a command for %s: %s", self._broker.name, request.station, error)
            # Trying until the store is back could make the command run late.
            self._add(*preset.failure(request, "the store did not answer; send the same request again"))

    async def run(self, preset: Preset, sender: Sender) -> None:
        if not self._broker.commands:
            return
        async with background(repeat(partial(self._catch_up, preset), POLL)):
            while True:
                while self.pending:
                    await self._report(preset, sender)
                self._wake.clear()
                await self._wake.wait()

    async def _submit(self, request: CommandRequest) -> None:
        commands, store = self._context.commands, self._context.store
        await commands.supported_commands(request.station)
        if request.fault or not request.key:
            raise InvalidRequest(request.fault or "id: is missing; give each request an id of its own")
        try:
            checked = msgspec.convert(request.body, Request)
        except msgspec.ValidationError as error:
            raise InvalidRequest(describe(error)) from None
        earlier = await store.commands.by_key(request.station, request.key, self._context.clock())
        command = await commands.submit(request.station, checked, self.sender, key=request.key)
        await self._unreported.put({key(self._broker.name, command.id): command.id})
        if earlier and self._outbox.owns(request.station):  # a repeated request gets its status again
            self._reported.pop(command.id, None)
            self._changed(await store.commands.get(command.id) or command)

    def on_signal(self, text: bytes) -> None:
        if self._broker.commands:
            self._changed(_decode(text))

    def _changed(self, command: Command) -> None:
        reported = self._reported.get(command.id)
        stale = reported == command.status or reported not in (None, *OPEN)
        if not stale and self._outbox.owns(command.station) and self._add(command):
            self._reported[command.id] = command.status
            if len(self._reported) > MAX_PENDING:
                self._reported.popitem(last=False)

    def _add(self, *results: Command | Message) -> bool:
        if len(self.pending) >= MAX_PENDING:
            log.warning("%s: dropped a command's result, as %d wait to be sent", self._broker.name, MAX_PENDING)
            self._outbox.count("results_dropped")
            return False
        self.pending += results
        self._wake.set()
        return True

    async def _report(self, preset: Preset, sender: Sender) -> None:
        page = [self.pending[index] for index in range(min(PAGE, len(self.pending)))]
        messages = [(each, message) for each in page for message in self._messages(each, preset)]
        answers = await sender.send([message for _, message in messages])
        for (each, _), refusal in zip(messages, answers, strict=True):
            if not (refusal and isinstance(each, Command)):
                continue
            if not refusal.final:
                self._reported.pop(each.id, None)
            elif each.ended and (shorter := _shortened(each)):
                self.pending.append(shorter)
        for _ in page:
            self.pending.popleft()

    def _messages(self, each: Command | Message, preset: Preset) -> list[Message]:
        if isinstance(each, Message):
            return [each]
        return preset.result(each, ours=each.sender == self.sender) if preset.wants(each.station) else []

    async def _catch_up(self, preset: Preset) -> None:
        async for at, identifier in self._unreported.items(key(self._broker.name, "")):
            reported = self._reported.get(identifier)
            command = await self._context.store.commands.get(identifier)
            overtaken = reported != self._reported.get(identifier)
            if overtaken or (command and not self._outbox.owns(command.station)):
                continue
            if not command or (command.ended and reported == command.status and not self.pending):
                await self._unreported.put({at: None})
            else:
                self._changed(command)
                self._add(*preset.overdue(command))
