"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PRIVATE_FILE = 0o600
PRIVATE_FOLDER = 0o700


@contextmanager
def draft(path: Path, content: bytes, *, mode: int = 0o666, durable: bool = True) -> Iterator[Path]:
    """A hidden file beside `path` that holds `content`, for the caller to move into place."""
    path.parent.mkdir(parents=True, exist_ok=True)
    hidden = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        try:
            with open(hidden, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
        except OSError as error:  # It names the hidden file, or none.
            raise OSError(error.errno, error.strerror, str(path)) from None
        yield hidden
    finally:
        hidden.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes, *, mode: int = 0o666, durable: bool = True) -> None:
    """Replace `path`. With `durable`, the new content survives a power cut once this returns."""
    with draft(path, content, mode=mode, durable=durable) as hidden:
        hidden.replace(path)
    if durable and os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
