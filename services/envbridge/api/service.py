"""What a process with the api service adds to the health checks."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from envbridge.api.openapi import document
from envbridge.api.routes import (
    alarms,
    audit,
    backfill,
    catalog,
    codes,
    commands,
    delivery,
    destinations,
    dtu_packets,
    emissions,
    feed,
    frames,
    jobs,
    limits,
    overview,
    pending,
    records,
    reload,
    station_import,
    stations,
    store,
    tags,
    validity,
    windows,
)
from envbridge.api.routing import reply
from envbridge.app.context import Context
from envbridge.processors import backfill as backfill_job
from envbridge.processors.jobs import JobRunner
from envbridge.processors.revocation import CommandRevocation
from envbridge.store.state.presence import PRESENCE
from envbridge.tasks import background, repeat

CONSOLE = Path(__file__).with_name("console")
SWAGGER = Path(__file__).with_name("swagger")

_ROUTES = [
    part.routes
    for part in (
        overview,
        store,
        reload,
        stations,
        station_import,
        tags,
        records,
        alarms,
        limits,
        commands,
        jobs,
        catalog,
        codes,
        destinations,
        frames,
        dtu_packets,
        delivery,
        backfill,
        validity,
        windows,
        emissions,
        audit,
        feed,
        pending,
    )
]


@asynccontextmanager
async def running(app: FastAPI, context: Context) -> AsyncIterator[None]:
    for routes in _ROUTES:
        app.include_router(routes.router)
    _add_pages(app)
    index = app.state.index
    record_rate = app.state.record_rate = overview.RecordRate(context.store)
    with context.store.signals.listening(PRESENCE, index.presence_changed):
        async with background(
            repeat(record_rate.sample, overview.SAMPLE_SECONDS),
            repeat(backfill_job.Backfill(context, index).round, backfill_job.ROUND),
            JobRunner(context, partial(jobs.plan_backfill, context)).run(),
            CommandRevocation(context).run(),
        ):
            yield


def _add_pages(app: FastAPI) -> None:
    """The console and the API reference. They hold no data, and need no token."""
    described = cache(lambda: document(app, [each for routes in _ROUTES for each in routes.operations]))

    @app.get("/openapi.json", include_in_schema=False)
    def openapi() -> Response:
        return reply(described())

    @app.get("/docs", include_in_schema=False)
    async def docs() -> Response:
        return FileResponse(SWAGGER / "index.html")

    @app.get("/", include_in_schema=False)
    async def console() -> Response:
        return FileResponse(CONSOLE / "index.html")

    app.mount("/docs/swagger-ui", StaticFiles(directory=str(files("fastapi_offline") / "static")))
    app.mount("/docs", StaticFiles(directory=SWAGGER))
    app.mount("/console", StaticFiles(directory=CONSOLE))
