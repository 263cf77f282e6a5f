"""Naming the regions of a series or a matrix, from its header and a label table."""

import re
from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io import spaces
from brant_nipype.io.atlases import distinct_names
from brant_nipype.io.entities import entities_of
from brant_nipype.io.files import StrPath
from brant_nipype.io.label_tables import loose_name, read_label_table, read_labels
from brant_nipype.io.region_networks import RegionInfo, describe_regions
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.templates import read_coordinates
from brant_nipype.notes import Code, warn_once
from brant_nipype.settings.regions import CoordinateSet


def counting_stem(names: Sequence[str]) -> str | None:
    """Return the word before the number, if names only count, as V1, V2 or 1, 2 do; else None."""
    matches = [re.fullmatch(r"(.*?)[\d.:]+s?", name) for name in names]
    stems = {loose_name(match[1]) if match else None for match in matches}
    return stems.pop() if len(stems) == 1 else None


def _header_numbers(header: list[str] | None) -> list[int]:
    """Return the atlas values that a header consists of; none if it has other names."""
    numbers = list(map(int, header)) if header and all(map(str.isdecimal, header)) else []
    return numbers if len(set(numbers)) == len(numbers) and 0 not in numbers else []


def _match_by_name(header: list[str], labels: dict[int, str]) -> list[int]:
    """Return each column's number in the labels; none unless they have all of its names."""
    for spell in (str, loose_name):
        numbers = {spell(name): number for number, name in labels.items()}
        found = [numbers.get(spell(name), 0) for name in header]
        if all(found) and len(set(found)) == len(found):
            return found
    return []


def _check_overwriting(
    header: list[str], labels: dict[int, str], path: StrPath, labels_file: StrPath
) -> None:
    """Refuse labels that would give one column the name of another."""
    old, new = list(map(loose_name, header)), list(map(loose_name, labels.values()))
    listed = set(new)
    for name, was, becomes in zip(header, old, new, strict=True):
        if was != becomes and was in listed and not was.isdecimal():
            raise InputError(
                f"{labels_file}: it has '{name}' in another place than the header of {path} "
                "does, and some other names differ. Give both the same names, or leave "
                "labels_file out."
            )
    if counting_stem(header) is None and old != new:
        warn_once(
            f"{labels_file}: its names differ from the table's own, and replace them in order.",
            Code.NODE_NAMES_DIFFER,
        )


def name_columns(
    header: list[str] | None, count: int, path: StrPath, labels_file: StrPath | None
) -> dict[int, str]:
    """Return distinct region names by number, in the columns' order.

    They are the label table's, the header's, or numbers. A header that has the table's names or
    numbers says which column is which; only otherwise are the labels taken in order.
    """
    numbers = _header_numbers(header)
    if not labels_file:
        numbers = numbers if numbers == sorted(numbers) else []
        numbers = numbers or list(range(1, count + 1))
        return distinct_names(dict(zip(numbers, header or map(str, numbers), strict=True)))
    as_listed = dict(sorted(read_labels(labels_file).items()))
    labels = distinct_names(as_listed)
    if not (numbers and set(numbers) <= labels.keys()):
        numbers = _match_by_name(header or [], labels)
    if numbers:
        if numbers != sorted(numbers):
            warn_once(
                f"{labels_file}: its order is not that of the table's header, which is kept.",
                Code.LABELS_MATCHED_BY_NAME,
            )
        return {number: labels[number] for number in numbers}
    if len(labels) != count:
        raise InputError(
            f"{labels_file}: it names {len(labels)} regions, but {path} has {count}. "
            "Give a row for each."
        )
    if header:
        _check_overwriting(header, as_listed, path, labels_file)
    return labels


def _describe_named_set(names: Sequence[str]) -> RegionInfo | None:
    """Describe the spheres of a named set, of which earlier releases kept only the names."""
    for name in (name for name in get_args(CoordinateSet) if names[0].startswith(name)):
        centers, _, networks = read_coordinates(name)
        rows = {f"{name}_{row + 1:03}": row for row in range(len(centers))}
        if set(names) <= rows.keys():
            taken = [rows[node] for node in names]
            columns = {"network": [networks[row] for row in taken]}
            return describe_regions(names, centers[taken], True, columns)
    return None


def describe_columns(
    names: Mapping[int, str], path: StrPath, labels_file: StrPath | None, is_mni: bool | None = None
) -> RegionInfo:
    """Return the networks, hemispheres and centres of the regions of a series or a matrix.

    `names` are those of `name_columns`. The label table comes first, then the file's sidecar,
    then the names. A table's centres are in MNI space, unless the file's name has another.
    """
    if is_mni is None:
        is_mni = spaces.is_mni(entities_of(path).get("space", "MNI"))
    columns = read_label_table(labels_file).cells(names) if labels_file else {}
    stored = RegionInfo.from_sidecar(read_sidecar(path), len(names))
    if stored.source and "network" not in columns:
        return stored
    if not columns and (named := _describe_named_set(list(names.values()))):
        return named
    if "x" not in columns and np.isfinite(stored.centers).any():  # Of an unknown space.
        return describe_regions(list(names.values()), stored.centers, False, columns)
    return describe_regions(list(names.values()), None, is_mni, columns)
