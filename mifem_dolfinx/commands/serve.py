"""`mifem serve`: a `Forward` as the UM-Bridge model "forward".

The handlers of the protocol are those of the package `umbridge`. Its own server listens on all
interfaces and trusts every request, so they run here behind a check, on a socket of our choice.
One thread speaks HTTP. The main thread solves, and takes all points that wait as one batch.
"""

import asyncio
import socket
import sys
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from ipaddress import ip_address
from queue import Empty, SimpleQueue
from threading import Lock, Thread
from typing import Any, NoReturn

import umbridge
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from mifem_dolfinx.commands.forward import Forward
from mifem_dolfinx.errors import InputError, SampleError, quoted
from mifem_dolfinx.solve.batched.lanes import LANES

NAME = "forward"
# A request may have so many bytes, and so many more for each coordinate. A double needs up to 24.
_BODY_BYTES, _BYTES_PER_COORDINATE = 1 << 20, 64
_MOST_WAITING = 8 * LANES  # points, each of which holds a thread. Further requests queue for those.
_POLL_SECONDS = 0.2  # A signal that another thread has caught does not end the main thread's wait.
_CLOSING_SECONDS = 1.0  # for the last answers to get out


class _Model(umbridge.Model):
    """A model with one input vector and one output vector, whose calls wait for `solve`."""

    def __init__(self, function: Forward) -> None:
        super().__init__(NAME)
        self.function = function
        self._waiting: SimpleQueue[tuple[list[float], Future[list[float]]]] = SimpleQueue()
        self._unanswered: set[Future[list[float]]] = set()
        self._lock, self._stopped = Lock(), False

    def get_input_sizes(self, config: object) -> list[int]:
        return [self.function.dimension]

    def get_output_sizes(self, config: object) -> list[int]:
        return [len(self.function.quantities)]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: object) -> list[list[float]]:
        answer: Future[list[float]] = Future()
        with self._lock:
            if self._stopped:
                raise web.HTTPServiceUnavailable
            self._unanswered.add(answer)
        try:
            self._waiting.put((parameters[0], answer))
            return [answer.result()]
        finally:
            with self._lock:
                self._unanswered.remove(answer)

    def solve(self) -> None:
        """Answers all calls that wait, after a short wait for the first."""
        batch = []
        with suppress(Empty):
            batch.append(self._waiting.get(timeout=_POLL_SECONDS))
            while True:
                batch.append(self._waiting.get_nowait())
        while batch:
            try:
                values = self.function([point for point, _ in batch]).tolist()
            except SampleError as error:  # The others are solved again without it.
                batch.pop(min(error.row, len(batch) - 1))[1].set_exception(error)
            except Exception as error:
                batch.pop(0)[1].set_exception(error)
            else:
                while batch:
                    batch.pop()[1].set_result(values.pop())

    def stop(self) -> None:
        """Fails the calls that wait, and all later ones."""
        with self._lock:
            self._stopped = True
            for answer in self._unanswered:
                if not answer.done():
                    answer.set_exception(web.HTTPServiceUnavailable())


def serve(function: Forward, listener: socket.socket) -> NoReturn:
    """Answers requests until an exception, such as that of a signal, ends it."""
    model, (host, port, *_) = _Model(function), listener.getsockname()
    with _running(_application(model), listener):
        try:
            if not ip_address(host).is_loopback:
                _say(
                    "warning: there is no password, so anyone who reaches this address can call it"
                )
            url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
            _say(f'listening on {url} with the model "{NAME}": {function}')
            while True:
                model.solve()
        finally:
            model.stop()


def _say(text: str) -> None:
    print(f"mifem: {text}", file=sys.stderr, flush=True)


@contextmanager
def _running(application: web.Application, listener: socket.socket) -> Iterator[None]:
    """Runs an application in another thread during the block."""
    loop = asyncio.new_event_loop()
    runner = web.AppRunner(
        application, access_log=None, auto_decompress=False, shutdown_timeout=_CLOSING_SECONDS
    )
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.SockSite(runner, listener).start())
    thread = Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def _application(model: _Model) -> web.Application:
    """Returns the handlers of `umbridge` behind a check, with every failure as a protocol error."""
    function = model.function
    most_bytes = _BODY_BYTES + _BYTES_PER_COORDINATE * function.dimension

    @web.middleware
    async def checked(request: web.Request, handler: Handler) -> web.StreamResponse:
        if unknown := request.match_info.http_exception:
            message = (
                f"there is no {request.method} {quoted(request.path)}. Points go to /Evaluate."
            )
            return _error("UnsupportedFeature", message, unknown.status)
        try:
            if request.method == "POST":
                _check_request(await _parsed(request, most_bytes), request.path, function)
        except InputError as error:
            return _error("InvalidInput", str(error), 400)
        try:
            return await handler(request)
        except SampleError as error:
            return _error("InvalidOutput", f"this point cannot be solved: {error.cause}.", 500)
        except web.HTTPServiceUnavailable as error:
            return _error("InvalidOutput", "the server is stopping.", error.status)
        except Exception as error:
            return _error("InvalidOutput", f"{type(error).__name__}: {error}", 500)

    application = web.Application(middlewares=[checked], client_max_size=most_bytes)
    for route in _application_of_umbridge(model).router.routes():
        assert route.resource is not None
        # These would open any shared memory that a request names. Without them a client uses HTTP.
        if not (path := route.resource.canonical).endswith("ShMem"):
            application.router.add_route(route.method, path, route.handler)
    return application


def _application_of_umbridge(model: _Model) -> web.Application:
    """Returns the application that `serve_models` builds, which then does not get to run it.

    That function takes no address, and ends with a call of `web.run_app`, which is diverted here.
    """
    if "run_app" not in umbridge.serve_models.__code__.co_names:
        raise InputError(
            "this version of umbridge cannot be held to one address. In a clone, "
            "pip install '.[serve]' gets one that can."
        )
    built: list[web.Application] = []
    run_app, web.run_app = web.run_app, lambda app, **_: built.append(app)
    try:
        umbridge.serve_models([model], max_workers=_MOST_WAITING)
    finally:
        web.run_app = run_app
    return built[0]


async def _parsed(request: web.Request, most_bytes: int) -> Any:
    """Returns the JSON of a request, or raises `InputError`."""
    try:
        return await request.json()
    except web.HTTPRequestEntityTooLarge:
        raise InputError(f"the request has over {most_bytes:,} bytes. Send one point.") from None
    except (ValueError, LookupError, RecursionError) as error:
        raise InputError(f"the request is not JSON: {str(error)[:200]}.") from None
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise InputError("the request is not complete.") from None


def _check_request(body: Any, path: str, function: Forward) -> None:
    """Raises `InputError` for all that the handlers of `umbridge` take for granted."""
    if not isinstance(body, dict) or not isinstance(body.get("name"), str):
        raise InputError(f'the request must be a JSON object with "name": "{NAME}".')
    if body["name"] != NAME:
        return  # The handler answers with ModelNotFound.
    config = {} if body.get("config") is None else body["config"]
    if not isinstance(config, dict):
        raise InputError(f"config: it must be a JSON object, not {quoted(config)}.")
    # Multilevel clients choose a level this way, and must not get the same one for all.
    if config.get("level", function.level) != function.level:
        raise InputError(
            f"config.level: this server has only level {function.level}. Start one for each level."
        )
    if path != "/Evaluate":
        return
    vectors, size = body.get("input"), function.dimension
    if not (isinstance(vectors, list) and len(vectors) == 1 and isinstance(vectors[0], list)):
        raise InputError(f"input: it must be a list that holds one list of {size} numbers.")
    if len(vectors[0]) != size:
        raise InputError(f"input: the point must have {size} numbers, not {len(vectors[0])}.")
    for column, number in enumerate(vectors[0]):
        if type(number) not in (int, float) or not 0 <= number <= 1:
            raise InputError(
                f"input: coordinate {column} ({function.coordinates[column]}) must be a number in "
                f"[0, 1], not {quoted(number)}."
            )


def _error(kind: str, message: str, status: int) -> web.Response:
    return web.json_response({"error": {"type": kind, "message": message}}, status=status)
