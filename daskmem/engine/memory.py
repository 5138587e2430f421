"""How much memory this process may still take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# For cgroups of version 2 and 1: files of limits, the file of usage, and the prefix of totals in memory.stat.
_UNIFIED = ("memory.max", "memory.high"), "memory.current", ""
_SEPARATE = ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"


def free_memory(root: Path = Path("/")) -> float:
    """In bytes: what the machine has free, or what a container or batch job has left if that is less."""
    return min([psutil.virtual_memory().available, *_left_in_cgroups(root)])


def _left_in_cgroups(root: Path) -> Iterator[int]:
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        limits, usage, prefix = _SEPARATE if controllers else _UNIFIED
        own = Path(path.lstrip("/"))
        # A batch system limits the job, some levels above the process. A container sees only its own top.
        for folder in (root / "sys/fs/cgroup" / controllers / level for level in (own, *own.parents)):
            for limit in limits:
                with suppress(OSError, ValueError):
                    yield max(int((folder / limit).read_text()) - _held(folder, usage, prefix), 0)


def _held(folder: Path, usage: str, prefix: str) -> int:
    """Usage counts cached files too, which are given back on demand."""
    held = 0
    with suppress(OSError, ValueError):
        held = int((folder / usage).read_text())
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        held -= sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return max(held, 0)
