"""Steps as plain values, and the Nipype workflow that runs those that are wanted."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from qsmprep.interfaces.step import Step, fingerprint


@dataclass(eq=False)
class Job:
    """One node: a function of `qsmprep.interfaces`, the jobs whose products it takes, and its options."""

    task: str
    name: str
    function: str
    sources: dict[str, Job]
    options: dict[str, Any]
    source_file: Path
    memory_gb: float
    threaded: bool = False
    network: bool = False
    writes_outputs: bool = False
    dependents: set[str] = field(default_factory=set)

    @property
    def node_name(self) -> str:
        return node_safe(f"{self.task}_{self.name}")


def node_safe(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name)


@dataclass(frozen=True)
class Placement:
    """`device` is what `--device` asked for; `on_gpu` says that the local scheduler hands out the GPUs."""

    threads: int
    device: str
    on_gpu: bool


def _node(job: Job, placement: Placement, priority: tuple[int, int]) -> Node:
    on_gpu = job.network and placement.on_gpu
    # Nipype counts a GPU node's n_procs as GPU slots too.
    threads = placement.threads if job.threaded and not on_gpu else 1
    step = Step(
        list(job.sources),
        function=job.function,
        options=job.options,
        key=fingerprint(job.options),
        source_file=str(job.source_file),
        threads=threads,
        use_gpu=on_gpu,
        device=placement.device if job.network else "",
    )
    node = Node(step, job.node_name, n_procs=threads, mem_gb=job.memory_gb, overwrite=job.writes_outputs or None)
    node.priority = priority
    return node


def subject_workflow(
    subject: str, wanted: Iterable[Job], placement: Placement, rank: int
) -> tuple[Workflow, list[Job]]:
    """The wanted jobs and all that they depend on."""
    workflow, nodes = Workflow(node_safe(f"sub-{subject}")), dict[Job, Node]()

    def add(job: Job, task: str) -> Node:
        if task not in job.dependents:
            job.dependents.add(task)
            upstream = {name: add(source, task) for name, source in job.sources.items()}
            if job not in nodes:
                nodes[job] = _node(job, placement, (rank, len(nodes)))
                workflow.add_nodes([nodes[job]])
                for name, node in upstream.items():
                    workflow.connect(node, "product", nodes[job], name)
        return nodes[job]

    for job in wanted:
        add(job, job.task)
    return workflow, list(nodes)
