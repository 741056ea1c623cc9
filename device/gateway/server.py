"""The routes, the key and the queue."""

import asyncio
import hmac
import logging
import os
import socket
from collections.abc import Awaitable, Callable
from http import HTTPStatus

from aiohttp import web

from ...base.errors import BadInput, InputError
from ...base.installed import FOR_METRICS, missing
from ...base.json_lines import strict_json
from ...models.answers import Boxes
from ...models.answers.kind import number_in
from ...models.inputs import Input
from ...protos.security import is_loopback, split_address
from ..device import Device, can_answer, deployment_of, metrics_of
from ..errors import DeadlineExceeded, DeviceClosed, EdgeError, EdgeUnavailable
from ..records import Result, fields_of
from .deepstack import as_stored, label_map, predictions, stated_confidence
from .refusals import RefusalLog
from .room import Room
from .uploads import Refused, UploadLimits, picture_in, read_fields

_log = logging.getLogger(__name__)

_ROUTES = (
    "Use POST /v1/infer, /v1/vision/detection or /v1/vision/custom/NAME, or GET /v1/labels, /v1/health or /metrics."
)
_BACKLOG = 256
_MOST_DEADLINE_S = 3600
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
    """Up to `places` requests wait or run at once. With a `key`, each must give it."""

    def __init__(self, device: Device, *, key: str | None, places: int, limits: UploadLimits) -> None:
        self._device = device
        self._key = None if key is None else key.encode()
        self._room = Room(places, limits.most_bytes)
        self._refusals = RefusalLog()
        self._limits = limits
        self._metrics = None if missing(FOR_METRICS) else metrics_of(device)

    def serve(self, listener: socket.socket, ready: Callable[[], None]) -> None:
        """Answer requests until SIGTERM or Ctrl-C."""
        application = web.Application(middlewares=[self._errors_as_json])
        application.router.add_post("/v1/infer", self._infer)
        application.router.add_post("/v1/vision/detection", self._detect)
        application.router.add_post("/v1/vision/custom/{name}", self._detect)  # there is one model, whatever its name
        application.router.add_get("/v1/labels", self._labels)
        application.router.add_get("/v1/health", self._health)
        application.router.add_get("/metrics", self._scrape)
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
        with self._room.memory() as hold:
            result = await self._answer(await self._fields(request, hold))
        return _json(fields_of(result))

    async def _detect(self, request: web.Request) -> web.Response:
        with self._room.memory() as hold:
            fields = await self._fields(request, hold)
            confidence = stated_confidence(fields)
            if deployment_of(self._device).kind.manifest.answer != Boxes.name:
                raise Refused(
                    HTTPStatus.BAD_REQUEST,
                    f"{self._device.model_name} gives no boxes. Use /v1/infer, or start the edge with --boxes.",
                )
            result = await self._answer(fields)
            detections = as_stored(result.detections or (), fields["image"])
        found = predictions(detections, confidence)
        return _json({"success": True, "predictions": found} | ({"provisional": True} if result.provisional else {}))

    async def _labels(self, request: web.Request) -> web.Response:
        self._check_key(request, b"")
        if not (labels := self._device.labels):
            raise Refused(HTTPStatus.NOT_FOUND, f"{self._device.model_name} has no names. Give the edge --labels.")
        return web.Response(text=label_map(labels), headers={"X-Content-Type-Options": "nosniff"})

    async def _health(self, request: web.Request) -> web.Response:
        if not can_answer(self._device):
            raise Refused(HTTPStatus.SERVICE_UNAVAILABLE, "The edge is away, and this device cannot answer alone.")
        self._room.check()
        return _json({"success": True})

    async def _scrape(self, request: web.Request) -> web.Response:
        self._check_key(request, b"")
        if self._metrics is None:
            raise Refused(HTTPStatus.NOT_IMPLEMENTED, "Metrics need a library: pip install prometheus-client")
        from prometheus_client.exposition import choose_encoder

        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self._metrics.registry), headers={"Content-Type": content_type})

    async def _fields(self, request: web.Request, hold: Callable[[int], None]) -> dict[str, bytes]:
        fields = await read_fields(request, self._limits, hold)
        self._check_key(request, fields.get("api_key", b""))
        return {"deadline_s": request.query.get("deadline_s", "").encode(errors="replace")} | fields

    def _check_key(self, request: web.Request, field: bytes) -> None:
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ").encode(errors="replace")
        if self._key is None or any(hmac.compare_digest(one, self._key) for one in (field, bearer)):
            return
        raise Refused(
            HTTPStatus.UNAUTHORIZED,
            f"The key is {'wrong' if field or bearer else 'missing'}. Give it as the field api_key, which is also "
            "Frigate's option for it, or as Authorization: Bearer KEY.",
        )

    async def _answer(self, fields: dict[str, bytes]) -> Result:
        given = Input("image", file=picture_in(fields, self._limits))
        try:
            with self._room.place():
                return await asyncio.wrap_future(self._device.submit(given, deadline_s=_deadline_s(fields)))
        except DeadlineExceeded as error:
            raise Refused(HTTPStatus.GATEWAY_TIMEOUT, str(error)) from None
        except BadInput as error:
            raise Refused(HTTPStatus.BAD_REQUEST, str(error)) from None
        except (EdgeUnavailable, DeviceClosed) as error:
            raise Refused(HTTPStatus.SERVICE_UNAVAILABLE, str(error)) from None
        except EdgeError as error:
            raise Refused(HTTPStatus.BAD_GATEWAY, str(error)) from None

    @web.middleware
    async def _errors_as_json(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Frigate reads every reply as JSON, whatever its status."""
        try:
            return await handler(request)
        except Refused as refusal:
            status, message = refusal.status, str(refusal)
        except web.HTTPException as error:
            status, message = HTTPStatus(error.status), _ROUTES
        except Exception:
            _log.exception("A request failed")
            status, message = HTTPStatus.INTERNAL_SERVER_ERROR, "The gateway failed on this request. See its log."
        self._refusals.note(status, request.remote or "nowhere", request.path, message)
        if self._metrics:
            self._metrics.refused(status.value)
        return _json({"success": False, "error": message}, status)


def _deadline_s(fields: dict[str, bytes]) -> float | None:
    if not (text := fields.get("deadline_s", b"").decode(errors="replace").strip()):
        return None
    if not 1e-6 <= (deadline_s := number_in(text)) <= _MOST_DEADLINE_S:
        raise Refused(HTTPStatus.BAD_REQUEST, f"deadline_s is {text!r:.20}. Give seconds, above 0 and up to an hour.")
    return deadline_s


def _json(value: object, status: HTTPStatus = HTTPStatus.OK) -> web.Response:
    return web.json_response(value, status=status, dumps=strict_json)
