"""`envbridge model`"""

import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import msgspec
import typer

from envbridge.cli.options import LOCAL_BRIDGE, BridgeCa, BridgeToken, BridgeUrl
from envbridge.config import ConfigError
from envbridge.text import printable
from envproto.record import KINDS, READING_KINDS, Record

SAMPLE = 100
"""How many records to read of each kind that may have no readings, and so no latest ones."""


def command(
    platform: Annotated[str, typer.Argument(metavar="PLATFORM", help="alibaba or huawei.")],
    file: Annotated[
        typer.FileBinaryRead | None,
        typer.Argument(metavar="[FILE]", help="Records, one a line, instead of a bridge's. - is standard input."),
    ] = None,
    stations: Annotated[list[str] | None, typer.Option("--station", help="Only this one. May be repeated.")] = None,
    url: BridgeUrl = LOCAL_BRIDGE,
    token: BridgeToken = None,
    ca: BridgeCa = None,
) -> None:
    """Print a cloud platform's product model for the codes that stations have sent."""
    from envbridge.forwarder.mqtt.presets.models import MODELS, seen

    if platform not in MODELS:
        raise ConfigError(f"there is no product model for {platform!r}; choose from {', '.join(MODELS)}")
    records = _from_lines(file) if file else _from_bridge(url, token, ca, stations)
    found = seen(record for record in records if not stations or record.station in stations)
    if not found:
        raise ConfigError("there are no records to make a model from; try again when a station has reported")
    print("\n".join(map(printable, json.dumps(MODELS[platform](found), indent=2, ensure_ascii=False).split("\n"))))


def _from_lines(lines: Iterable[bytes]) -> Iterator[Record]:
    decoder = msgspec.json.Decoder(Record | list[Record])
    for number, line in enumerate(lines, 1):
        try:
            found = decoder.decode(line.removeprefix(b"\xef\xbb\xbf").strip() or b"[]")
        except (ValueError, RecursionError) as error:
            raise ConfigError(f"line {number} is not a record: {error}") from None
        yield from found if isinstance(found, list) else [found]


def _from_bridge(url: str, token: str | None, ca: Path | None, stations: list[str] | None) -> Iterator[Record]:
    import httpx

    from envbridge.cli.client import http_client

    if token and not (token.isascii() and token.isprintable() and token == token.strip()):
        raise ConfigError("--token must be plain ASCII, with no space at either end")

    def get(route: str, **query: Any) -> Any:
        response = client.get(route, params={name: value for name, value in query.items() if value})
        if not response.is_success:
            raise ConfigError(f"refused ({response.status_code}): {response.json()['detail']}")
        return response.json()

    try:
        with http_client(url, ca, httpx.Timeout(30)) as client:
            client.headers.update({"Authorization": f"Bearer {token}"} if token else {})
            for station in stations or _stations(get):
                yield from _samples(get, f"/stations/{quote(station, safe='')}")
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise ConfigError(f"cannot reach the bridge: {error}; check --url") from None
    except (ValueError, KeyError, TypeError):
        raise ConfigError("the answer is not that of a bridge; check --url") from None


def _stations(get: Callable[..., Any]) -> Iterator[str]:
    page: dict[str, Any] = {"next": None}
    while True:
        page = get("/stations", cursor=page["next"])
        yield from (each["id"] for each in page["items"] if not each.get("pending"))
        if not page["next"]:
            return


def _samples(get: Callable[..., Any], station: str) -> Iterator[Record]:
    """Whole records, as the latest readings alone leave out flags and fields."""
    moments = {(each["kind"], each["time"]) for each in get(f"{station}/latest")["items"]}
    queries = [{"kind": kind, "from": time, "to": time} for kind, time in sorted(moments)]
    for query in [*queries, *({"kind": kind, "limit": SAMPLE} for kind in KINDS if kind not in READING_KINDS)]:
        yield from msgspec.convert(get(f"{station}/records", **query)["items"], list[Record])
