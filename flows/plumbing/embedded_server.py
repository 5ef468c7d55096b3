"""A Prefect server on loopback. It prints its port once it is up, and stops when its input closes,
so that it cannot outlive the process that started it."""

import socket
import sys
import threading
import time

import uvicorn
from prefect.server.api.server import create_app


def serve(port: int) -> None:
    listener = socket.create_server(("127.0.0.1", port))
    config = uvicorn.Config(create_app(), log_level="warning", timeout_graceful_shutdown=5)
    server = uvicorn.Server(config)

    def watch() -> None:
        while not server.started:
            time.sleep(0.02)
        try:
            print(listener.getsockname()[1], flush=True)
            sys.stdin.read()
        finally:
            server.should_exit = True

    threading.Thread(target=watch, daemon=True).start()
    server.run([listener])


if __name__ == "__main__":
    serve(int(sys.argv[1]))
