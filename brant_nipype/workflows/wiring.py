"""Shorthand for connecting nodes."""

from collections.abc import Callable, Iterable
from functools import partial

from nipype import IdentityInterface, Node, Workflow

from brant_nipype.nodes import StepNode
from brant_nipype.settings import Settings


def ports(name: str, fields: Iterable[str]) -> Node:
    return Node(IdentityInterface(fields=list(fields), mandatory_inputs=False), name=name)


def node_maker(settings: Settings, n_procs: int) -> Callable[..., StepNode]:
    return partial(StepNode, n_procs=n_procs, settings=settings)


def link(
    parent: Workflow, source: Node | Workflow, target: Node | Workflow, *same: str, **fields: str
) -> None:
    """Connect fields of the same name, and `target_field="source_field"`.

    A workflow is read at its `outputnode` and fed at its `inputnode`.
    """
    read = "outputnode." if isinstance(source, Workflow) else ""
    feed = "inputnode." if isinstance(target, Workflow) else ""
    pairs = [*zip(same, same, strict=True), *((origin, field) for field, origin in fields.items())]
    parent.connect([(source, target, [(read + origin, feed + field) for origin, field in pairs])])
