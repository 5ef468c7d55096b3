"""Make a folder from which cipherfill installs with no network: python deployments/bundle.py DIR

The wheels suit the Python version and the platform that run this. It needs nothing but pip.
"""

import argparse
import csv
import hashlib
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from collections.abc import Sequence
from email import message_from_bytes
from email.message import Message
from pathlib import Path
from typing import NamedTuple

DEPLOYMENTS = Path(__file__).resolve().parent
PROJECT = DEPLOYMENTS.parent
COPIED = ("install.sh", "Containerfile", "*.service", "*.env")
# pip gathers for its own patch release of Python, and redis needs this on earlier ones, such as Debian 12's.
FOR_EARLIER_PATCHES = "async-timeout; python_version == '3.11'"
# A longer License field is the licence's whole text rather than its name.
LONGEST_NAME = 80


class Component(NamedTuple):
    name: str
    version: str
    licence: str
    wheel: str
    sha256: str


def describe(wheel: Path) -> Component:
    with zipfile.ZipFile(wheel) as archive:
        files = archive.namelist()
        (path,) = (each for each in files if each.endswith(".dist-info/METADATA") and each.count("/") == 1)
        metadata = message_from_bytes(archive.read(path))
    texts = [each for each in files if Path(each).name.upper().startswith(("LICEN", "COPYING"))]
    licence = _licence(metadata) or (f"See {texts[0]} in the wheel" if texts else "Not stated")
    return Component(metadata["Name"], metadata["Version"], licence, wheel.name, _sha256(wheel))


def _licence(metadata: Message) -> str:
    """Packages state it in one of three places."""
    classifiers = [each for each in metadata.get_all("Classifier", []) if each.startswith("License ::")]
    field = str(metadata.get("License", "")).strip()
    named = field if len(field) <= LONGEST_NAME and "\n" not in field and field != "UNKNOWN" else ""
    names = dict.fromkeys([named, *(each.rpartition(" :: ")[2] for each in classifiers)])
    return metadata.get("License-Expression") or "; ".join(filter(None, names))


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def gather_wheels(folder: Path, extras: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        # From a copy, as setuptools would pack whatever an earlier build left in build/.
        source = Path(scratch, "source")
        left_out = shutil.ignore_patterns(".*", "build", "dist", "tests", "*.egg-info", "*.whl")
        shutil.copytree(PROJECT, source, ignore=left_out)
        wanted = f"{source}[{extras}]" if extras else str(source)
        command = [sys.executable, "-m", "pip", "wheel", "--quiet", "--wheel-dir", str(folder)]
        if subprocess.call([*command, wanted, FOR_EARLIER_PATCHES]):
            sys.exit("pip could not gather the wheels, so no bundle was made. Its message is above.")


def write_lists(folder: Path) -> Sequence[Component]:
    components = sorted(map(describe, folder.glob("wheels/*.whl")), key=lambda each: each.name.lower())
    (folder / "requirements.txt").write_text(
        "".join(f"{each.name}=={each.version} --hash=sha256:{each.sha256}\n" for each in components)
    )
    with (folder / "components.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([Component._fields, *components])
    (folder / "platform.txt").write_text(f"{sysconfig.get_python_version()} {sysconfig.get_platform()}\n")
    for path in (path for pattern in COPIED for path in DEPLOYMENTS.glob(pattern)):
        shutil.copy(path, folder)
    files = sorted(each for each in folder.rglob("*") if each.is_file())
    (folder / "SHA256SUMS").write_text(
        "".join(f"{_sha256(each)}  {each.relative_to(folder).as_posix()}\n" for each in files)
    )
    return components


def main() -> None:
    parser = argparse.ArgumentParser(description="Make a folder from which cipherfill installs offline.")
    parser.add_argument("out", type=Path, metavar="DIR", help="A folder that does not exist yet.")
    parser.add_argument("--extras", default="s3,postgres,stats", help="Default: %(default)s.")
    options = parser.parse_args()
    if options.out.exists():
        parser.error(f"{options.out} exists already. Remove it, or choose another folder.")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.out.parent, prefix=".") as scratch:
        draft = Path(scratch, "bundle")
        gather_wheels(draft / "wheels", options.extras)
        components = write_lists(draft)
        draft.rename(options.out)
    print(f"{options.out} has {len(components)} wheels, which components.csv lists with their licences.")
    print(f"The SHA-256 of its SHA256SUMS is {_sha256(options.out / 'SHA256SUMS')}.")


if __name__ == "__main__":
    main()
