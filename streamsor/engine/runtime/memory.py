"""How much memory this process may use."""

from contextlib import suppress
from pathlib import Path

import psutil

DEFAULT_SHARE = 0.5  # of the memory that is available, for a call that gives no budget
_NO_LIMIT = 2**62  # the first version of control groups gives about 2^63 for none
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def default_budget() -> int:
    return int(DEFAULT_SHARE * min([psutil.virtual_memory().available, *_container_room()]))


def _container_room() -> list[int]:
    """What is left under the limit of each control group that holds this process."""
    rooms = []
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if "memory" in controllers.split(","):
                root, limit, used = _CGROUPS / "memory", "memory.limit_in_bytes", "total_rss"
            elif not controllers:
                root, limit, used = _CGROUPS, "memory.max", "anon"
            else:
                continue
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # no such level, or a limit of "max"
                    if (most := int((root / folder / limit).read_text())) < _NO_LIMIT:
                        rooms.append(_room(root / folder, most, used))
    return rooms


def _room(folder: Path, limit: int, used: str) -> int:
    # The group's use includes the page cache, which the kernel frees on demand. So only
    # anonymous memory is taken off the limit.
    statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    return max(0, limit - int(statistics.get(used, 0)))
