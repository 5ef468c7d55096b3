"""An output folder that changes only once everything is ready, and never at an input's expense."""

import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.errors import InputError
from .files import PRIVATE_FILE, PRIVATE_FOLDER, write_atomically

LAST = "run.json"


class Stage:
    def __init__(self, out: Path, folder: Path, inputs: Iterable[Path]) -> None:
        self.out, self.folder, self._inputs = out, folder, [each for each in inputs if each.exists()]
        self._stale: list[Path] = []

    def claim(self, name: str) -> None:
        """Refuse a place that is not ours to write."""
        target = self.out / name
        if self._is_input(target):
            raise InputError(f"The output {target} would overwrite an input. Choose another output folder.")
        if target.is_dir() or any(each.is_file() for each in target.parents):
            raise InputError(
                f"The output {target} has something else in its way. Choose another output folder."
            )

    def write(self, name: str, content: bytes) -> None:
        """For its owner alone: tables and reports are patient data."""
        write_atomically(self.folder / name, content, mode=PRIVATE_FILE)

    def supersede(self, name: str) -> None:
        """An earlier run's file that this run does not rewrite, and that would mislead."""
        self._stale.append(self.out / name)

    def publish(self) -> None:
        staged = sorted(self.folder.rglob("*"), key=lambda path: (path == self.folder / LAST, path))
        names = {path: str(path.relative_to(self.folder)) for path in staged}
        for path, name in names.items():
            if path.is_file():
                self.claim(name)
        for path in self._stale:
            if path.is_file() and not self._is_input(path):
                path.unlink()
        for path, name in names.items():
            if path.is_dir():
                (self.out / name).mkdir(mode=path.stat().st_mode, exist_ok=True)
            else:
                path.replace(self.out / name)

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(each) for each in self._inputs)


@contextmanager
def staged(out: Path, inputs: Iterable[Path], label: str | None = None) -> Iterator[Stage]:
    """With the same `label`, a second attempt clears away what a killed one left."""
    created = [each for each in (out, *out.parents) if not each.exists()]
    folder = out / f".staging-{label or secrets.token_hex(4)}"
    try:
        try:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(mode=PRIVATE_FOLDER, parents=True)
        except OSError as error:
            raise InputError(
                f"Cannot write in {out}: {error.strerror}. Choose another output folder."
            ) from None
        stage = Stage(out, folder, inputs)
        yield stage
        stage.publish()
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        for each in created:
            with suppress(OSError):
                each.rmdir()
