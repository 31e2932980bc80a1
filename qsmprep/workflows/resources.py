"""The cores and memory that this job may use, and what each step needs."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

# Gigabytes for the libraries, bytes for each voxel, and bytes for each voxel of each echo.
# `benchmarks/speed.py` checks them against measurement.
_STEP_MEMORY = {
    "read": (0.3, 40, 10),
    "combine": (0.3, 120, 56),
    "mask": (0.3, 45, 5),
    "total": (0.3, 130, 30),
    "local": (0.3, 130, 20),
    "solver": (0.3, 190, 0),
    "network": (2.0, 170, 0),
    "register": (1.3, 70, 0),
    "cosmos": (0.4, 90, 70),
    "other": (0.8, 60, 0),
}


def step_memory_gb(kind: str, voxels: int, echoes: int) -> float:
    """For `cosmos`, `echoes` is the number of orientations."""
    fixed, per_voxel, per_echo = _STEP_MEMORY.get(kind, _STEP_MEMORY["other"])
    return fixed + voxels * (per_voxel + per_echo * echoes) / 2**30


def _cgroup_values(controller: str, names: tuple[str, ...], root: Path) -> Iterator[list[str]]:
    """The words of these files in our control group and each one above it, in versions 1 and 2."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if controllers and controller not in controllers.split(","):
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            try:
                yield [
                    word
                    for name in names
                    for word in (root / "sys/fs/cgroup" / controllers / folder / name).read_text().split()
                ]
            except OSError:
                continue


def _from_environment(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def available_cpus(root: Path = Path("/")) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits.append(_from_environment("SLURM_CPUS_PER_TASK") or _from_environment("SLURM_CPUS_ON_NODE"))
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        limits += [
            math.ceil(int(quota) / int(period))
            for quota, period in _cgroup_values("cpu", names, root)
            if quota.isdecimal()
        ]
    return min(limit for limit in limits if limit)


def available_memory_gb(root: Path = Path("/")) -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), _from_environment("SLURM_MEM_PER_NODE") * 2**20]
    limits.append(_from_environment("SLURM_MEM_PER_CPU") * available_cpus(root) * 2**20)
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(value) for (value,) in _cgroup_values("memory", (name,), root) if value.isdecimal()]
    return min(limit for limit in limits if limit) / 2**30
