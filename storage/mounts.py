"""Noticing a network share that would make every step slow."""

from pathlib import Path

MOUNTS = Path("/proc/mounts")
FRESH = {"lookupcache=pos", "lookupcache=positive", "lookupcache=none", "noac", "acdirmax=0"}


def slow_lookups(folder: Path, mounts: Path = MOUNTS) -> str | None:
    """An NFS client remembers for up to a minute that a file was not there. Known on Linux only."""
    lines = mounts.read_text(errors="replace").splitlines() if mounts.exists() else []
    mounted = {
        Path(at.replace("\\040", " ")): (kind, options) for _, at, kind, options, *_ in map(str.split, lines)
    }
    folder = folder.resolve()
    kind, options = next((mounted[each] for each in (folder, *folder.parents) if each in mounted), ("", ""))
    if not kind.startswith("nfs") or FRESH & set(options.split(",")):
        return None
    return f"{folder} is on NFS, which can delay each step by a minute. Mount it with lookupcache=positive."
