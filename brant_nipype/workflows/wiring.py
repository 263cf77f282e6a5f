"""Shorthand for connecting nodes."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from brant_nipype._nipype import graph_of
from brant_nipype.interfaces.base.step import KeepsFailure
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.nodes import StepNode
from brant_nipype.settings import Settings


def identity_node(name: str, fields: Iterable[str]) -> Node:
    """Make a workflow's `inputnode` or `outputnode`."""
    return Node(IdentityInterface(fields=list(fields), mandatory_inputs=False), name=name)


def node_maker(settings: Settings, n_procs: int) -> Callable[..., StepNode]:
    """Return a function that puts an interface in a `StepNode` with these limits."""
    return partial(StepNode, n_procs=n_procs, settings=settings)


def template_inputs(files: TemplateFiles) -> dict[str, Any]:
    """Return the inputs that give a step this template. The built-in one needs none."""
    if not files.template_file:
        return {}
    inputs: dict[str, Any] = {
        "template_file": files.template_file,
        "template_mask_file": files.mask_file,
    }
    inputs |= {"scale": files.scale, "template_contrast": files.contrast}
    return {name: path for name, path in inputs.items() if path}


def connected_outputs(workflow: Workflow) -> list[str]:
    """List the fields of a workflow's outputnode that something feeds."""
    edges = graph_of(workflow).in_edges(workflow.get_node("outputnode"), data="connect")
    return [field for *_, pairs in edges for _, field in pairs]


def connect(
    parent: Workflow,
    source: Node | Workflow,
    target: Node | Workflow,
    *fields: str | tuple[str, str],
) -> None:
    """Connect fields of the same name, or pairs of (source's field, target's field).

    A workflow is read at its `outputnode` and fed at its `inputnode`.
    """
    read = "outputnode." if isinstance(source, Workflow) else ""
    feed = "inputnode." if isinstance(target, Workflow) else ""
    pairs = [(field, field) if isinstance(field, str) else field for field in fields]
    parent.connect([(source, target, [(read + output, feed + name) for output, name in pairs])])
    step = getattr(target, "interface", None)
    if source.name == "inputnode" and isinstance(step, KeepsFailure):
        # Nipype removes the inputnode before it runs, and would name the step's own input.
        step.inputnode_fields = {**step.inputnode_fields, **{name: field for field, name in pairs}}
