"""What the protocols' tables hold: commands, flags and states."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from datetime import datetime, time
from functools import cache
from typing import Annotated, Any, get_args

import msgspec
from fastapi import Query
from msgspec import Meta

from envbridge.api.access import AppContext
from envbridge.api.inputs import (
    MAX_PAGE,
    Cursor,
    Limit,
    StationFilter,
    StationId,
)
from envbridge.api.paging import page_of
from envbridge.api.routing import Page, Routes
from envbridge.commands.modbus import choices
from envproto import codes, modbus
from envproto.codes.catalogue import FlagEntry
from envproto.commands import CommandSpec
from envproto.description import Words
from envproto.protocols import PROTOCOLS
from envproto.station import Settings

routes = Routes("Catalogue")

Protocol = Annotated[str | None, Query(max_length=20, description=f"One of {', '.join(PROTOCOLS)} or modbus")]


class CommandEntry(msgspec.Struct, kw_only=True):
    """A command and its parameters."""

    name: str
    protocol: str
    dialects: Annotated[list[str], Meta(description="The dialects or editions that have it in this form")]
    code: Annotated[str, Meta(description="The CN, or the AFN as two hex digits")]
    title: str
    title_zh: str
    changes: Annotated[bool, Meta(description="It changes the station or acts on the world")]
    repeatable: bool
    admin: Annotated[bool, Meta(description="It needs the admin role")]
    secrets: Annotated[list[str], Meta(description="Parameters and results that are never shown")]
    params: Annotated[dict[str, Any], Meta(description="The JSON Schema of its parameters")]


class SettingEntry(msgspec.Struct):
    """A key of a station's settings. Words are in English, then Chinese."""

    label: Annotated[Words | None, Meta(description="Null for one that forms leave out")]
    hint: Words
    secret: bool
    schema: dict[str, Any]


class ProtocolEntry(msgspec.Struct):
    """A protocol by which stations connect."""

    name: str
    title: str
    port: int
    dialects: Annotated[dict[str, Words], Meta(description="Their titles in English and Chinese")]
    settings: dict[str, SettingEntry]
    frame_hint: Annotated[Words, Meta(description="How its frames start, in English and Chinese")]


@routes("GET /catalog/protocols")
async def protocol_catalog() -> Page[ProtocolEntry]:
    """List the station protocols, each with its dialects and a station's settings."""
    schemas = {field.name: msgspec.json.schema(field.type) for field in msgspec.structs.fields(Settings)}
    entries = []
    for name, wire in PROTOCOLS.items():
        settings = {k: SettingEntry(use.label, use.hint, use.secret, schemas[k]) for k, use in wire.settings.items()}
        entries.append(ProtocolEntry(name, wire.title, wire.port, dict(wire.dialect_titles), settings, wire.frame_hint))
    return Page(entries)


@routes("GET /catalog/commands")
async def command_catalog(
    context: AppContext,
    station: StationFilter,
    protocol: Protocol = None,
    limit: Limit = MAX_PAGE,
    cursor: Cursor = None,
) -> Page[CommandEntry]:
    """List commands, each with the JSON Schema of its parameters."""
    entries = all_commands() if station is None else (await station_catalog(context, station)).items
    return page_of([entry for entry in entries if protocol in (None, entry.protocol)], limit, cursor)


@routes("GET /stations/{id}/commands/catalog")
async def station_catalog(context: AppContext, station: StationId) -> Page[CommandEntry]:
    """List the commands that this station offers."""
    protocol, table = await context.commands.supported_commands(station)
    entries = [_entry(protocol, spec, _dialects(protocol, spec)) for spec in table.values()]
    for entry in entries:
        entry.params = _with_choices(entry.params, choices(context.config, station, entry.name))
    return Page(entries)


def _with_choices(schema: dict[str, Any], values: Mapping[str, list[str]]) -> dict[str, Any]:
    """A copy in which each of these text parameters has an `enum`."""
    schema = deepcopy(schema) if values else schema
    for name, allowed in values.items():
        parameter = schema["properties"][name]
        text = next(form for form in parameter.get("anyOf", [parameter]) if form["type"] == "string")
        text["enum"] = allowed
    return schema


@routes("GET /catalog/flags")
async def flag_catalog(limit: Limit = MAX_PAGE, cursor: Cursor = None) -> Page[FlagEntry]:
    """List what each flag means."""
    return page_of([entry for wire in PROTOCOLS.values() for entry in wire.flags()], limit, cursor)


@routes("GET /catalog/states")
async def state_catalog(limit: Limit = MAX_PAGE, cursor: Cursor = None) -> Page[codes.State]:
    """List what the number of each state means."""
    return page_of(codes.all_states(), limit, cursor)


@cache
def all_commands() -> list[CommandEntry]:
    """One entry for each form that a command takes."""
    entries: dict[bytes, CommandEntry] = {}
    for protocol, dialect, table in _tables():
        for spec in table.values():
            entry = _entry(protocol, spec, [])
            entries.setdefault(msgspec.json.encode(entry), entry).dialects += [dialect] if dialect else []
    return list(entries.values())


def _tables() -> Iterator[tuple[str, str | None, Mapping[str, CommandSpec]]]:
    for protocol, wire in PROTOCOLS.items():
        for dialect, table in wire.catalogue().items():
            yield protocol, dialect, table
    yield "modbus", None, modbus.COMMANDS


def _dialects(protocol: str, spec: CommandSpec) -> list[str]:
    return [
        dialect for its, dialect, table in _tables() if its == protocol and dialect and table.get(spec.name) == spec
    ]


def _entry(protocol: str, spec: CommandSpec, dialects: list[str]) -> CommandEntry:
    return CommandEntry(
        name=spec.name,
        protocol=protocol,
        dialects=dialects,
        code=spec.code,
        title=spec.title,
        title_zh=spec.title_zh,
        changes=spec.changes,
        repeatable=spec.repeatable,
        admin=spec.admin,
        secrets=sorted(spec.secrets),
        params=_schema(spec),
    )


@cache
def _schema(spec: CommandSpec) -> dict[str, Any]:
    """With no `$ref`, so that it can stand anywhere and a form needs no resolver."""
    schema = spec.schema()
    definitions = schema.pop("$defs", {})

    def inlined(node: Any) -> Any:
        if isinstance(node, dict):
            node = dict(node)
            named = definitions[node.pop("$ref").rpartition("/")[2]] if "$ref" in node else {}
            return {name: inlined(value) for name, value in (named | node).items()}
        return [inlined(value) for value in node] if isinstance(node, list) else node

    schema = dict(inlined(schema))
    # msgspec names a format only where an offset is required, and ours may be left out.
    for field in msgspec.structs.fields(spec.params):
        if form := _time_format(field.type):
            schema["properties"][field.encode_name]["format"] = form
    return schema


def _time_format(annotation: Any) -> str | None:
    """Looks inside `Annotated` and unions."""
    if annotation in (datetime, time):
        return "date-time" if annotation is datetime else "time"
    return next(filter(None, map(_time_format, get_args(annotation))), None)
