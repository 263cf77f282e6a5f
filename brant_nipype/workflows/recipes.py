"""A kind of stage in a study. A stage's outputs are saved together, and are enough to go on."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx
from nipype import Workflow
from nipype.utils.filemanip import ensure_list

from brant_nipype.io.files import content_digest
from brant_nipype.io.records import digest
from brant_nipype.nodes import StepNode
from brant_nipype.workflows.wiring import connected_outputs

ANATOMY, BOLD, QUALITY, DENOISING = "anatomy", "preprocessing", "quality", "denoising"
MASKING, SERIES, MATRIX = "masking", "series_connectivity", "import_matrix"
DIFFUSION, MORPHOMETRY = "diffusion", "morphometry"

Reads = Mapping[str, Mapping[str, str]]  # By what is read: the field there, by the field here.


@dataclass(frozen=True, eq=False)
class Recipe:
    build: Callable[..., Workflow]  # Takes `name` and `n_procs`.
    names: Mapping[str, str]  # The BIDS name of each field of the outputnode that would be kept.
    reads: Reads = field(default_factory=dict)
    user_files: tuple[str, ...] = ()  # The fields that take the user's files for the run.
    variant: tuple[str, ...] = ()  # Its strategy and atlas, where there are several.

    @cached_property
    def _workflow(self) -> Workflow:
        return self.build(name="recipe", n_procs=1)

    @cached_property
    def saved(self) -> dict[str, str]:
        made = connected_outputs(self._workflow)
        return {field: name for field, name in self.names.items() if field in made}

    def offer(self, fields: Iterable[str]) -> dict[str, str]:
        """Those of these fields that it saves, as another recipe reads them."""
        return {field: field for field in fields if field in self.saved}

    @cached_property
    def steps(self) -> dict[StepNode, list[StepNode]]:
        """Each step with those that it follows, in an order in which they can run."""
        graph = self._workflow._graph
        graph = graph.subgraph(node for node in graph if isinstance(node, StepNode))
        order = nx.lexicographical_topological_sort(graph, key=lambda node: node.name)
        return {node: list(graph.predecessors(node)) for node in order}

    @cached_property
    def fingerprint(self) -> str:
        """Of the parameters, templates and atlases, the code of each step, and the wiring."""
        inputs = [_parameters(node) for node in self.steps]
        wiring = [path.read_text("utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))]
        return digest([inputs, wiring, self.saved, self.reads])


def _parameters(node: StepNode) -> dict[str, Any]:
    """Files count by their content, since an atlas in the output folder moves with it."""
    values = node.inputs.get_traitsfree() | {"num_threads": 1}
    files = values.keys() & node.inputs.trait_names(is_input_file=True)
    return values | {
        name: [content_digest(Path(f)) for f in ensure_list(values[name])] for name in files
    }
