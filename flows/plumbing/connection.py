"""Finding a Prefect server: the configured one, the one behind `cipherfill ui`, or an embedded one."""

import asyncio
import os
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from filelock import FileLock, Timeout

from ...core.errors import InputError
from ...crypto.errors import ProtocolError
from ...storage.files import write_atomically

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}
# An embedded server only keeps history. It must not start the work of deployments in the same database.
_RECORD_ONLY = {
    f"PREFECT_SERVER_SERVICES_{service}_ENABLED": "false"
    for service in (
        "SCHEDULER",
        "LATE_RUNS",
        "FOREMAN",
        "TRIGGERS",
        "CANCELLATION_CLEANUP",
        "PAUSE_EXPIRATIONS",
    )
} | {
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "200",
}
FLUSH_SECONDS = 30
WEBSOCKET_SECONDS = 20
NO_WEBSOCKET = "Prefect's WebSocket does not answer, so no task run will show. Let the proxy pass WebSockets."
# Other addresses open the older UI, which Prefect is withdrawing.
UI_PATH = "/v2"


class ServerFails(ProtocolError):
    pass


@contextmanager
def prefect_api() -> Iterator[str]:
    """Point Prefect at a server for the length of the block, and give its address."""
    os.environ.update(NO_TELEMETRY)
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with ExitStack() as stack:
        url = PREFECT_API_URL.value() or _running_ui() or stack.enter_context(_embedded(0, ui=False))
        if (host := urlsplit(url).hostname) in ("127.0.0.1", "localhost") and url.startswith("http:"):
            _bypass_proxy(host)
        stack.enter_context(temporary_settings({PREFECT_API_URL: url}))
        stack.enter_context(_explaining(url))
        stack.callback(flush)
        yield url


def configured_api() -> AbstractContextManager[str]:
    """For what an embedded server cannot do."""
    os.environ.update(NO_TELEMETRY)
    from prefect.settings import PREFECT_API_URL

    if not PREFECT_API_URL.value():
        raise InputError("This needs the consortium's Prefect server. Set PREFECT_API_URL.")
    return prefect_api()


def check_server() -> str:
    """Raises unless a run would be recorded whole."""
    os.environ.update(NO_TELEMETRY)
    from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    if not PREFECT_API_URL.value():
        return "PREFECT_API_URL is not set, so this party reports to no server."
    with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}), prefect_api() as url:
        if not takes_events():
            raise ServerFails(NO_WEBSOCKET)
    return f"{url} takes this party's requests and events."


def takes_events() -> bool:
    from prefect.events.clients import get_events_client

    async def connect() -> None:
        async with asyncio.timeout(WEBSOCKET_SECONDS), get_events_client(reconnection_attempts=0):
            pass

    try:
        asyncio.run(connect())
    except Exception:  # Proxies refuse in many ways.
        return False
    return True


@contextmanager
def prefect_ui(port: int) -> Iterator[str]:
    """Serve the embedded history, and let runs reuse this server meanwhile."""
    os.environ.update(NO_TELEMETRY)
    if running := _running_ui():
        raise InputError(f"The UI is already running. Open {running.removesuffix('/api')}.")
    with _embedded(port, ui=True) as url:
        write_atomically(_home() / "cipherfill-ui.url", url.encode())
        with FileLock(_home() / "cipherfill-ui.lock"):
            yield url.removesuffix("/api") + UI_PATH


def flush() -> None:
    """Send what Prefect's client still holds in its queues."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=FLUSH_SECONDS)
    APILogWorker.drain_all(timeout=FLUSH_SECONDS)


def _bypass_proxy(host: str) -> None:
    """A hospital's web proxy cannot reach this machine's loopback."""
    exempt = urllib.request.getproxies().get("no", "").split(",")
    if not {"*", host} & set(exempt):
        os.environ["no_proxy"] = ",".join(filter(None, [*exempt, host]))


def _home() -> Path:
    from prefect.settings import PREFECT_HOME

    home = Path(PREFECT_HOME.value())
    home.mkdir(parents=True, exist_ok=True)
    return home


def _running_ui() -> str | None:
    try:
        with FileLock(_home() / "cipherfill-ui.lock", timeout=0.2):
            return None
    except Timeout:
        return (_home() / "cipherfill-ui.url").read_text()


@contextmanager
def _explaining(url: str) -> Iterator[None]:
    import httpx
    from prefect.client.orchestration import get_client

    try:
        with get_client(sync_client=True) as client:
            client.api_version()
        yield
    except httpx.HTTPError as error:
        cause, remedy = "no answer", "Check that it runs, and PREFECT_API_URL and HTTPS_PROXY"
        if isinstance(error, httpx.HTTPStatusError):
            cause, remedy = error.response.reason_phrase, "Check PREFECT_API_URL and PREFECT_API_AUTH_STRING"
        elif "CERTIFICATE_VERIFY_FAILED" in str(error):
            cause = "its certificate is not trusted"
            remedy = "Set PREFECT_API_SSL_CERT_FILE to a file with the certificate of its authority"
        raise ServerFails(
            f"The Prefect server at {url} fails: {cause}. {remedy}; or use --no-prefect."
        ) from None


@contextmanager
def _embedded(port: int, *, ui: bool) -> Iterator[str]:
    settings: Mapping[str, str] = {
        "PREFECT_HOME": str(_home()),
        "PREFECT_SERVER_UI_ENABLED": str(ui),
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(_home() / "cipherfill-ui"),
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": "http://127.0.0.1",
    }
    with tempfile.TemporaryFile("w+") as log, ExitStack() as stack:
        # One start at a time: each may migrate the database.
        with FileLock(_home() / "cipherfill-start.lock"):
            process = stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-P", "-m", f"{__package__}.embedded_server", str(port)],
                    env={**os.environ, **_RECORD_ONLY, **settings},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    text=True,
                    start_new_session=True,  # Ctrl-C must leave it up to record the interruption.
                )
            )
            bound = next((line.strip() for line in process.stdout or () if line.strip().isdigit()), None)
        if bound is None:
            log.seek(0)
            cause = log.read().strip().rpartition("\n")[2]
            raise ProtocolError(f"Prefect's server did not start: {cause}")
        try:
            yield f"http://127.0.0.1:{bound}/api"
        finally:
            try:
                process.communicate(timeout=30)
            except subprocess.TimeoutExpired:
                process.kill()
