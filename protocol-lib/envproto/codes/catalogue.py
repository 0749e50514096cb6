"""Codes and flags in one shape for every protocol, as a catalogue lists them."""

from collections.abc import Iterator
from typing import Annotated

import msgspec
from msgspec import Meta

from envproto.codes.codebook import Codebook


class CodeEntry(msgspec.Struct):
    """A code with its names and unit."""

    protocol: str
    code: str
    name: str
    english: str
    chinese: str
    unit: str | None
    cou_unit: str | None = None
    legacy: Annotated[str | None, Meta(description="The HJ/T 212-2005 or Shanxi code")] = None
    dialect: str | None = None
    decimals: Annotated[int | None, Meta(description="Those of HJ 212-2017 App. B, in `unit`")] = None
    hj212: Annotated[
        str | None, Meta(description="For an SZY206 word or a user's code, the HJ 212 code of the same thing")
    ] = None
    own: Annotated[bool, Meta(description="It is from the `codes_file`, or the station's `codes`")] = False
    st: Annotated[str | None, Meta(description="For a user's code, the only ST under which it holds")] = None


class FlagEntry(msgspec.Struct, kw_only=True):
    """The `Flag` of an HJ 212 reading, or a key of a record's `flags`."""

    protocol: str
    dialect: str | None = None
    flag: str
    english: str
    chinese: str
    alarm: Annotated[bool | None, Meta(description="For a key of `flags`: an alarm bit, and not one of status")] = None


def own_entries(codebook: Codebook, code: str, st: str | None, only_st: str | None) -> Iterator[CodeEntry]:
    """The entry for a code that the user has given a meaning, if it has one under `st`."""
    row, labels, defined = codebook.meaning(code, st, None)
    if row:
        yield CodeEntry(
            protocol="hj212",
            code=code,
            name=row.name,
            english=row.english,
            chinese=row.chinese,
            unit=(defined and defined.unit) or labels.get("unit"),
            cou_unit=(defined and defined.cou_unit) or (None if defined and defined.unit else labels.get("cou_unit")),
            hj212=labels.get("code"),
            own=True,
            st=only_st,
        )


def bit_entry(protocol: str, name: str, english: str, chinese: str) -> FlagEntry:
    """The entry for a key of a record's `flags`, whose name says whether it is an alarm."""
    return FlagEntry(protocol=protocol, flag=name, english=english, chinese=chinese, alarm=name.endswith("_alarm"))
