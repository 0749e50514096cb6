"""Sending, following and cancelling commands."""

import asyncio
from collections.abc import AsyncIterator
from datetime import datetime
from typing import Annotated, Any, Literal, TypedDict, cast

from fastapi import Header, Path, Request, Response

from envbridge.api.access import AppContext, Audited, Caller, CurrentUser, Stations, TagFilteredUser
from envbridge.api.inputs import Body, Cursor, Limit, StationFilter, StationId, decode_cursor, parse
from envbridge.api.messages import Message, explain
from envbridge.api.paging import search
from envbridge.api.problems import HttpError
from envbridge.api.routing import JSON, PREFIX, STORE_TIMEOUT, Page, Routes, reply
from envbridge.app.context import Context
from envbridge.commands import service
from envbridge.store.state.audit import Change
from envbridge.store.state.commands import OPEN, Command, Status
from envbridge.tasks import paced

MAX_SEARCHED = 10_000
"""The most commands searched for one page."""

NEW_IDS = {"set_mn": "mn", "set_address": "address"}
"""Commands that change a station's id, and the parameter with the new id. The token must cover that id too."""

routes = Routes("Commands")

CommandId = Annotated[str, Path(description="The command's `id`")]


class CommandFrame(TypedDict):
    """A frame that was sent or received for a command."""

    time: datetime
    direction: Literal["in", "out"]
    text: str


class CommandView(TypedDict):
    """A command. `records` holds the ids of those that it fetched. Secrets are masked."""

    id: str
    station: str
    protocol: str
    command: str
    params: dict[str, Any]
    status: Status
    result: dict[str, Any] | None
    no_data: bool
    records: list[str]
    error: str | None
    error_message: Message | None
    sender: str
    created_at: datetime
    updated_at: datetime
    expires_at: datetime
    frames: list[CommandFrame]


def view(command: Command) -> CommandView:
    message = explain(command.error) if command.error else None
    return cast(CommandView, service.view(command) | {"error_message": message})


@routes(
    "POST /stations/{id}/commands",
    "command",
    accepts={JSON: service.Request},
    returns={JSON: CommandView},
    statuses=(200, 202),
    own_timeout=True,
)
async def send_command(
    context: AppContext,
    index: Stations,
    caller: CurrentUser,
    station: StationId,
    request: Request,
    body: Body,
    idempotency_key: Annotated[
        str | None, Header(description="A request with the key of one in the last 24 hours gets that command")
    ] = None,
) -> Response:
    """Send a command.

    The answer is 200 if it ended within `wait` seconds, whatever its `status`, and otherwise 202.
    """
    submitted = parse(body, service.Request)
    if parameter := NEW_IDS.get(submitted.command):
        caller.require(str(submitted.params.get(parameter)))
    async with asyncio.timeout(STORE_TIMEOUT):
        await index.state(station)
        admin = caller.role == "admin"
        earlier = idempotency_key and await context.store.commands.by_key(station, idempotency_key, context.clock())
        command = await context.commands.submit(
            station, submitted, caller.name, admin=admin, key=idempotency_key, over_http=True
        )
    headers = {"Location": f"{PREFIX}/commands/{command.id}"}
    if earlier:
        headers["Idempotent-Replayed"] = "true"
    command = await _outcome(context, command, submitted.wait, request.app.state.closing)
    return reply(view(command), 200 if command.ended else 202, headers)


@routes("GET /commands")
async def list_commands(
    context: AppContext,
    caller: TagFilteredUser,
    station: StationFilter,
    status: Status | None = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Page[CommandView]:
    """List commands, newest first."""

    def shown(command: Command) -> CommandView | None:
        return view(command) if caller.sees(command.station) and status in (None, command.status) else None

    commands = _newest(context, station, status, decode_cursor(cursor, str) if cursor else None)
    return await search(((each.id, shown(each)) async for each in commands), limit, MAX_SEARCHED)


@routes("GET /commands/{id}")
async def get_command(context: AppContext, caller: CurrentUser, id: CommandId) -> CommandView:
    """Read a command."""
    return view(await _find(context, caller, id))


@routes("DELETE /commands/{id}", "command")
async def cancel_command(context: AppContext, audit: Audited, caller: CurrentUser, id: CommandId) -> CommandView:
    """Cancel a command that is still queued."""
    before = await _find(context, caller, id)
    command = await context.commands.cancel(id) or await _find(context, caller, id)
    if command.status != "cancelled":
        raise HttpError(409, f"only a queued command can be cancelled, and this one's status is {command.status}")
    audit.note(Change(f"/commands/{id}", {"status": before.status}, {"status": command.status}, command.station))
    return view(command)


async def _find(context: Context, caller: Caller, identifier: str) -> Command:
    command = await context.store.commands.get(identifier)
    if command is None or not caller.sees(command.station):
        raise HttpError(404, "there is no such command")
    return command


async def _newest(
    context: Context, station: str | None, status: Status | None, before: str | None
) -> AsyncIterator[Command]:
    if status in OPEN:  # these have an index of their own
        waiting = await context.store.commands.open(station)
        async for command in paced(sorted(waiting, key=lambda c: c.id, reverse=True)):
            if before is None or command.id < before:
                yield command
    else:
        async for command in context.store.commands.newest(station, before):
            yield command


async def _outcome(context: Context, command: Command, seconds: float, closing: asyncio.Event) -> Command:
    """Waits for the end. If the store fails or we stop, returns the command as it was: the caller needs its id."""
    outcome = asyncio.create_task(context.commands.outcome(command, seconds))
    stop = asyncio.create_task(closing.wait())
    try:
        await asyncio.wait([outcome, stop], timeout=seconds + 1, return_when=asyncio.FIRST_COMPLETED)
        return outcome.result() if outcome.done() and not outcome.exception() else command
    finally:
        outcome.cancel()
        stop.cancel()
