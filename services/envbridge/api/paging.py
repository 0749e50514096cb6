"""Cuts a list into pages."""

from collections.abc import AsyncIterable
from typing import TypeVar

from envbridge.api.inputs import Position, decode_cursor, encode_cursor
from envbridge.api.routing import Page

T = TypeVar("T")


def page_of(entries: list[T], limit: int, cursor: str | None) -> Page[T]:
    start = decode_cursor(cursor, tuple[Position])[0] if cursor else 0
    end = start + limit
    return Page(entries[start:end], encode_cursor([end]) if end < len(entries) else None)


async def search(candidates: AsyncIterable[tuple[object, T | None]], limit: int, most: int | None = None) -> Page[T]:
    """Each candidate is the place to go on from after it, and its item, or None if it is not wanted.

    It looks at no more than `most` of them. So a page may be short, and still have a `next`.
    """
    found: list[T] = []
    searched, last = 0, None
    async for place, item in candidates:
        if searched == most or (item is not None and len(found) == limit):
            return Page(found, encode_cursor(last))
        if item is not None:
            found.append(item)
        searched, last = searched + 1, place
    return Page(found)
