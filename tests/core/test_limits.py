"""The memory and the cores that a container, a scheduler or ulimit grants."""

import os
import sys
from types import SimpleNamespace

import psutil
import pytest

from arm_jax._core import _cgroups, _memory, check_fits, memory_limit, worker_count

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limits are those of Linux")

MB = 10**6
V2 = "30 1 0:26 {} /cg rw shared:4 - cgroup2 cgroup2 rw"
V1 = (
    "31 1 0:27 {0} /cg/memory rw - cgroup cgroup rw,memory\n"
    "32 1 0:28 {0} /cg/cpu\\040acct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "33 1 0:29 / /cg/unified rw - cgroup2 cgroup2 rw"
)
V1_GROUPS = "4:memory:/job/step\n3:cpuset:/other\n2:cpu,cpuacct:/job/step\n0::/"
V2_LIMITS = {"memory.max": 300 * MB, "cpu.max": "250000 100000"}
V2_NO_LIMITS = {"memory.max": "max", "cpu.max": "max 100000"}


def v1_cpu(quota):
    return {"cpu.cfs_quota_us": quota, "cpu.cfs_period_us": 100000}


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Lays out the files of a host with 64 cores."""
    monkeypatch.setattr(_cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))

    def lay_out(groups, mounts, folders):
        for folder, files in (
            folders | {"proc/self": {"cgroup": groups, "mountinfo": mounts}}
        ).items():
            (tmp_path / folder).mkdir(parents=True, exist_ok=True)
            for name, text in files.items():
                (tmp_path / folder / name).write_text(f"{text}\n")

    return lay_out


LIMITED = {
    "v2 container": ("0::/", V2.format("/"), {"cg": V2_LIMITS}),
    "v2 own group": ("0::/a/b", V2.format("/"), {"cg/a": V2_NO_LIMITS, "cg/a/b": V2_LIMITS}),
    "v2 parent": (
        "0::/a/b:c",
        V2.format("/"),
        {"cg/a": V2_LIMITS, "cg/a/b:c": {"memory.max": 900 * MB, "cpu.max": "8000 1000"}},
    ),
    "v2 mounted subtree": ("0::/a/b", V2.format("/a"), {"cg/b": V2_LIMITS}),
    "v2 outside the namespace": ("0::/../a", V2.format("/"), {"cg": V2_LIMITS}),
    "v1 parent": (
        V1_GROUPS,
        V1.format("/"),
        {
            "cg/memory/job": {"memory.limit_in_bytes": 300 * MB},
            "cg/memory/job/step": {"memory.limit_in_bytes": 2**63 - 4096},
            "cg/memory/other": {"memory.limit_in_bytes": MB},
            "cg/cpu acct/job": v1_cpu(250000),
            "cg/cpu acct/job/step": v1_cpu(-1),
            "cg/cpu acct/other": v1_cpu(1000),
        },
    ),
    "v1 container": (
        V1_GROUPS,
        V1.format("/job/step"),
        {
            "cg/memory": {"memory.stat": f"rss 5\nhierarchical_memory_limit {300 * MB}"},
            "cg/cpu acct": v1_cpu(250000),
        },
    ),
}


@pytest.mark.parametrize("case", LIMITED)
def test_the_tightest_group_sets_the_limits(host, case):
    host(*LIMITED[case])
    assert (memory_limit(), worker_count()) == (300 * MB, 3)
    with pytest.raises(MemoryError, match=r"needs 0\.4 GB.*may use 0\.3 GB"):
        check_fits("Z", (10_000, 10_000), "float32", "Use fewer samples.")


@pytest.mark.parametrize(
    "files",
    [None, ("0::/", V2.format("/"), {"cg": V2_NO_LIMITS}), ("nonsense", "a - \n", {})],
    ids=["no files", "no limits", "unknown format"],
)
def test_without_limits_the_machine_counts(host, files):
    if files:
        host(*files)
    assert (memory_limit(), worker_count()) == (psutil.virtual_memory().total, 64)


@pytest.mark.parametrize(("name", "left"), [("RLIMIT_AS", 400), ("RLIMIT_DATA", 700)])
def test_ulimit_counts_without_what_is_only_reserved(host, monkeypatch, name, left):
    import resource

    limits = {getattr(resource, name): 900 * MB}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2
    )
    used = SimpleNamespace(rss=100 * MB, data=300 * MB, vms=600 * MB)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)
    assert memory_limit() == left * MB


def test_an_accelerators_memory_bounds_only_what_goes_onto_it(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 2**28)
    monkeypatch.setattr(_memory, "_host_memory", lambda: 2**40)
    _memory.check_fits("X", (2**14, 2**14), float, "")
    with pytest.raises(MemoryError, match="2.1 GB"):
        _memory.check_fits("X", (2**14, 2**14), float, "", on_device=True)
