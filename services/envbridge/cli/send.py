"""`envbridge send`"""

import json
import secrets
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import typer

from envbridge.cli.options import LOCAL_BRIDGE, BridgeCa, BridgeToken, BridgeUrl
from envbridge.cli.send_job import follow
from envbridge.config import ConfigError
from envbridge.text import printable

FAILED, STILL_OPEN = 1, 3
"""Exit statuses. A request that was refused gives 2, like any usage error."""


def command(
    station: Annotated[str, typer.Argument(metavar="STATION", help="The MN, a terminal's address, or tag:NAME.")],
    name: Annotated[str, typer.Argument(metavar="COMMAND", help="Such as get_time.")],
    pairs: Annotated[
        list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Parameters. A list or a table is JSON.")
    ] = None,
    url: BridgeUrl = LOCAL_BRIDGE,
    token: BridgeToken = None,
    wait: Annotated[
        float | None, typer.Option(min=0, max=300, help="Seconds to wait for the result: 60, or until a job ends.")
    ] = None,
    expires_in: Annotated[
        float | None, typer.Option(help="Seconds after which it is no longer sent: 300, or 3600 in a job.")
    ] = None,
    key: Annotated[str | None, typer.Option(help="Idempotency key: the same one never runs twice.")] = None,
    ca: BridgeCa = None,
    job: Annotated[
        bool, typer.Option("--job", help="STATION is ids, patterns and tags, with commas. Implied by tag:NAME.")
    ] = False,
    rate: Annotated[float | None, typer.Option(help="A job's commands a second: 50.")] = None,
) -> None:
    """Send a command through the HTTP API, and print the result as JSON.

    Exits 0 if it succeeded, 1 if it ended otherwise, 2 if it was refused, and 3 if it has not ended yet.
    A job succeeds if it does at every station.
    """
    job = job or station.startswith("tag:")
    if rate is not None and not job:
        raise ConfigError("--rate is for a job; add --job")
    given = {"command": name, "params": dict(map(_parameter, pairs or ())), "expires_in": expires_in, "rate": rate}
    request = {field: value for field, value in given.items() if value is not None}
    call = partial(_call, url, token, key or secrets.token_hex(8), ca)
    if job:
        stations = [entry.strip() for entry in station.split(",") if entry.strip()]
        answer = follow(call("/jobs", request | {"stations": stations}), call, wait)
        succeeded = answer["counts"].get("succeeded") == answer["total"]
    else:
        answer = call(f"/stations/{quote(station, safe='')}/commands", request | {"wait": 60 if wait is None else wait})
        succeeded = answer["status"] == "succeeded"
    print("\n".join(map(printable, json.dumps(answer, indent=2, ensure_ascii=False).split("\n"))))
    if answer["status"] in ("queued", "sent", "accepted", "running", "cancelling"):
        path = f"/api/v1/{'jobs' if job else 'commands'}/{answer['id']}"
        print(f"envbridge: still {answer['status']}; follow it at {path}", file=sys.stderr)
        raise typer.Exit(STILL_OPEN)
    if not succeeded:
        raise typer.Exit(FAILED)


def _parameter(pair: str) -> tuple[str, object]:
    """A plain value stays text, so that 011 keeps its zero. The bridge reads a number from it where one is due."""
    name, equals, value = pair.partition("=")
    if not name or not equals:
        raise ConfigError("write each parameter as KEY=VALUE")
    try:
        return name, json.loads(value) if value.startswith(("[", "{")) else value
    except ValueError as error:
        raise ConfigError(f"{name}: begins like a list or a table, but is not JSON: {error}") from None


def _call(
    url: str, token: str | None, key: str, ca: Path | None, path: str, request: dict[str, Any] | None = None
) -> dict[str, Any]:
    """POSTs the request, or with none, GETs the path."""
    import httpx

    from envbridge.cli.client import http_client

    headers = {"Idempotency-Key": key} | ({"Authorization": f"Bearer {token}"} if token else {})
    if not all(value.isascii() and value.isprintable() and value == value.strip() for value in headers.values()):
        raise ConfigError("--token and --key must be plain ASCII, with no space at either end")
    try:
        with http_client(url, ca, httpx.Timeout((request or {}).get("wait", 0) + 30, connect=10)) as client:
            method, body = ("POST", json.dumps(request)) if request else ("GET", None)
            response = client.request(method, path, content=body, headers=headers)
    except (httpx.ConnectError, httpx.ConnectTimeout, httpx.UnsupportedProtocol, httpx.InvalidURL) as error:
        untrusted = ", and name its certificate's authority with --ca" * ("CERTIFICATE_VERIFY_FAILED" in str(error))
        remedy = f"check --url{untrusted}" if request else f"the job goes on; to follow it, repeat with --key {key}"
        raise ConfigError(f"cannot reach the bridge: {error}; {remedy}") from None
    except httpx.HTTPError as error:
        raise ConfigError(f"no answer came ({error}); the command may be queued, so repeat with --key {key}") from None
    try:
        answer: dict[str, Any] = response.json()
        if response.is_success and (not request or answer["id"]):
            return answer
        if response.status_code == httpx.codes.UNAUTHORIZED:
            raise ConfigError("refused (401): give one of the bridge's api.tokens with --token, or in ENVBRIDGE_TOKEN")
        advice = f"; repeat with --key {key}" if response.is_server_error else ""
        raise ConfigError(f"refused ({response.status_code}): {answer['detail']}{advice}")
    except (ValueError, KeyError, TypeError):
        raise ConfigError(f"the answer ({response.status_code}) is not that of a bridge; check --url") from None
