"""The exchange: a folder of write-once messages for each run. Nothing read from it is trusted."""

import os
import stat
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from http import HTTPStatus
from pathlib import Path
from typing import Protocol, TypeVar, cast

from ..core.errors import InputError
from ..crypto.errors import BadMessage, ProtocolError
from ..crypto.messages import MAX_MESSAGE_BYTES, is_run
from .files import draft, write_atomically
from .mounts import slow_lookups
from .remedies import diagnose

T = TypeVar("T")

RETRY_PAUSES = (0.1, 0.5, 1, 2, 4, 8, 15, 30, 60)


class Unreachable(ProtocolError):
    """The store fails. The run is not over: it resumes when the party starts again."""


class Store(Protocol):
    """Raises FileNotFoundError and FileExistsError as a file system does."""

    def read(self, path: str) -> bytes:
        """At most one byte more than a message may have."""

    def create(self, path: str, content: bytes) -> None: ...

    def replace(self, path: str, content: bytes) -> None: ...

    def names(self, folder: str) -> list[str]: ...


class Folder:
    def __init__(self, root: Path, *, durable: bool = True) -> None:
        self.root, self._durable = root, durable

    def read(self, path: str) -> bytes:
        status = self._at(path).lstat()
        # A pipe or a device would block. Anything but a file reads as a malformed message.
        if not stat.S_ISREG(status.st_mode):
            return b""
        with (self.root / path).open("rb") as file:
            return file.read(min(status.st_size, MAX_MESSAGE_BYTES + 1))

    def create(self, path: str, content: bytes) -> None:
        target = self._at(path)
        with draft(target, content, durable=self._durable) as hidden:
            try:
                os.link(hidden, target)
            except OSError:
                # Some network shares have no links. A name has one honest writer, so this is no race.
                if os.path.lexists(target):
                    raise FileExistsError(path) from None
                hidden.rename(target)

    def replace(self, path: str, content: bytes) -> None:
        write_atomically(self._at(path), content)

    def names(self, folder: str) -> list[str]:
        return [each.name for each in self._at(folder).iterdir()]

    def written(self, path: str) -> datetime:
        """By the clock of the machine that has the disk."""
        return datetime.fromtimestamp(self._at(path).stat().st_mtime, UTC)

    def _at(self, path: str) -> Path:
        """A share that has gone must not be taken for empty, or made anew on the local disk."""
        if not self.root.is_dir():
            raise ConnectionError(f"{self.root} is gone")
        return self.root / path


class Bucket:
    def __init__(self, url: str) -> None:
        import fsspec

        try:
            self._fs, root = fsspec.url_to_fs(url, use_listings_cache=False, skip_instance_cache=True)
        except ImportError:
            raise InputError("An S3 exchange needs s3fs. Install cipherfill with its [s3] extra.") from None
        self._root = root.rstrip("/")

    def read(self, path: str) -> bytes:
        try:
            return bytes(self._fs.cat_file(f"{self._root}/{path}", start=0, end=MAX_MESSAGE_BYTES + 1))
        except OSError as error:
            if "InvalidRange" in str(error.__cause__):  # S3 says this of an empty object.
                return b""
            raise

    def create(self, path: str, content: bytes) -> None:
        try:
            self._put(path, content, mode="create")
        except Exception as error:
            # s3fs knows only Amazon's wording of this answer, and MinIO has another.
            response = getattr(error.__cause__ or error, "response", None) or {}
            if response.get("ResponseMetadata", {}).get("HTTPStatusCode") == HTTPStatus.PRECONDITION_FAILED:
                raise FileExistsError(path) from None
            raise

    def check(self) -> None:
        """Listing cannot tell a bucket that is missing from a folder that is empty."""
        bucket, _, prefix = self._root.partition("/")
        try:
            self._fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix and f"{prefix}/", MaxKeys=1)
        except FileNotFoundError:
            raise InputError(
                f"The bucket {bucket} does not exist. Create it, or correct the address."
            ) from None

    def replace(self, path: str, content: bytes) -> None:
        self._put(path, content)

    def names(self, folder: str) -> list[str]:
        return [each.rpartition("/")[2] for each in self._fs.ls(f"{self._root}/{folder}", detail=False)]

    def written(self, path: str) -> datetime:
        """By the store's clock."""
        bucket, _, key = f"{self._root}/{path}".partition("/")
        listing = self._fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
        return cast(datetime, listing["Contents"][0]["LastModified"])

    def _put(self, path: str, content: bytes, **options: str) -> None:
        # In one request: the parts of a longer upload could not be conditional, as a policy may require.
        self._fs.pipe_file(f"{self._root}/{path}", content, chunksize=MAX_MESSAGE_BYTES, **options)


class Memory:
    """For a run in one process that keeps no archive."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def read(self, path: str) -> bytes:
        if path not in self.files:
            raise FileNotFoundError(path)
        return self.files[path]

    def create(self, path: str, content: bytes) -> None:
        if path in self.files:
            raise FileExistsError(path)
        self.files[path] = content

    def replace(self, path: str, content: bytes) -> None:
        self.files[path] = content

    def names(self, folder: str) -> list[str]:
        prefix = f"{folder}/" if folder else ""
        return list(
            {path.removeprefix(prefix).split("/")[0] for path in self.files if path.startswith(prefix)}
        )


class Exchange:
    def __init__(self, store: Store, pauses: Sequence[float] = RETRY_PAUSES) -> None:
        self.store, self._pauses = store, pauses

    @classmethod
    def at(cls, location: str) -> "Exchange":
        if location.startswith("s3://"):
            return cls(Bucket(location))
        if "://" in location:
            raise InputError(
                f"The exchange {location!r} is not supported. Give a folder or an s3:// address."
            )
        if not Path(location).is_dir():
            raise InputError(
                f"The exchange {location} is not a folder. Create or mount it, or correct the path."
            )
        return cls(Folder(Path(location)))

    def check(self) -> None:
        if isinstance(self.store, Bucket):
            Exchange(self.store, pauses=())._retry(self.store.check)
        self.runs()

    def caveat(self) -> str | None:
        return slow_lookups(self.store.root) if isinstance(self.store, Folder) else None

    def runs(self) -> list[str]:
        """Oldest first."""
        return list(filter(is_run, self.names("")))

    def names(self, run: str) -> list[str]:
        with suppress(FileNotFoundError, NotADirectoryError):
            return sorted(each for each in self._retry(lambda: self.store.names(run)) if each[:1] not in ".")
        return []

    def get(self, run: str, name: str) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            return self._retry(lambda: self.store.read(f"{run}/{name}"))
        return None

    def get_many(self, run: str, names: Sequence[str]) -> list[bytes | None]:
        if len(names) < 2 or not isinstance(self.store, Bucket):
            return [self.get(run, name) for name in names]
        with ThreadPoolExecutor(min(len(names), 32)) as pool:
            return list(pool.map(lambda name: self.get(run, name), names))

    def put(self, run: str, name: str, content: bytes) -> None:
        """Sending the same message again is harmless."""
        try:
            self._retry(lambda: self.store.create(f"{run}/{name}", content))
        except FileExistsError:
            if self.get(run, name) != content:
                raise BadMessage(
                    f"{run}/{name}", "something else already stands in this party's place"
                ) from None
        except (FileNotFoundError, NotADirectoryError):
            raise Unreachable("The exchange's folder or bucket does not exist. Create it.") from None

    def replace(self, run: str, name: str, content: bytes) -> None:
        self._retry(lambda: self.store.replace(f"{run}/{name}", content))

    def _retry(self, request: Callable[[], T]) -> T:
        pauses = iter(self._pauses)
        while True:
            try:
                return request()
            except (FileNotFoundError, NotADirectoryError, FileExistsError, InputError):
                raise
            except Exception as error:  # S3 clients have their own families of errors.
                pause, cause = next(pauses, None), diagnose(error)
                if pause is None or cause.lasting:
                    raise Unreachable(
                        f"The exchange fails ({cause.text}). {cause.remedy}, then start again: "
                        "the run resumes."
                    ) from None
                time.sleep(pause)
