"""The functional network, hemisphere and centre of each region of an atlas."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from brant_nipype.core.regions.shapes import listed_centers
from brant_nipype.core.statistics.sample import level, number
from brant_nipype.io.files import StrPath, bundled
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.table_reader.numbers import is_missing
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.io.templates import read_coordinates
from brant_nipype.notes import Code, warn_once

# Where the networks come from: the atlas's names or table; the nearest of Seitzman's centres;
# the first for the cortex and the second for the rest; or a file given for one analysis.
OWN, NEAREST, OWN_AND_NEAREST, SUPPLIED = "atlas", "seitzman", "atlas+seitzman", "file"
SOURCE_TEXTS = {
    NEAREST: "Each region has the network of the nearest labelled centre of Seitzman et al., 2020.",
    OWN_AND_NEAREST: "Regions that the atlas gives no network are subcortical or cerebellar, as is "
    "the nearest centre of Seitzman et al., 2020.",
}
_KEYS = ("RegionNetworks", "RegionHemispheres", "RegionCenters", "NetworkSource")

_NO_NETWORK = re.compile(r"unassigned|uncertain|unknown|none|no network.*", re.IGNORECASE)
# As in Schaefer's 7Networks_LH_Vis_1, XCP-D's LH_Vis_1 and Gordon's L_Default_1.
_NETWORK_IN_NAME = re.compile(
    r"\d+networks_[LR]H_([a-z]+)(?:_.*)?"
    r"|[LR]H_((?:Vis|SomMot|DorsAttn|SalVentAttn|Limbic|Cont|Default|TempPar)[a-z]*)_.*\d"
    r"|[LR]_(Default|SMhand|SMmouth|Visual|FrontoParietal|Auditory|CinguloParietal|Salience|None"
    r"|RetrosplenialTemporal|CinguloOperc|VentralAttn|DorsalAttn|MedialParietal|ParietoOccip)_\d+",
    re.IGNORECASE,
)
_SIDES = {
    side: re.compile(rf"(?:^|[-_. ])(?:{side}h?|{word})(?:$|[-_. ])", re.IGNORECASE)
    for side, word in (("L", "left"), ("R", "right"))
}
_MIDLINE = re.compile(r"m|b|mid(line)?|both|bilateral", re.IGNORECASE)
_MIDLINE_MM, _FEW_REGIONS = 2, 20
_SEITZMAN_ORDER = (
    *("Visual", "SomatomotorDorsal", "SomatomotorLateral", "Auditory", "DorsalAttention"),
    *("VentralAttention", "CinguloOpercular", "Salience", "FrontoParietal", "DefaultMode"),
    *("ParietoMedial", "MedialTemporalLobe", "Reward"),
)
# By the code of the structure that each of Seitzman's centres lies in. Codes 0 to 2 are cortex.
_STRUCTURES = ("",) * 3 + ("Subcortical",) * 4 + ("Cerebellar",)


@cache
def network_centers() -> tuple[np.ndarray, tuple[str, ...]]:
    """Return Seitzman's centres that have a network, as points × 3 in MNI mm, and the networks."""
    points, _, networks = read_coordinates("seitzman300")
    labelled = [row for row, network in enumerate(networks) if network_name(network)]
    return points[labelled], tuple(networks[row] for row in labelled)


def _nearest(points: np.ndarray, centers: np.ndarray, labels: Sequence[str]) -> list[str]:
    known = np.isfinite(points).all(axis=1)
    nearest = np.full(len(points), len(labels))
    nearest[known] = np.linalg.norm(points[known, None] - centers, axis=-1).argmin(axis=1)
    return np.array([*labels, ""], dtype=object)[nearest].tolist()


def nearest_networks(points: np.ndarray) -> list[str]:
    """Return the network of the labelled Seitzman centre that is nearest to each point.

    `points` is points × 3, in MNI mm. A point that is NaN gets "".
    """
    return _nearest(points, *network_centers())


def _nearest_structures(points: np.ndarray) -> list[str]:
    """Return "Subcortical" or "Cerebellar" where the nearest of Seitzman's centres is that."""
    codes = read_rows(bundled("seitzman_2018_ROIs_anatomicalLabels.txt"))[1:]
    structures = [_STRUCTURES[int(code)] for (code,) in codes]
    return _nearest(points, read_coordinates("seitzman300")[0], structures)


def network_name(cell: str) -> str:
    """Return the network that a table's cell names; "" if it says that there is none."""
    return "" if is_missing(cell) or _NO_NETWORK.fullmatch(cell) else level(cell)


def in_order(networks: Iterable[str]) -> list[str]:
    """List the distinct networks: numbers by size, and Seitzman's from sensory to limbic.

    Others keep the order in which they first appear, with those outside the cortex last.
    """
    names = list(dict.fromkeys(filter(None, networks)))
    if set(names) <= set(_SEITZMAN_ORDER):
        return sorted(names, key=_SEITZMAN_ORDER.index)
    return sorted(names, key=lambda name: (name in _STRUCTURES, number(name) or 0))


def _network_in(name: str) -> str:
    match = _NETWORK_IN_NAME.fullmatch(name)
    return next(filter(None, match.groups())) if match else ""


def hemisphere_in(text: str) -> str:
    """Return "L", "R" or "M" (midline) if a name or a table's cell says so; else ""."""
    sides = [side for side, pattern in _SIDES.items() if pattern.search(text)]
    return sides[0] if len(sides) == 1 else "M" if "vermis" in text.lower() else ""


@dataclass(frozen=True, eq=False)
class RegionInfo:
    """Each region's network, hemisphere and centre. What is not known is "" or NaN."""

    networks: list[str]
    hemispheres: list[str]  # "L", "R", or "M" on the midline or across it.
    centers: np.ndarray  # Regions × 3, in mm.
    source: str = ""  # Of the networks.

    @classmethod
    def from_sidecar(cls, sidecar: Mapping[str, Any], count: int) -> "RegionInfo":
        """Read what the sidecar of a matrix or series with so many regions says of them."""

        def listed(key: str) -> list[Any]:
            values = sidecar.get(key)
            return values if isinstance(values, list) and len(values) == count else [""] * count

        centers = np.array([c or [np.nan] * 3 for c in listed("RegionCenters")], dtype=float)
        networks, sides = ([str(v or "") for v in listed(key)] for key in _KEYS[:2])
        return cls(networks, sides, centers, sidecar.get("NetworkSource", OWN) * any(networks))

    def record(self) -> dict[str, Any]:
        """Return what is known, for a sidecar."""
        values: list[Any] = [
            self.networks,
            self.hemispheres,
            listed_centers(self.centers),
            self.source,
        ]
        return {key: value for key, value in zip(_KEYS, values, strict=True) if any(value)}

    def columns(self) -> dict[str, list[str]]:
        """Return what is known beside the centres, as columns of a label table."""
        columns = {
            "network": self.networks,
            "hemisphere": self.hemispheres,
            "network_source": [self.source] * len(self.networks),
        }
        return {name: cells for name, cells in columns.items() if any(cells)}


def region_record(path: StrPath, count: int) -> dict[str, Any]:
    """Return what a matrix's sidecar says of its regions, for a file that is made from it."""
    return RegionInfo.from_sidecar(read_sidecar(path), count).record()


def table_centers(columns: Mapping[str, Sequence[str]], count: int) -> np.ndarray:
    """Return the x, y and z of a label table as regions × 3; NaN for what it lacks.

    Many centres without a negative coordinate are the indices of voxels, and do not count.
    """
    cells = (columns.get(axis, [""] * count) for axis in "xyz")
    centers = np.array([list(map(number, axis)) for axis in cells], dtype=float).T
    return centers * np.nan if count > _FEW_REGIONS and not (centers < 0).any() else centers


def describe_regions(
    names: Sequence[str],
    centers: np.ndarray | None = None,
    is_mni: bool = False,
    columns: Mapping[str, Sequence[str]] | None = None,
    anchors: np.ndarray | None = None,
) -> RegionInfo:
    """Give regions their networks and hemispheres: from a table, their names, or their centres.

    `centers` is regions × 3 in mm, and says nothing of either unless `is_mni`. `columns` are
    those of `LabelTable`, in the regions' order. `anchors` differ from the centres of regions
    that lie in both hemispheres, and stand in for them when the nearest network is sought.
    """
    columns = columns or {}
    centers = table_centers(columns, len(names)) if centers is None else centers
    anchors = centers if anchors is None else anchors
    points = anchors if is_mni else np.full_like(centers, np.nan)
    networks, source = _networks(names, columns, points)
    stated = [
        "M" if _MIDLINE.fullmatch(cell) else hemisphere_in(cell) or hemisphere_in(name)
        for cell, name in zip(columns.get("hemisphere", [""] * len(names)), names, strict=True)
    ]
    x = points[:, 0]
    is_midline = (np.abs(x) < _MIDLINE_MM) | (x != centers[:, 0])
    found = np.select([np.isnan(x), is_midline, x < 0], ["", "M", "L"], "R").tolist()
    _check_sides(stated, found)
    sides = [said or side for said, side in zip(stated, found, strict=True)]
    return RegionInfo(networks, sides, centers, source * any(networks))


def _networks(
    names: Sequence[str], columns: Mapping[str, Sequence[str]], points: np.ndarray
) -> tuple[list[str], str]:
    """Return each region's network, and where they come from."""
    if any(listed := list(map(network_name, columns.get("network", ())))):
        source = columns.get("network_source", [OWN])[0]
        return listed, source if source in (NEAREST, OWN_AND_NEAREST) else OWN
    named = list(map(_network_in, names))
    if 2 * sum(map(bool, named)) < len(names):
        return nearest_networks(points), NEAREST
    # Seitzman's networks would double the atlas's own, with a Visual beside its Vis.
    filled = [own or other for own, other in zip(named, _nearest_structures(points), strict=True)]
    return list(map(network_name, filled)), OWN if filled == named else OWN_AND_NEAREST


def _check_sides(stated: Sequence[str], found: Sequence[str]) -> None:
    pairs = [a + b for a, b in zip(stated, found, strict=True) if {a, b} <= {"L", "R"}]
    if 2 * (swapped := pairs.count("LR") + pairs.count("RL")) > len(pairs):
        warn_once(
            f"{swapped} regions lie on the other side than their names say. Check that the "
            "atlas is not mirrored, and that its table has its numbers.",
            Code.HEMISPHERES_SWAPPED,
        )
