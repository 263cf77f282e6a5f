"""Multiple-comparison correction of a statistic that any program computed."""

import re
from typing import Any

import numpy as np

from brant_nipype.core.statistics.design import WITH_OWN_DF
from brant_nipype.core.statistics.external_maps import from_statistic
from brant_nipype.core.statistics.random_fields import Smoothness, estimate_fwhm, standardized
from brant_nipype.core.statistics.results import (
    Result,
    check_surface_corrections,
    correct_by_smoothness,
)
from brant_nipype.errors import InputError, SettingError
from brant_nipype.interfaces.base.specs import InputFile, MeshInputs, input_files, with_parameters
from brant_nipype.interfaces.stat.base import MaskInputs
from brant_nipype.interfaces.stat.results import (
    ADJUSTED,
    AtlasInputs,
    ResultOutputs,
    ResultStep,
    with_results,
)
from brant_nipype.io.group_data import MapStack, Stack, open_stack
from brant_nipype.io.images import open_image, shared_grid
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.notes import Code
from brant_nipype.settings.statistics import MultipleComparisonsSettings

# As SPM, BRANT and DPABI write it.
_IN_HEADER = re.compile(r"\{([TFZ])_\[([0-9.]+)(?:[, ]+([0-9.]+))?\]\}")


@with_parameters(MultipleComparisonsSettings)
class MultipleComparisonsInputs(MaskInputs, AtlasInputs, MeshInputs):
    in_file = InputFile("An unthresholded map, matrix or table of t, F, z or p.", mandatory=True)
    residual_files = input_files("The model's residual maps, 3D or 4D, for the smoothness.", False)


@with_results(*ADJUSTED, "z", "p_grf", "p_monte_carlo", "clusters", "cluster_labels")
class MultipleComparisonsOutputs(ResultOutputs):
    pass


class MultipleComparisons(ResultStep):
    """Correct a statistic by FDR, Bonferroni and cluster size, and list its clusters."""

    input_spec = MultipleComparisonsInputs
    output_spec = MultipleComparisonsOutputs
    revision = 4
    takes_surfaces = True

    def compute(self) -> None:
        options, path = self.options(MultipleComparisonsSettings), self.inputs.in_file
        mask_file, labels_file = self.given("mask_file"), self.given("labels_file")
        stack = open_stack([path], mask_file, (), True, labels_file, self.mesh_files)
        stack.prepare([0])
        if stack.layout.is_surface:
            check_surface_corrections(options.corrections)
        sidecar, values = read_sidecar(path), stack.read(0)
        kind, df = self._kind(stack, sidecar, options)
        if not np.isfinite(values).any():
            raise InputError("it has no value inside the mask. Check both.")
        is_masked = bool(self.given("mask_file")) or not isinstance(stack, MapStack)
        if kind == "p" and not is_masked:
            values[values == 1] = np.nan  # As outside our maps of p.
        elif isinstance(stack, MapStack) and (count := np.isnan(values).sum()):
            self.note(
                f"{count} voxels of the mask are 0 or have no value, and are left out.",
                Code.VOXELS_WITHOUT_VALUE,
            )
        if kind in ("t", "f") and sidecar.get("IncompleteCount"):
            self.note(
                "Some elements have fewer degrees of freedom. The z file allows for that.",
                Code.INCOMPLETE_ELEMENTS,
            )
        if kind in ("t", "f") and sidecar.get("Variance") in WITH_OWN_DF:
            self.note(
                "Each element has its own degrees of freedom, and their median is used. "
                "The z file allows for them.",
                Code.DEGREES_OF_FREEDOM_VARY,
            )
        tail = "greater" if kind == "f" or sidecar.get("OneSided") else options.tail
        result = from_statistic(values, kind, df, tail, stack.layout, options, is_masked)
        if options.corrections:
            if not result.clusters:
                raise SettingError(
                    f"{options.corrections[0]} needs a map of t, F or z. Leave it out."
                )
            smoothness = self._smoothness(result, stack, sidecar, df, options)
            methods = options.corrections
            correct_by_smoothness(
                result, stack.layout, smoothness, methods, tail, options, self.n_threads
            )
        self.start_results()
        self.prefix = path  # As "group", an output could take its input's place.
        self.name_regions(stack)
        self.save_result(result, stack, options.alpha, {})
        self.save_summary()

    def _kind(
        self, stack: Stack, sidecar: dict[str, Any], options: MultipleComparisonsSettings
    ) -> tuple[str, Any]:
        kind, df = str(sidecar.get("Statistic", "")).lower(), sidecar.get("DegreesOfFreedom")
        text = open_image(self.inputs.in_file).description if isinstance(stack, MapStack) else ""
        if not kind and (found := _IN_HEADER.search(text)):
            kind, df = (
                found[1].lower(),
                (float(found[2]), float(found[3])) if found[3] else float(found[2]),
            )
        if (kind := options.statistic or kind) not in ("t", "f", "z", "p"):
            raise InputError("it does not say that it holds t, F, z or p. Set statistic.")
        return kind, options.df or df

    def _smoothness(
        self,
        result: Result,
        stack: Stack,
        sidecar: dict[str, Any],
        df: Any,
        options: MultipleComparisonsSettings,
    ) -> Smoothness:
        """Return the smoothness: as set, or else from the residuals, the sidecar or the map."""
        mask, grid, residual_df = stack.layout.mask, stack.layout.grid, np.ravel(df)[-1]
        assert mask is not None
        assert grid
        if options.fwhm:
            return Smoothness(options.fwhm / grid.spacing, residual_df)
        if paths := self.given("residual_files"):
            shared_grid([self.inputs.in_file, *paths])
            maps, usable = standardized(np.vstack([open_image(p).read_series(mask) for p in paths]))
            return Smoothness(estimate_fwhm([maps], mask, usable & result.is_tested), residual_df)
        if known := sidecar.get("Smoothness"):
            return Smoothness(known["FWHM"] / grid.spacing, known["DegreesOfFreedom"])
        self.note(
            "The smoothness is the map's own, which any effect inflates. Give residual_files.",
            Code.SMOOTHNESS_FROM_MAP,
        )
        z = np.nan_to_num(result.values["z"])[None]
        return Smoothness(estimate_fwhm([z], mask, result.is_tested))
