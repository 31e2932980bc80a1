"""A workflow as the flat graph that Nipype runs: choosing and ordering its nodes, and drawing it."""

import io
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
from nipype import Workflow

from qsmprep.dataset.atomic import write_bytes
from qsmprep.workflows.nodes import StageNode


@dataclass(frozen=True)
class Runner:
    """Takes a plugin's place in `Workflow.run`, which hands it the flat graph."""

    on_graph: Callable[[nx.DiGraph, dict[str, Any]], None]
    plugin_args = None

    def run(self, graph: nx.DiGraph, config: dict[str, Any], updatehash: bool = False) -> None:
        self.on_graph(graph, config)


def stage_nodes(graph: nx.DiGraph) -> list[StageNode]:
    return [node for node in graph if isinstance(node, StageNode)]


def flat_graph(workflow: Workflow) -> nx.DiGraph:
    workflow.config["execution"] = {"create_report": False}
    return workflow.run(Runner(lambda *_: None))


def goals(graph: nx.DiGraph, tasks: Collection[str], stage: str) -> list[StageNode]:
    """The nodes that end these tasks' `--stage`. A GPU job must find all before inference done, and leave the rest."""
    nodes = [node for node in stage_nodes(graph) if node.task in tasks]
    if stage == "all":
        return [node for node in nodes if node.publishes]
    networks = [node for node in nodes if node.needs.gpu]
    if stage == "infer":
        return networks
    later = set(networks).union(*(nx.descendants(graph, node) for node in networks))
    return [node for node in nodes if node not in later and not node.publishes]


def keep_only(graph: nx.DiGraph, wanted: Collection[StageNode]) -> None:
    """And all that they depend on."""
    graph.remove_nodes_from(set(graph) - set(wanted).union(*(nx.ancestors(graph, node) for node in wanted)))


def places_in_queue(graph: nx.DiGraph) -> dict[StageNode, tuple[int, int]]:
    """The place of each step's task, and its own. One task follows another, so that few have intermediate files.

    The step that heads the longest chain of work comes first, and short ones fill the cores that it leaves idle.
    """
    chain: dict[object, float] = {}
    for node in reversed(list(nx.topological_sort(graph))):
        own = node.needs.effort if isinstance(node, StageNode) else 0
        chain[node] = own + max((chain[later] for later in graph.successors(node)), default=0)
    nodes = sorted(stage_nodes(graph), key=lambda node: node.priority)
    tasks = {task: place for place, task in enumerate(dict.fromkeys(node.task for node in nodes))}
    nodes.sort(key=lambda node: -chain[node])
    return {node: (tasks[node.task], place) for place, node in enumerate(nodes)}


def draw(workflow: Workflow, path: Path) -> None:
    """As SVG, without Graphviz, and without the arrows that a longer path implies."""
    from matplotlib.figure import Figure

    graph = nx.transitive_reduction(flat_graph(workflow))
    rows = [sorted(row, key=lambda node: node.priority) for row in nx.topological_generations(graph)]
    places = {node: (x - (len(row) - 1) / 2, -y) for y, row in enumerate(rows) for x, node in enumerate(row)}
    width = max(map(len, rows))
    figure = Figure(figsize=(2.1 * width, 1.1 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-width / 2, width / 2), ylim=(0.5 - len(rows), 0.5))
    axes.axis("off")
    for (x, y), (next_x, next_y) in ((places[a], places[b]) for a, b in graph.edges):
        axes.annotate("", (next_x, next_y + 0.25), (x, y - 0.25), arrowprops={"arrowstyle": "->", "color": "grey"})
    for node, (x, y) in places.items():
        box = {
            "boxstyle": "round",
            "facecolor": "wheat" if node.interface.call.makes_files or node.publishes else "lightblue",
        }
        text = f"{node.task}\n{node.step}\n{node.interface.call.function.__name__}"
        axes.text(x, y, text, ha="center", va="center", fontsize=8, bbox=box, parse_math=False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    write_bytes(path, buffer.getvalue())
