"""Reading the limits on memory and CPU time that a container or a job scheduler has set.

Linux enforces them through control groups (cgroups), a tree of groups that is exposed as folders.
`os.cpu_count` and `psutil` report the whole machine, and ignore these limits. There are two
versions of the interface: version 1 has a tree for each resource, or "controller", and version 2
has one tree for all. On other systems the files do not exist, and no limit is found.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")  # Tests replace it by a folder that imitates a host.


def memory_quotas() -> list[int]:
    """Return every limit on this process's memory, in bytes."""
    quotas = []
    for group in _groups("memory"):
        # In version 1, memory.stat also gives the limit of parent groups that a container hides.
        inherited = re.findall(r"hierarchical_memory_limit (\d+)", _read(group / "memory.stat"))
        quotas += [_read(group / "memory.max"), _read(group / "memory.limit_in_bytes"), *inherited]
    return [int(quota) for quota in quotas if quota.isdecimal()]


def cpu_quotas() -> list[float]:
    """Return every limit on this process's CPU time, as a number of cores such as 2.5."""
    quotas = []
    for group in _groups("cpu"):
        # Version 2 writes "<quota> <period>" in one file. "max" or -1 as the quota means no limit.
        version_1 = f"{_read(group / 'cpu.cfs_quota_us')} {_read(group / 'cpu.cfs_period_us')}"
        if found := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", _read(group / "cpu.max") or version_1):
            quotas.append(int(found[1]) / int(found[2]))
    return quotas


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of its parents, whose limits apply too."""
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        # A line is "<id>:<controllers>:<path of the group>". Version 2 lists no controllers.
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        for top, folder in _mounts(controller if controllers else None):
            # A container may mount only a part of the tree. If the process's path does not lie in
            # that part, the mounted folder itself is the nearest group that can be read.
            own = PurePosixPath(path)
            visible = own.is_relative_to(top) and ".." not in own.relative_to(top).parts
            below = own.relative_to(top) if visible else PurePosixPath()
            yield from (folder / each for each in (below, *below.parents))


def _mounts(controller: str | None) -> Iterator[tuple[str, Path]]:
    """Yield where a version 1 controller's tree is mounted, or version 2's tree for None.

    Each mount is a pair: the path of the topmost group that it shows, and that group's folder.
    """
    for line in _read(_ROOT / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        kind, options = system[:1], "".join(system[-1:]).split(",")
        if (kind == ["cgroup"] and controller in options) if controller else kind == ["cgroup2"]:
            top, folder = (_unescape(field) for field in mount[3:5])
            yield top, _ROOT / folder.lstrip("/")


def _unescape(field: str) -> str:
    """Decode a path from mountinfo, in which spaces and backslashes are written as octal codes."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _read(path: Path) -> str:
    """Return a file's text, or "" if it is missing or unreadable."""
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
