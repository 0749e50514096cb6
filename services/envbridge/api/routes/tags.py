"""The tags that are in use."""

from collections import Counter
from typing import Annotated

import msgspec
from msgspec import Meta

from envbridge.api.access import AppContext, CurrentUser
from envbridge.api.inputs import Cursor, Limit
from envbridge.api.paging import page_of
from envbridge.api.routing import Page, Routes
from envbridge.tasks import paced

routes = Routes("Stations")


class TagView(msgspec.Struct):
    """A group of stations."""

    name: str
    stations: Annotated[int, Meta(description="How many have it, of those that the token sees")]


@routes("GET /tags")
async def list_tags(
    context: AppContext, caller: CurrentUser, limit: Limit = 100, cursor: Cursor = None
) -> Page[TagView]:
    """List the tags that stations have, in order of name."""
    counts = Counter[str]()
    async for station in paced(list(context.registry.stations.values())):
        if station.tags and caller.sees(station.id):
            counts.update(set(station.tags))
    return page_of([TagView(name, counts[name]) for name in sorted(counts)], limit, cursor)
