"""Figures of a network: in a glass brain, as a ring (Circos), or as a matrix."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from brant_nipype.core.statistics.sample import number
from brant_nipype.core.view import selection
from brant_nipype.errors import InputError, SettingError, format_list, prefix_errors, suggest
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MeshInputs,
    StepInputs,
    output_file,
    with_parameters,
)
from brant_nipype.interfaces.view.base import FigureOutputs, FigureStep, SurfaceInputs
from brant_nipype.io import network_nodes as node_files
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.matrices import read_square
from brant_nipype.io.network_nodes import Nodes
from brant_nipype.io.region_networks import SOURCE_TEXTS
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.notes import Code
from brant_nipype.settings.view import (
    CircosSettings,
    LinkSettings,
    MatrixPlotSettings,
    NetworkViewSettings,
    NodeSettings,
)

if TYPE_CHECKING:
    from brant_nipype.plotting.figure_layout import FigureLayout


@dataclass(frozen=True, eq=False)
class _Network:
    nodes: Nodes
    matrix: np.ndarray
    label: str
    nodal: dict[str, list[str]] = field(default_factory=dict)
    nodal_threshold: str = ""


class NetworkFigureInputs(StepInputs):
    """The files that every figure of a network takes."""

    matrix_file = InputFile("A square matrix of the edges.", is_main=True)
    nodes_file = InputFile(
        "A table with any of `x`, `y`, `z`, `label`, `module`, `size`, `r`, `g`, `b`, "
        "`index_module` and `index_node`; BrainNet's `.node`; or an atlas. Unset: what one of "
        "our matrices says of its nodes."
    )
    labels_file = InputFile("The numbers and names of the atlas's regions, or the matrix's.")
    nodal_file = InputFile("The nodal table of `NetworkMetrics`, for modules and sizes.")


class NetworkFigure(FigureStep):
    """A step that draws a network."""

    _main = "matrix_file"

    def read_network(self, options: NodeSettings) -> _Network:
        from brant_nipype.plotting.labels import value_label

        matrix_file, nodes_file = self.given("matrix_file"), self.given("nodes_file")
        if not (matrix_file or nodes_file):
            raise SettingError(f"{type(self).__name__} needs matrix_file or nodes_file. Give one.")
        labels_file, label = self.given("labels_file"), self.inputs.colorbar_label
        if matrix_file:
            if is_surface_data(matrix_file):
                raise InputError(
                    "it is a CIFTI file. Give the matrix as a table, such as our .tsv."
                )
            header, matrix = read_square(matrix_file)
            label = label or value_label(matrix_file, otherwise="Weight")
        if nodes_file:
            nodes = node_files.read_nodes(nodes_file, labels_file, self.mesh_files)
            if not matrix_file:
                header, matrix = None, np.zeros((len(nodes),) * 2)
            with prefix_errors(nodes_file):
                nodes = node_files.match_nodes(nodes, header, len(matrix), self.note)
        else:
            nodes = node_files.nodes_of_matrix(matrix_file, header, len(matrix), labels_file)
        if not (path := self.given("nodal_file")):
            return _Network(nodes, matrix, label or "")
        nodal, at = node_files.read_nodal(path, options.nodal_threshold, header, nodes)
        self.findings["NodalThreshold"] = at
        if "module" in nodal:
            modules = node_files.texts(nodal["module"])
            if nodes.modules is None or list(modules) != list(nodes.modules):
                nodes = replace(nodes, modules=modules, order=None, module_source="")
        return _Network(nodes, matrix, label or "", nodal, at)

    def shown_edges(self, matrix: np.ndarray, options: LinkSettings) -> np.ndarray:
        """Return the symmetric matrix of the edges to draw, with NaN for the others."""
        if selection.is_directed(matrix):
            self.note(
                "The matrix is not symmetric. Each pair is drawn with its stronger value.",
                Code.MATRIX_NOT_SYMMETRIC,
            )
        shown = selection.undirected(selection.shown_values(matrix, options))
        if np.isinf(shown).any():
            self.note(
                "Infinite edges are drawn like the strongest of the others.", Code.INFINITE_EDGES
            )
            largest = np.abs(shown[np.isfinite(shown)]).max(initial=0) or 1
            shown = shown.clip(-largest, largest)
        return selection.strongest_edges(shown, options.sparsity) if options.sparsity else shown

    def finish(self, layout: "FigureLayout", network: _Network, shown: np.ndarray) -> None:
        """Say where the modules come from, and the reason if no edge is drawn."""
        if text := SOURCE_TEXTS.get(network.nodes.module_source):
            layout.line(text)
        if network.nodal_threshold:
            layout.line(f"Modules and measures of nodes at {network.nodal_threshold}")
        if self.given("matrix_file") and np.isnan(shown).all():
            if np.nan_to_num(selection.undirected(network.matrix)).any():
                self.say_empty(
                    layout, "No edge passes the threshold.", Code.NOTHING_ABOVE_THRESHOLD
                )
            else:
                self.say_empty(layout, "The matrix has no edges.", Code.NOTHING_TO_DRAW)


@with_parameters(NetworkViewSettings)
class NetworkViewInputs(NetworkFigureInputs, SurfaceInputs, MeshInputs):
    """A network, and the surface to draw it in."""


class NetworkViewOutputs(FigureOutputs):
    node_file = output_file("The nodes that are shown, for BrainNet Viewer.")
    edge_file = output_file("Their edges that are shown, for BrainNet Viewer.")


class NetworkView(NetworkFigure):
    """Draw nodes and edges inside a clear brain, and export them for BrainNet Viewer."""

    input_spec = NetworkViewInputs
    output_spec = NetworkViewOutputs
    revision = 3

    def compute(self) -> None:
        from brant_nipype.plotting.edges import Edges
        from brant_nipype.plotting.networks import draw_network

        options = self.options(NetworkViewSettings)
        network = self.read_network(options)
        nodes, shown = network.nodes, self.shown_edges(network.matrix, options)
        is_shown = self._shown_nodes(nodes, shown, options)
        shown[~is_shown] = shown[:, ~is_shown] = np.nan
        sizes, size_label = self._sizes(network, shown, options.node_size)
        surface, options = self.read_surface("brain", options)
        edges, kept = Edges.of(shown, options, network.label), np.flatnonzero(is_shown)
        self.findings |= {"NodeCount": len(kept), "EdgeCount": len(edges.ends)}
        with self.drawing(options, "network") as layout:
            labels = size_label, network.label
            draw_network(layout, surface, nodes, is_shown, sizes, edges, labels, options)
            self.finish(layout, network, shown)
        node, edge = (self.output(f"{k}_file", f"brainnet.{k}") for k in ("node", "edge"))
        node_files.write_brainnet(
            node, edge, nodes.take(kept), sizes[kept], shown[np.ix_(kept, kept)]
        )

    def _shown_nodes(
        self, nodes: Nodes, shown: np.ndarray, options: NetworkViewSettings
    ) -> np.ndarray:
        """Return which nodes to draw."""
        with prefix_errors(self.given("nodes_file") or self.inputs.matrix_file):
            if nodes.points is None and is_surface_data(self.given("nodes_file") or ""):
                raise InputError(
                    "it has no coordinates. Give its meshes in MNI space as mesh_files."
                )
            if nodes.points is None:
                raise InputError("it has no coordinates. Give nodes_file, with x, y and z.")
            if options.node_color == "module" and nodes.modules is None:
                raise InputError("it has no column 'module'. Add it, or change node_color.")
            if options.node_color == "table" and nodes.colors is None:
                raise InputError("it has no columns r, g and b. Add them, or change node_color.")
        is_shown = np.isfinite(nodes.points).all(axis=1)
        if not is_shown.all():
            self.note(
                f"Left out for lack of coordinates: {format_list(nodes.names[~is_shown])}.",
                Code.NODE_COORDINATES_MISSING,
            )
        if options.min_strength:
            is_shown &= np.nansum(np.abs(shown), axis=1) >= options.min_strength
        if options.hide_isolated:
            is_shown &= ~np.isnan(shown[:, is_shown]).all(axis=1)
        return is_shown

    def _sizes(self, network: _Network, shown: np.ndarray, name: str) -> tuple[np.ndarray, str]:
        from brant_nipype.plotting.labels import measure_label

        known = {
            "same": np.ones(len(shown)),
            "degree": (~np.isnan(shown)).sum(axis=1) * 1.0,
            "strength": np.nansum(np.abs(shown), axis=1),
        }
        if network.nodes.sizes is not None:
            known["size"] = network.nodes.sizes
        for column, cells in network.nodal.items():
            known.setdefault(column, np.array(list(map(number, cells)), dtype=float))
        name = name if name != "auto" else "size" if "size" in known else "degree"
        if name not in known:
            raise SettingError(f"node_size is '{name}', which no node has. {suggest(name, known)}")
        return known[name], measure_label(name)


@with_parameters(CircosSettings)
class CircosInputs(NetworkFigureInputs):
    """A network, and the settings of its ring."""


class Circos(NetworkFigure):
    """Draw a network as a ring of nodes by module, with the left hemisphere on the left."""

    input_spec = CircosInputs
    revision = 3

    def compute(self) -> None:
        from brant_nipype.plotting.edges import Edges
        from brant_nipype.plotting.ring import draw_ring

        options = self.options(CircosSettings)
        network = self.read_network(options)
        shown = self.shown_edges(network.matrix, options)
        edges = Edges.of(shown, options, network.label)
        self.findings["EdgeCount"] = len(edges.ends)
        with self.drawing(options, "ring") as layout:
            draw_ring(layout, network.nodes, edges, network.label, options)
            self.finish(layout, network, shown)


@with_parameters(MatrixPlotSettings)
class MatrixPlotInputs(NetworkFigureInputs):
    """A network, and the settings of its matrix plot."""

    matrix_file = InputFile("A square matrix.", mandatory=True, is_main=True)


class MatrixPlot(NetworkFigure):
    """Draw a matrix, ordered by module. The diagonal is left out, unless it is of networks."""

    input_spec = MatrixPlotInputs
    revision = 3

    def compute(self) -> None:
        from brant_nipype.plotting.colors import fit_scale
        from brant_nipype.plotting.matrices import draw_matrix

        options = self.options(MatrixPlotSettings)
        network = self.read_network(options)
        order = network.nodes.by_module() if options.by_module else np.arange(len(network.nodes))
        matrix = network.matrix[np.ix_(order, order)]
        if not read_sidecar(self.inputs.matrix_file).get("HasDiagonal"):
            np.fill_diagonal(matrix, np.nan)
        shown = selection.shown_values(matrix, options)
        scale = fit_scale(shown, options, network.label, "page")
        self.findings["NodeOrder"] = network.nodes.names[order].tolist()
        with self.drawing(options, "matrix") as layout:
            draw_matrix(layout, shown, np.isnan(matrix), network.nodes.take(order), scale)
            if scale and options.colorbar:
                layout.key(scale)
            self.finish(layout, network, shown)
