"""The types of field that the command table is made of. Each reads, writes and describes itself."""

from collections.abc import Mapping
from datetime import datetime, tzinfo
from typing import Annotated, Any, Literal, Protocol

import msgspec
from msgspec import NODEFAULT, Meta

from envproto.binary.bcd import Bcd
from envproto.binary.bits import BitReader, BitWriter, FieldError
from envproto.binary.times import describe_time, read_time, write_time
from envproto.commands import Params


class FieldContext(msgspec.Struct):
    """What a field may depend on: the station's zone, the time, and earlier fields."""

    zone: tzinfo
    now: float | None
    """Supplies the month or year that a time leaves out. None when a frame is only explained."""
    values: Mapping[str, Any] = {}
    """The values of the fields that came before."""

    def local(self, time: datetime | None = None) -> datetime:
        """The time, by default the present, on the station's clock."""
        if time is None:
            return datetime.fromtimestamp(self.now or 0, self.zone)
        if not 1999 <= time.year <= 2100:  # a change of zone could overflow further out
            raise FieldError(f"the year {time.year} is outside 2000 to 2099")
        return time.astimezone(self.zone) if time.tzinfo else time.replace(tzinfo=self.zone)


class FieldType(Protocol):
    """How one kind of value is validated, read and written."""

    @property
    def hint(self) -> Any:
        """The annotation that validates a value and gives its JSON Schema."""

    def read(self, reader: BitReader, context: FieldContext) -> Any:
        """A value fit for JSON."""

    def write(self, writer: BitWriter, value: Any, context: FieldContext) -> None: ...


class Field(msgspec.Struct, frozen=True):
    """A named value in a layout."""

    name: str
    type: FieldType
    english: str
    chinese: str
    default: Any = ...
    """`...` where the value must be given."""

    @property
    def attribute(self) -> str:
        return {"from": "start", "to": "end"}.get(self.name, self.name)


class Fixed(msgspec.Struct, frozen=True):
    """Bits with a constant value. With no value they are spare: written as zero, and ignored when read."""

    bits: int
    value: int | None = None


class Group:
    """Fields in the order of their bits: a whole layout, or a part of one that repeats."""

    def __init__(self, *members: Field | Fixed, name: str = "Values") -> None:
        self.members = members
        self.fields = [member for member in members if isinstance(member, Field)]
        self.hint = struct_of(name, self.fields)

    def read(self, reader: BitReader, context: FieldContext) -> dict[str, Any]:
        values: dict[str, Any] = {}
        inner = FieldContext(context.zone, context.now, values)
        for member in self.members:
            if isinstance(member, Field):
                values[member.name] = member.type.read(reader, inner)
            elif member.value not in (reader.take(member.bits), None):
                raise FieldError("a fixed field has another value")
        return values

    def write(self, writer: BitWriter, value: Mapping[str, Any], context: FieldContext) -> None:
        inner = FieldContext(context.zone, context.now, value)
        for member in self.members:
            if isinstance(member, Fixed):
                writer.put(member.value or 0, member.bits)
                continue
            try:
                member.type.write(writer, value.get(member.name, member.default), inner)
            except FieldError as error:
                raise FieldError(f"`{member.name}`: {error}") from None

    def decode(self, data: bytes, context: FieldContext) -> dict[str, Any]:
        reader = BitReader(data)
        values = self.read(reader, context)
        reader.end()
        return values

    def encode(self, values: Mapping[str, Any], context: FieldContext) -> bytes:
        writer = BitWriter()
        self.write(writer, values, context)
        return writer.data()


def struct_of(name: str, fields: list[Field]) -> type[Params]:
    members = [
        (
            field.attribute,
            Annotated[field.type.hint, Meta(description=f"{field.english} / {field.chinese}")],
            NODEFAULT if field.default is ... else field.default,
        )
        for field in fields
    ]
    renamed = {field.attribute: field.name for field in fields}
    return msgspec.defstruct(name, members, bases=(Params,), rename=renamed, kw_only=True)  # type: ignore[return-value]


def plain(params: Params) -> dict[str, Any]:
    """Parameters as nested dicts and lists, with times left as they are."""
    values: dict[str, Any] = msgspec.to_builtins(params, builtin_types=(datetime,))
    return values


def with_defaults(params: Params) -> dict[str, Any]:
    """A command's parameters as a layout takes them."""
    return {field.encode_name: field.default for field in msgspec.structs.fields(params)} | plain(params)


class Number(msgspec.Struct, frozen=True):
    """A packed decimal number."""

    bcd: Bcd
    least: float | None = None

    @property
    def hint(self) -> Any:
        least = self.bcd.smallest if self.least is None else self.least
        return Annotated[float if self.bcd.decimals else int, Meta(ge=least, le=self.bcd.largest)]

    def read(self, reader: BitReader, context: FieldContext) -> float | None:
        return self.bcd.decode(reader.take(self.bcd.bits))

    def write(self, writer: BitWriter, value: float, context: FieldContext) -> None:
        packed = self.bcd.encode(value)
        if self.bcd.decode(packed) != value:
            raise FieldError(f"{value} has more than {self.bcd.decimals} decimals")
        writer.put(packed, self.bcd.bits)


class Binary(msgspec.Struct, frozen=True):
    """An unsigned integer."""

    bits: int

    @property
    def hint(self) -> Any:
        return Annotated[int, Meta(ge=0, le=(1 << self.bits) - 1)]

    def read(self, reader: BitReader, context: FieldContext) -> int:
        return reader.take(self.bits)

    def write(self, writer: BitWriter, value: int, context: FieldContext) -> None:
        writer.put(value, self.bits)


class Choice(msgspec.Struct, frozen=True):
    """One of several values, each sent as a number."""

    bits: int
    numbers: Mapping[Any, int]

    @property
    def hint(self) -> Any:
        return bool if True in self.numbers else Literal[tuple(self.numbers)]

    def read(self, reader: BitReader, context: FieldContext) -> Any:
        sent = reader.take(self.bits)
        for value, number in self.numbers.items():
            if number == sent:
                return value
        raise FieldError(f"{sent:02X} is none of the values that the standard gives")

    def write(self, writer: BitWriter, value: Any, context: FieldContext) -> None:
        if value not in self.numbers:
            raise FieldError(f"give one of {', '.join(self.numbers)}")
        writer.put(self.numbers[value], self.bits)


class Done(msgspec.Struct, frozen=True):
    """The mark by which a terminal says that it has carried a command out."""

    bits: int
    mark: int
    hint = bool

    def read(self, reader: BitReader, context: FieldContext) -> bool:
        return reader.take(self.bits) == self.mark

    def write(self, writer: BitWriter, value: bool, context: FieldContext) -> None:
        writer.put(self.mark if value else 0, self.bits)


class Selection(msgspec.Struct, frozen=True):
    """A bit for each name, given as the list of those that are set."""

    bits: int
    names: tuple[str, ...]

    @property
    def hint(self) -> Any:
        return Annotated[list[Literal[self.names]], Meta(max_length=len(self.names))]  # type: ignore[name-defined]

    def read(self, reader: BitReader, context: FieldContext) -> list[str]:
        sent = reader.take(self.bits)
        return [name for bit, name in enumerate(self.names) if sent >> bit & 1]

    def write(self, writer: BitWriter, value: list[str], context: FieldContext) -> None:
        writer.put(sum(1 << bit for bit, name in enumerate(self.names) if name in value), self.bits)


class Flags(msgspec.Struct, frozen=True):
    """Named bits, given as booleans."""

    bits: int
    places: Mapping[str, int]
    hint = dict[str, bool]

    def read(self, reader: BitReader, context: FieldContext) -> dict[str, bool]:
        sent = reader.take(self.bits)
        return {name: bool(sent >> bit & 1) for name, bit in self.places.items()}

    def write(self, writer: BitWriter, value: Mapping[str, bool] | None, context: FieldContext) -> None:
        writer.put(sum(1 << bit for name, bit in self.places.items() if value and value.get(name)), self.bits)


class Time(msgspec.Struct, frozen=True):
    """A time, sent as a packed decimal byte for each of `units`."""

    units: tuple[str, ...]
    optional: bool = False
    """None stands for the moment of sending."""

    @property
    def hint(self) -> Any:
        return datetime | None if self.optional else datetime

    def read(self, reader: BitReader, context: FieldContext) -> str:
        data = reader.take(8 * len(self.units)).to_bytes(len(self.units), "little")
        if context.now is None and "year" not in self.units:
            return describe_time(data, self.units)
        return read_time(data, self.units, context.local()).isoformat()

    def write(self, writer: BitWriter, value: datetime | None, context: FieldContext) -> None:
        data = write_time(context.local(value), self.units)
        writer.put(int.from_bytes(data, "little"), 8 * len(data))


class Repeated(msgspec.Struct, frozen=True):
    """A list that fills the rest of the data, except for its last `tail` bits."""

    item: FieldType
    most: int
    least: int = 1
    tail: int = 0

    @property
    def hint(self) -> Any:
        return Annotated[list[self.item.hint], Meta(min_length=self.least, max_length=self.most)]  # type: ignore[name-defined]

    def read(self, reader: BitReader, context: FieldContext) -> list[Any]:
        items: list[Any] = []
        while reader.left > self.tail or len(items) < self.least:
            items.append(self.item.read(reader, context))
        return items

    def write(self, writer: BitWriter, value: list[Any], context: FieldContext) -> None:
        for item in value:
            self.item.write(writer, item, context)


class Optional(msgspec.Struct, frozen=True):
    """A last field that may be left off."""

    item: FieldType

    @property
    def hint(self) -> Any:
        return self.item.hint | None

    def read(self, reader: BitReader, context: FieldContext) -> Any:
        return self.item.read(reader, context) if reader.left else None

    def write(self, writer: BitWriter, value: Any, context: FieldContext) -> None:
        if value is not None:
            self.item.write(writer, value, context)
