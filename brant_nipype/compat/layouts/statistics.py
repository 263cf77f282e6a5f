"""The files of BRANT's STAT module."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from brant_nipype.compat.layouts.base import (
    Export,
    Source,
    copy_upright,
    read_records,
    safe_name,
    write_text_rows,
)
from brant_nipype.io.matlab import cell, write_mat
from brant_nipype.io.tables import read_tsv_numbers, read_tsv_rows

_CORRECTIONS = {"unc": "p", "fdrID": "p_fdr", "fdrN": "p_fdr_by", "bonf": "p_bonferroni"}


def result_exports(source: Source) -> Iterator[Export]:
    options, tags = source.facts["Parameters"], source.entities
    groups = list(map(safe_name, options["groups"]))
    is_plain = not (
        options["formula"] or options["correlate"] or options["weights"] or len(groups) > 2
    )
    if source.facts.get("Statistic") != "t" or tags.keys() - {"filter"} or not is_plain:
        return
    kind = "paired_t" if options["paired"] else "ttest2" if len(groups) > 1 else "ttest"
    stem = "_".join([kind, *tags.values(), "_vs_".join(groups) or "all"])
    if source.path.suffix != ".tsv":
        yield f"{stem}.nii", partial(copy_upright, source.path, 0)
        for theirs, ours in list(_CORRECTIONS.items())[1:]:
            if survivors := source.find_sibling(suffix=f"thresholded{ours[1:]}"):
                yield (
                    f"{theirs}_{options['alpha']:.3f}_{stem}.nii",
                    partial(copy_upright, survivors, 0),
                )
    elif (
        "n_nodes" not in (header := read_tsv_rows(source.path)[0])
        and len(header) == len(read_tsv_rows(source.path)) - 1
    ):
        yield from _matrix_test(source, stem, groups)


def _matrix_test(source: Source, stem: str, groups: list[str]) -> Iterator[Export]:
    t, z = (read_tsv_numbers(source.sibling(suffix=name))[1] for name in ("stat", "z"))
    sides = [
        np.nan_to_num(p) for p in (special.ndtr(-z), special.ndtr(z), 2 * special.ndtr(-abs(z)))
    ]
    files = {"tval": np.nan_to_num(t), "pval_right_unc": sides[0], "pval_left_unc": sides[1]}
    for theirs, ours in _CORRECTIONS.items():
        passes = (
            read_tsv_numbers(source.sibling(suffix=ours))[1] <= source.facts["Parameters"]["alpha"]
        )
        files |= (
            {f"h_{theirs}": np.where(passes, np.sign(t), 0)}
            if passes.any() or theirs == "unc"
            else {}
        )
    yield from (
        (f"{stem}_{name}.txt", partial(write_text_rows, v.tolist(), ","))
        for name, v in files.items()
    )
    column = source.facts["Parameters"]["group_column"].lower()
    people = [
        [source.rename(row["participant_id"]), row.get(column, "")]
        for row in read_records(source.sibling(suffix="design"))
    ]
    content = {
        "t_rst": files["tval"],
        "p_rst_unc": cell(sides),
        "tail_rst": cell(["right", "left", "both"]),
        "df": float(source.facts["DegreesOfFreedom"]),
        "subjs": np.array(people, dtype=object),
        "group_est": cell(groups),
    }
    yield f"{stem}.mat", partial(write_mat, content=content)
