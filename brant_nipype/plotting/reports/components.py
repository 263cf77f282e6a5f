"""The components of a group ICA, as the study's page shows them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.io.entities import join_entities
from brant_nipype.io.images import open_image
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.plotting.reports.pictures import Picture
from brant_nipype.plotting.reports.results import MapDrawer
from brant_nipype.plotting.reports.tables import Table, read_table
from brant_nipype.state.outputs import Entities, Output, without

ComponentNames = Sequence[tuple[Entities, Sequence[str]]]  # Of each ICA, with its entities.
_MOST_DRAWN = 100
_CAPTION = (
    "Stability is a component's mean correlation with its match in the other restarts, and "
    "network_r is that with its best network. A stable component can still be an artefact, or "
    "noise, whose skewness is near 0. So look at each map."
)


@dataclass(frozen=True)
class Decomposition:
    """The table and the maps of one group ICA."""

    table: Table
    pictures: Sequence[Picture]


def draw_decompositions(
    outputs: Sequence[Output], geometry: Callable[[Output], Grid]
) -> Iterator[Decomposition]:
    """Draw each group ICA among the group's outputs. `geometry` gives a map's grid and meshes."""
    tables = [output for output in outputs if output.field == "component_table"]
    for maps in (output for output in outputs if output.field == "components_file"):
        (table,) = (read_table(t.path) for t in tables if t.entities == maps.entities)
        image, pictures = open_image(maps.path), []
        drawer = MapDrawer(next(image.volumes()) != 0, geometry(maps))
        for row, values in zip(table.records()[:_MOST_DRAWN], image.frames(), strict=False):
            picture = drawer.draw(maps, row["name"], np.asarray(values))
            pictures.append(replace(picture, caption="", scores={"Stability": row["stability"]}))
        title = f"Group ICA of {join_entities(without(maps.entities, 'seg'))}"
        yield Decomposition(replace(table, title=title, caption=_CAPTION), pictures)


def read_component_names(outputs: Sequence[Output]) -> ComponentNames:
    """Read the names of the components of each group ICA."""
    found = (output for output in outputs if output.field == "components_file")
    return [(output.entities, read_sidecar(output).get("ComponentNames", [])) for output in found]


def component_name(known: ComponentNames, entities: Entities) -> str:
    """Return the name of the group's component that a result is about, if it is about one."""
    for of_ica, names in known:
        if "comp" in entities and names and of_ica.items() <= entities.items():
            return names[int(entities["comp"]) - 1]
    return ""
