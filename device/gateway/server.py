"""The routes, the key and the queue."""

import asyncio
import hmac
import logging
import os
import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus

from aiohttp import web

from ...base.errors import BadInput, InputError
from ...base.json_lines import strict_json
from ...models.answers import Boxes
from ...models.inputs import Input
from ...protos.security import is_loopback, split_address
from ..device import Device, can_answer, deployment_of
from ..errors import DeviceClosed, EdgeError, EdgeUnavailable
from ..records import Result, fields_of
from .deepstack import predictions, stated_confidence
from .uploads import Refused, UploadLimits, picture_in, read_fields

_log = logging.getLogger(__name__)

_BACKLOG = 256
_STOPPING_S = 5.0  # for the requests in progress

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def bound_socket(listen: str, may_be_public: bool) -> socket.socket:
    """The gateway's socket. It is bound before the device starts, so that a wrong address costs no download."""
    host, port = split_address(listen)
    if not (may_be_public or is_loopback(host)):
        raise InputError(
            f"--listen {listen} would serve anyone on the network. Give --api-key-file, or pass --insecure on a "
            "network that you trust."
        )
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "Unknown host"
        raise InputError(f"Cannot listen on {listen}: {cause}. Choose another address with --listen.") from None


class Gateway:
    """Up to `places` requests are read, wait or run at once. With a `key`, each must give it."""

    def __init__(self, device: Device, *, key: str | None, places: int, limits: UploadLimits) -> None:
        self._device = device
        self._key = None if key is None else key.encode()
        self._places = places
        self._taken = 0
        self._limits = limits

    def serve(self, listener: socket.socket, ready: Callable[[], None]) -> None:
        """Answer requests until SIGTERM or Ctrl-C."""
        application = web.Application(middlewares=[_errors_as_json])
        application.router.add_post("/v1/infer", self._infer)
        application.router.add_post("/v1/vision/detection", self._detect)
        application.router.add_get("/v1/health", self._health)
        web.run_app(
            application,
            sock=listener,
            backlog=_BACKLOG,
            print=lambda *_: ready(),
            access_log=None,
            shutdown_timeout=_STOPPING_S,
            handler_cancellation=True,  # a client that has given up leaves the queue
        )

    async def _infer(self, request: web.Request) -> web.Response:
        with self._place():
            result = await self._answer(await self._fields(request))
        return _json(fields_of(result))

    async def _detect(self, request: web.Request) -> web.Response:
        with self._place():
            fields = await self._fields(request)
            confidence = stated_confidence(fields)
            if deployment_of(self._device).kind.manifest.answer != Boxes.name:
                raise Refused(
                    HTTPStatus.BAD_REQUEST,
                    f"{self._device.model_name} gives no boxes. Use /v1/infer, or start the edge with --boxes.",
                )
            result = await self._answer(fields)
        return _json({"success": True, "predictions": predictions(result.detections or (), confidence)})

    async def _health(self, request: web.Request) -> web.Response:
        if not can_answer(self._device):
            raise Refused(HTTPStatus.SERVICE_UNAVAILABLE, "The edge is away, and this device cannot answer alone.")
        return _json({"success": True})

    @contextmanager
    def _place(self) -> Iterator[None]:
        """It is taken before the body is read, which bounds the memory."""
        if self._taken >= self._places:
            raise Refused(HTTPStatus.SERVICE_UNAVAILABLE, "The queue is full. Try again shortly, or raise --max-queue.")
        self._taken += 1
        try:
            yield
        finally:
            self._taken -= 1

    async def _fields(self, request: web.Request) -> dict[str, bytes]:
        fields = await read_fields(request, self._limits)
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ").encode(errors="replace")
        offered = (fields.get("api_key", b""), bearer)
        if self._key is not None and not any(hmac.compare_digest(one, self._key) for one in offered):
            raise Refused(
                HTTPStatus.UNAUTHORIZED,
                "The key is missing or wrong. Give it as the field api_key, or as Authorization: Bearer KEY.",
            )
        return fields

    async def _answer(self, fields: dict[str, bytes]) -> Result:
        given = Input("image", file=picture_in(fields, self._limits))
        try:
            return await asyncio.wrap_future(self._device.submit(given))
        except BadInput as error:
            raise Refused(HTTPStatus.BAD_REQUEST, str(error)) from None
        except (EdgeUnavailable, DeviceClosed) as error:
            raise Refused(HTTPStatus.SERVICE_UNAVAILABLE, str(error)) from None
        except EdgeError as error:
            raise Refused(HTTPStatus.BAD_GATEWAY, str(error)) from None


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Frigate reads every reply as JSON, whatever its status."""
    try:
        return await handler(request)
    except Refused as refusal:
        status, message = refusal.status, str(refusal)
    except web.HTTPException as error:
        status, message = HTTPStatus(error.status), "Use POST /v1/infer, POST /v1/vision/detection or GET /v1/health."
    except Exception:
        _log.exception("A request failed")
        status, message = HTTPStatus.INTERNAL_SERVER_ERROR, "The gateway failed on this request. See its log."
    return _json({"success": False, "error": message}, status)


def _json(value: object, status: HTTPStatus = HTTPStatus.OK) -> web.Response:
    return web.json_response(value, status=status, dumps=strict_json)
