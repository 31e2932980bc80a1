import json
import os
import time
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import pytest
from nipype import Workflow

from qsmprep.execution import resources
from qsmprep.execution.plugins import LocalPlugin
from qsmprep.pipeline.plan import Call
from qsmprep.pipeline.steps import Needs
from qsmprep.stages.result import StageResult
from qsmprep.workflows.nodes import Placement, StageNode


def machine(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.fixture
def large_host(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


CGROUPS = {
    "version 2": {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/cpu.max": "250000 100000",
        "sys/fs/cgroup/job/step/cpu.max": "max 100000",
        "sys/fs/cgroup/job/memory.max": str(2**29),
        "sys/fs/cgroup/job/step/memory.max": "max",
    },
    "version 1": {
        "proc/self/cgroup": "4:memory:/job\n3:cpu,cpuacct:/job\n",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": str(2**29),
    },
}


@pytest.mark.parametrize("version", CGROUPS)
def test_control_groups_limit_the_job(tmp_path, large_host, version):
    root = machine(tmp_path, CGROUPS[version])
    assert (resources.available_cpus(root), resources.available_memory_gb(root)) == (3, 0.5)


def test_affinity_and_slurm_limit_the_job(tmp_path, large_host, monkeypatch):
    assert resources.available_cpus(tmp_path) == 64
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    assert (resources.available_cpus(tmp_path), resources.available_memory_gb(tmp_path)) == (4, 1)


def wait_for_company(folder, name, company, device="cpu") -> StageResult:
    """A step that ends only once `company` steps have begun, so it passes only if they run together."""
    started = time.monotonic()
    (folder / f"{name}.begun").touch()
    while len(list(folder.glob("*.begun"))) < company and time.monotonic() < started + 60:
        time.sleep(0.01)
    state = {"device": device, "threads": os.environ["OMP_NUM_THREADS"], "start": started, "end": time.monotonic()}
    (folder / f"{name}.json").write_text(json.dumps(state))
    return StageResult()


ON_CPU, ON_GPU = (Needs(0.1, 0, threaded=True, gpu=gpu) for gpu in (False, True))


def run_together(folder, kinds, company, processors, gpus, tasks=None, edges=()):
    """Nodes are made in the order of `kinds`, and added to the workflow in the opposite one."""
    job = SimpleNamespace(source_file=Path(), echo_count=1, geometry=SimpleNamespace(shape=(1,)))
    nodes, workflow = {}, Workflow("test", base_dir=str(folder))
    for name, needs in kinds.items():
        options = {"folder": folder, "name": name, "company": company, "device": "cpu"}
        call = Call(((tasks or {}).get(name, "sub-01"), name), name, "", "", wait_for_company, needs, options, {})
        nodes[name] = StageNode(name, call, job, Placement(2, "cpu", on_gpu=True))
    workflow.add_nodes(list(nodes.values())[::-1])
    for earlier, later in edges:
        workflow.connect(nodes[earlier], "result", nodes[later], "source_file")
    workflow.config["execution"] = {"poll_sleep_duration": 0.02}
    workflow.run(LocalPlugin({"n_procs": processors}, gpus))


def order_of_starts(folder):
    return "".join(
        path.stem for path in sorted(folder.glob("?.json"), key=lambda p: json.loads(p.read_text())["start"])
    )


def test_nodes_that_were_made_first_run_first(tmp_path):
    run_together(tmp_path, dict.fromkeys("cadb", ON_CPU), 1, 2, [])
    assert order_of_starts(tmp_path) == "cadb"


def test_the_longest_chain_of_a_scan_goes_first_but_not_before_an_earlier_scan(tmp_path):
    efforts = {"a": 5, "b": 20, "c": 1, "d": 30, "e": 100}
    kinds = {name: replace(ON_CPU, effort=effort) for name, effort in efforts.items()}
    run_together(tmp_path, kinds, 1, 2, [], tasks={"e": "sub-02"}, edges=["cd"])
    assert order_of_starts(tmp_path) == "cdbae"


def test_each_gpu_serves_one_node_while_cpu_nodes_go_on(tmp_path):
    run_together(
        tmp_path, {**{f"gpu{number}": ON_GPU for number in range(4)}, "cpu": ON_CPU}, 3, 5, ["cuda:0", "cuda:1"]
    )
    runs = {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("*pu*.json")}
    assert [runs[name]["device"] for name in ("gpu0", "gpu1", "cpu")] == ["cuda:0", "cuda:1", "cpu"]
    assert (runs["gpu0"]["threads"], runs["cpu"]["threads"]) == ("1", "2")
    assert runs["cpu"]["start"] < min(runs["gpu0"]["end"], runs["gpu1"]["end"])
    for a, b in combinations(runs.values(), 2):
        assert a["device"] != b["device"] or a["end"] <= b["start"] or b["end"] <= a["start"]
