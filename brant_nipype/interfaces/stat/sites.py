"""ComBat harmonisation of sites, and test-retest reliability by intraclass correlation (ICC)."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.statistics.coding import code_covariates
from brant_nipype.core.statistics.combat import harmonize
from brant_nipype.core.statistics.design import numbered, require_independent
from brant_nipype.core.statistics.reliability import intraclass
from brant_nipype.core.statistics.sample import (
    Sampler,
    combine,
    grouped,
    level,
    levels_of,
    varying_numbers,
)
from brant_nipype.errors import InputError, format_list, prefix_errors
from brant_nipype.interfaces.base.specs import output_file, output_files, with_parameters
from brant_nipype.interfaces.stat.base import StackInputs, StackStep
from brant_nipype.io.entities import to_label
from brant_nipype.io.files import split_extension
from brant_nipype.settings.designs import ENTITY_COLUMNS
from brant_nipype.settings.statistics import ComBatSettings, ICCSettings


@with_parameters(ComBatSettings)
class ComBatInputs(StackInputs):
    pass


class ComBatOutputs(TraitedSpec):
    out_files = output_files("Each scan without its site's effect, in the order given.")


class ComBat(StackStep):
    """Take each site's mean and variance out of maps, matrices or tables, by empirical Bayes."""

    input_spec = ComBatInputs
    output_spec = ComBatOutputs
    revision = 2

    def compute(self) -> None:
        options, stack = self.options(ComBatSettings), self.open(self.inputs.in_files)
        rows, column = self.match(stack, options), options.batch_column
        with prefix_errors(self.table_name):
            sampler = Sampler(options.discard_incomplete, self.note)
            rows = sampler.with_values(rows, [column, *options.covariates])
            names, sites = levels_of(rows, column), numbered([row[column] for row in rows])
            alone = [
                row.person
                for row, site in zip(rows, sites, strict=True)
                if (sites == site).sum() < 2
            ]
            if alone or len(names) < 2:
                raise InputError(
                    f"ComBat needs two sites, with two scans or more in each. "
                    f"Check the {column} of {format_list(alone) or 'everyone'}."
                )
            kept, owners = code_covariates(rows, options.covariates, options.categorical, self.note)
            whole = np.column_stack([np.eye(len(names))[sites], kept])
            require_independent(whole, [column] * len(names) + owners)
        stack.prepare(scans := [row.parts[0][0] for row in rows])
        values = stack.gather_each(scans)
        harmonize(values, sites, kept)
        stems = [split_extension(stack.names[scan])[0] for scan in scans]
        if len(set(stems)) < len(stems):  # Only their folders tell them apart.
            stems = [
                f"sub-{to_label(row.person)}_{stem}" for row, stem in zip(rows, stems, strict=True)
            ]
        if len(set(stems)) < len(stems):
            raise InputError("a person has two files of one name. Rename them.")
        for stem, harmonized in zip(stems, values, strict=True):
            ending = f"combat{stack.extension}"
            stack.write(
                self.output("out_files", ending, {"Sites": names}, f"{stem}.tsv"), harmonized
            )


@with_parameters(ICCSettings)
class ICCInputs(StackInputs):
    pass


class ICCOutputs(TraitedSpec):
    icc_file = output_file("The intraclass correlation, in the inputs' form.")
    n_file = output_file("How many sessions have each element.")


class ICC(StackStep):
    """Measure test-retest reliability. Several scans of one session are averaged."""

    input_spec = ICCInputs
    output_spec = ICCOutputs
    revision = 2

    def compute(self) -> None:
        options, stack = self.options(ICCSettings), self.open(self.inputs.in_files)
        rows, sampler = self.match(stack, options), Sampler(options.discard_incomplete, self.note)
        with prefix_errors(self.table_name):
            rows = sampler.with_values(rows, [options.session_column, *options.covariates])
            rows = sampler.by_person(rows, options.pair_column)
            visits = grouped(
                rows, lambda row: f"{row.person}\t{level(row[options.session_column])}"
            )
            columns = [name.lower() for name in options.covariates]
            categories = {name.lower() for name in (*options.categorical, *ENTITY_COLUMNS)}
            varying = varying_numbers(list(visits.values()), columns, categories)
            rows = [combine(runs, [1 / len(runs)] * len(runs), varying) for runs in visits.values()]
            rows = sampler.repeated(rows)
            if len({row.person for row in rows}) < 2:
                raise InputError("an ICC needs two people or more, with two sessions each.")
            kept = code_covariates(rows, options.covariates, options.categorical, self.note)[0]
        stack.prepare(sorted(scan for row in rows for scan, _ in row.parts))
        values, people = (
            stack.gather([r.parts for r in rows]),
            numbered([f"#{r.person}" for r in rows]),
        )
        found = intraclass(values, people, kept, options.method, options.min_share)
        if np.isnan(found).all():
            raise InputError(f"none of the {stack.noun} varies. Check the files and the mask.")
        self.findings = {"PeopleCount": int(people.max()) + 1, "MedianICC": np.nanmedian(found)}
        stack.write(self.output("icc_file", f"icc{stack.extension}"), found)
        counts = np.isfinite(values).sum(axis=0)
        stack.write(self.output("n_file", f"n{stack.extension}"), counts)
