"""FastAPI routes with msgspec types for their requests and responses."""

import asyncio
import functools
import inspect
from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated, Any, Generic, TypeAlias, TypeVar
from urllib.parse import unquote

import msgspec
from fastapi import APIRouter, Depends, Request, Response

from envbridge.api.access import Audited, allow
from envbridge.config.api import Role
from envbridge.store.state.audit import Action, Change
from envbridge.tasks import paced

PREFIX = "/api/v1"
JSON = "application/json"
XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
STORE_TIMEOUT = 20.0
"""Seconds that a request may wait for the store."""
_BATCH = 50

T = TypeVar("T")
_Handler: TypeAlias = Callable[..., Awaitable[Any]]


class Page(msgspec.Struct, Generic[T]):
    """Give `next` as `cursor` for the following page. It is null on the last."""

    items: list[T]
    next: str | None = None


class Operation(msgspec.Struct, frozen=True, kw_only=True):
    """What the OpenAPI document says of a route, beyond what FastAPI sees."""

    method: str
    path: str
    accepts: Mapping[str, Any]
    returns: Mapping[str, Any]
    """Both by media type. `bytes` stands for a body that is not JSON."""
    statuses: tuple[int, ...]


def reply(document: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(document), status, headers, JSON)


async def _with_items_encoded(page: Page[Any]) -> Page[msgspec.Raw]:
    """Encodes a few items at a time: a page may hold tens of megabytes."""
    batches = (page.items[start : start + _BATCH] for start in range(0, len(page.items), _BATCH))
    parts = [msgspec.Raw(msgspec.json.encode(batch)[1:-1]) async for batch in paced(batches)]  # without the brackets
    return msgspec.structs.replace(page, items=parts)


class Routes:
    """A group of routes, and the decorator that adds one."""

    def __init__(self, tag: str) -> None:
        self.router = APIRouter(prefix=PREFIX, tags=[tag])
        self.operations: list[Operation] = []

    def __call__(
        self,
        route: str,
        role: Role = "read",
        *,
        whole_bridge: bool = False,
        accepts: Mapping[str, Any] = {},
        returns: Mapping[str, Any] | None = None,
        statuses: tuple[int, ...] = (200,),
        own_timeout: bool = False,
        audited: bool = True,
    ) -> Callable[[_Handler], _Handler]:
        """Adds `METHOD /path`. The handler returns its annotated type, or a Response that `returns` describes.

        The first line of its docstring is the summary. Without `own_timeout`, it gets STORE_TIMEOUT.
        Any method but GET goes into the audit log, unless `audited` is false.
        """
        method, path = route.split()
        audited = audited and method != "GET"

        def add(handler: _Handler) -> _Handler:
            async def respond(arguments: dict[str, Any]) -> Response:
                async with asyncio.timeout(None if own_timeout else STORE_TIMEOUT):
                    answer = await handler(**arguments)
                if answer is None:
                    return Response(status_code=204)
                if isinstance(answer, Page):
                    answer = await _with_items_encoded(answer)
                return answer if isinstance(answer, Response) else reply(answer, statuses[0])

            @functools.wraps(handler)
            async def endpoint(_request: Request, _action: Action, **arguments: Any) -> Response:
                response = functools.partial(respond, arguments)
                return await (_recorded(_request, _action, route, role, response) if audited else response())

            endpoint.__signature__ = _with_request(handler)  # type: ignore[attr-defined]
            summary, _, description = (inspect.getdoc(handler) or "").partition("\n")
            self.router.add_api_route(
                path,
                endpoint,
                methods=[method],
                response_model=None,
                operation_id=handler.__name__,
                summary=summary.removesuffix("."),
                description=f"{description}\n\nNeeds the `{role}` role.".strip(),
                dependencies=[Depends(allow(role, whole_bridge))],
            )
            returned = inspect.signature(handler).return_annotation
            answers = returns or ({JSON: returned} if returned else {})
            self.operations.append(
                Operation(
                    method=method,
                    path=PREFIX + path,
                    accepts=accepts,
                    returns=answers,
                    statuses=statuses if answers else (204,),
                )
            )
            return handler

        return add


async def _current_request(request: Request) -> Request:
    """FastAPI fills only one `Request` parameter of a function, and the handler may have its own."""
    return request


def _with_request(handler: _Handler) -> inspect.Signature:
    """The handler's parameters, and those that the audit log needs."""
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation)
        for name, annotation in (("_request", Annotated[Any, Depends(_current_request)]), ("_action", Audited))
    ]
    return inspect.Signature([*inspect.signature(handler).parameters.values(), *added])


async def _recorded(
    request: Request, action: Action, route: str, role: Role, respond: Callable[[], Awaitable[Response]]
) -> Response:
    """Responds, and adds to the audit log. If the handler notes no change, its answer stands for the new values.

    The request's body is never kept, since it may hold secrets. An answer holds none.
    """
    subject = unquote(request.scope["path"].removeprefix(PREFIX))
    station = unquote(request.path_params["id"]) if "/stations/{id}" in route else None
    async with request.app.state.context.store.audit.recording(
        request.state.caller.name,
        route,
        subject,
        station=station,
        peer=request.client.host if request.client else None,
        routine=role != "admin",
        into=action,
    ):
        response = await respond()
        if not action.batches and response.media_type == JSON:
            action.note(Change(subject, after=msgspec.Raw(response.body), station=station))
    return response
