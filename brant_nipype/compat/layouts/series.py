"""The files of BRANT's Preprocess module, and of its motion summary."""

from collections.abc import Iterator
from functools import partial

from brant_nipype.compat.layouts.base import (
    Export,
    Source,
    copy_image,
    read_records,
    to_number,
    write_text_rows,
)
from brant_nipype.io.files import split_extension, write_text
from brant_nipype.io.tables import read_tsv_numbers

_MOTION = {
    "max_translation": "max-abstranslation(mm)",
    "max_rotation": "max-absrotation(deg)",
    "max_step": "max-motion-Dijk(mm)",
    "mean_step": "mean-motion-Dijk(mm)",
    "n_steps_over_0p1": "num-movements-Dijk(>0.1mm)",
    "mean_turn": "mean-rotation-Dijk(deg)",
    "mean_fd_power": "mean-FD(mm)",
    "n_fd_from_0p5": "num-FD>0.5",
}


def series_name(source: Source) -> str:
    """Name a series. A study's runs get BRANT's name, after the letters of what was done."""
    first = source.facts["Sources"][0]
    if not first.startswith(("bids:", "file:")):
        return split_extension(first)[0]
    steps = {step["Step"] for step in (source.facts, *source.facts["EarlierSteps"])}
    done = (
        "space" in source.output.entities,
        "ResampleBOLD" in steps,
        source.facts.get("SliceTimingCorrected"),
    )
    return (
        "".join(letter for letter, is_done in zip("wra", done, strict=True) if is_done) + "brant_4D"
    )


def denoised_exports(source: Source) -> Iterator[Export]:
    facts, who = source.facts, source.subject
    is_unfiltered = source.port in ("unfiltered_file", "gsr_unfiltered_file")
    if is_unfiltered or source.port in ("out_file", "gsr_out_file"):
        regressed = "dGSR" if "global_signal" in facts["Regressors"] else "dnoGSR"
        start = "f" if "PassBand" in facts else ""
        start += "" if facts["Parameters"]["order"] == "filter" else regressed
        if start and not (facts["Parameters"]["order"] == "regress" and is_unfiltered):
            yield f"{who}/{start}{series_name(source)}.nii", partial(copy_image, source.path)
    elif source.port == "regressors_file":
        names, values = read_tsv_numbers(source.path)
        columns = dict(zip(names, values.T, strict=True))
        if (moved := columns.get("framewise_displacement")) is not None:
            yield (
                f"{who}/framewise_displacement_{who}.txt",
                partial(write_text_rows, moved[:, None], ""),
            )
            kept = 1 - columns["censored"][:, None]
            yield f"{who}/temporal_mask_FD_{who}.txt", partial(write_text_rows, kept, "")


def motion_exports(source: Source) -> Iterator[Export]:
    if source.path.suffix == ".txt":
        yield (
            "brant_headmotion_exclusions.txt",
            lambda target: write_text(target, source.path.read_text("utf-8")),
        )
    elif (runs := read_records(source.path)) and "max_step" in runs[0]:
        rows = [
            [source.rename(r["participant_id"]), *(to_number(r[key]) for key in _MOTION)]
            for r in runs
        ]
        yield (
            "brant_headmotion_result.csv",
            partial(write_text_rows, [["subject-name", *_MOTION.values()], *rows], ","),
        )
