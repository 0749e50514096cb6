"""What a command is, in any protocol."""

import re
from collections.abc import Mapping
from typing import Any, Literal, Protocol, TypeAlias

import msgspec

from envproto.events import Received
from envproto.validation import describe_params

Effect: TypeAlias = Literal["reads", "sets", "acts"]
"""A command that `reads` or `sets` is safe to repeat. One that `acts` is never resent."""


class CommandError(ValueError):
    """A command that cannot be sent as given. The message names the parameter and the cause."""


class Params(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """No parameters. Those of other commands extend this."""


class CommandSpec(msgspec.Struct, frozen=True, kw_only=True):
    """One row of a protocol's command table, as the catalogue shows it."""

    name: str
    code: str
    """The CN, or the AFN as two hex digits."""
    title: str
    title_zh: str
    params: type[Params] = Params
    changes: bool = False
    """It changes the station or acts on the world, so a person should confirm it first."""
    repeatable: bool = False
    """Carrying it out twice does no harm, so it may be sent again when no answer comes."""
    admin: bool = False
    secrets: frozenset[str] = frozenset()
    """Names of parameters and results that are never shown."""
    answered: bool = True
    """False if no answer is due, so that it ends once it is sent."""
    batch_of: str | None = None
    """The command that it does several times: each of its `settings` holds that command's parameters."""

    @classmethod
    def of(cls, effect: Effect, name: str, code: str, title: str, title_zh: str, **more: Any) -> "CommandSpec":
        """`changes` and `repeatable` follow from the effect."""
        more |= {"changes": effect != "reads", "repeatable": effect != "acts"}
        return cls(name=name, code=code, title=title, title_zh=title_zh, **more)

    def parse(self, given: Mapping[str, object]) -> Params:
        """Checks the parameters. Numbers may come as text, as they do from a command line."""
        try:
            return msgspec.convert(given, self.params, strict=False)
        except msgspec.ValidationError as error:
            raise CommandError(describe_params(error, self.params)) from None

    def schema(self) -> dict[str, Any]:
        return msgspec.json.schema(self.params)


def complete_times(params: Mapping[str, Any]) -> dict[str, Any]:
    """Lets a time leave out its seconds, and a date in a range mean the whole day."""
    completed = dict(params)
    for name, clock in (("from", "T00:00:00"), ("to", "T23:59:59"), ("time", "")):
        if isinstance(value := params.get(name), str):
            value += clock if re.fullmatch(r"\d{4}-\d\d-\d\d", value) else ""
            completed[name] = re.sub(r"^((?:\d{4}-\d\d-\d\d[T ])?\d\d:\d\d)(?=$|[Z+-])", r"\1:00", value)
    return completed


class Progress(msgspec.Struct, frozen=True):
    """What one frame from the station meant for a command."""

    status: Literal["accepted", "succeeded", "failed"]
    """`accepted` is any sign that the station is at work, also a frame of the data asked for."""
    result: dict[str, Any] | None = None
    """Decoded, and fit for JSON."""
    error: str | None = None
    no_data: bool = False
    """The station says that it has nothing for the range asked."""
    settings: dict[str, Any] = {}
    """Fields of `Settings` that the station has just confirmed a change to, `id` included."""
    send_next: bytes = b""
    """The next part of a split request, now that the station has confirmed the one before it."""


class Exchange(Protocol):
    """The centre's side of one command. The caller owns the clock: timeouts, and whether to resend."""

    def request(self, now: float) -> bytes:
        """The frames to send. A further call gives the resend: the same QN, or the next FCB."""

    def take(self, message: Received) -> Progress | None:
        """Reads a frame from the command's station. None if it is no part of this exchange."""
