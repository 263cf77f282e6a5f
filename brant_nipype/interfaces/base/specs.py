"""Input specifications, with parameters taken from their one declaration in `settings`."""

import hashlib
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    OutputMultiObject,
    TraitError,
    Undefined,
    isdefined,
    traits,
)
from pydantic import ValidationError

from brant_nipype.errors import SettingError
from brant_nipype.io.acquisition import LONGEST_TR, SHORTEST_TR
from brant_nipype.io.files import absolute
from brant_nipype.io.sidecars import companions
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.settings.messages import allowed_values, stated_cause, validator
from brant_nipype.settings.section import Section, plain

Spec = TypeVar("Spec", bound=type[BaseInterfaceInputSpec])


def leaves(value: Any) -> Iterator[Any]:
    """Yield the items of nested lists and dictionaries, or the value if it is neither."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


def _only_item(name: str, value: Any) -> Any:
    """Return the item of a list of one, as a step that takes several files gives for one."""
    while isinstance(value, list | tuple) and len(value) == 1:
        (value,) = value
    if isinstance(value, list | tuple):
        raise TraitError(
            f"{name} is given a list of {len(value)} where it takes one file. "
            "Choose one, or run the step on each with a MapNode."
        )
    return value


class InputFile(File):
    """An existing file, or a list of one, made absolute.

    Links are not followed: a sidecar lies beside the link.
    """

    def __init__(self, desc: str = "", mandatory: bool = False, **metadata: Any) -> None:
        if mandatory:
            metadata["mandatory"] = True
        super().__init__(exists=True, desc=desc, is_input_file=True, **metadata)

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        path = Path(super().validate(objekt, name, _only_item(name, value))).absolute()
        return path if return_pathlike else str(path)


class InputPath(traits.TraitType):
    """A folder, a file or a glob, made absolute."""

    info_text = "an existing path"

    def __init__(self, desc: str, must_exist: bool = True) -> None:
        super().__init__(Undefined, desc=desc, mandatory=True, hash_files=False)
        self.must_exist = must_exist

    def validate(self, objekt: Any, name: str, value: Any) -> Any:
        value = _only_item(name, value)
        if isinstance(value, str | PathLike) and (absolute(value).exists() or not self.must_exist):
            return str(absolute(value))
        return value if value is Undefined else self.error(objekt, name, value)


class InputLabels(traits.List):
    """A list of labels. One label alone is a list of one, as one file is."""

    def __init__(self, desc: str) -> None:
        super().__init__(traits.Str, hash_files=False, desc=desc)

    def validate(self, objekt: Any, name: str, value: Any) -> Any:
        return super().validate(objekt, name, [value] if isinstance(value, str) else value)


def output_file(desc: str) -> File:
    return File(exists=True, desc=desc)


def output_files(desc: str) -> Any:
    return traits.List(File(exists=True), is_list=True, desc=desc)


def output_file_or_files(desc: str) -> Any:
    """A single file is given by itself, and not in a list."""
    return OutputMultiObject(File(exists=True), is_list=True, desc=desc)


def input_files(desc: str, mandatory: bool = True) -> Any:
    needed = {"mandatory": True} if mandatory else {}
    return InputMultiObject(InputFile(), is_input_file=True, desc=desc, **needed)


def metadata_input() -> Any:
    return traits.Dict(hash_files=False, desc="BIDS metadata, if not all in the sidecar.")


def head_radius_input() -> Any:
    desc = "In mm, for displacement. Jenkinson's ball is 1.6 times as large."
    return traits.Range(0.5, 200.0, 50.0, usedefault=True, desc=desc)


def mni_input() -> Any:
    """Make the input that says whether the images are in human MNI space."""
    return traits.Bool(
        desc="It is in human MNI space, so places can be named. Unset: as its name or grid shows."
    )


def skip_zeros_input() -> Any:
    desc = "Take 0 for no value, as it is outside the mask of our maps and on VMHC's midline."
    return traits.Bool(False, usedefault=True, desc=desc)


def tr_input() -> Any:
    return traits.Range(
        SHORTEST_TR,
        LONGEST_TR,
        desc="Repetition time in seconds. Unset: from the sidecar, then the header.",
    )


class Parameter(traits.TraitType):
    """A trait that accepts exactly what a settings file would."""

    def __init__(self, section: type[Section], name: str) -> None:
        field = section.model_fields[name]
        super().__init__(field.default, usedefault=True, desc=field.description, hash_files=False)
        self.section, self._name = section, name
        self.info_text = allowed_values(section, name)

    def validate(self, objekt: Any, name: str, value: Any) -> Any:
        try:
            return validator(self.section, self._name).validate_python(plain(value))
        except ValidationError as error:
            if cause := stated_cause(error):
                raise TraitError(f"{name}: {cause}.") from None
        return self.error(objekt, name, value)


def with_parameters(section: type[Section]) -> Callable[[Spec], Spec]:
    """Give an input specification a trait for each parameter of a settings section."""

    def add(spec: Spec) -> Spec:
        for name in section.model_fields:
            if not name.endswith("_file"):  # Those are declared as input files, to be hashed.
                spec.add_class_trait(name, Parameter(section, name))
        return spec

    return add


class StepInputs(BaseInterfaceInputSpec):
    """The inputs that every step has."""

    num_threads = traits.Range(
        low=1, nohash=True, desc="Most threads to use. Unset: 1 in a node, otherwise every core."
    )
    code_version = traits.Str(
        desc="Set for you, so that a revised step does not reuse cached results."
    )

    def files(self) -> list[str]:
        """Every input file that is set, the main one first."""
        # By the class's traits, since a MapNode replaces those that it iterates over.
        names = self.class_trait_names(is_input_file=True)
        main = ("in_file", "in_files", *self.class_trait_names(is_main=True))
        values = [getattr(self, name) for name in sorted(names, key=lambda n: (n not in main, n))]
        return [str(file) for file in leaves(values) if isdefined(file)]

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Return Nipype's hash of the inputs, extended by the files' names and sidecars.

        Steps read those, though they are not inputs.
        """
        listed, value = super().get_hashval(hash_method)
        digest = hashlib.sha256(value.encode())
        for sidecar in (path for file in self.files() for path in companions(file)):
            digest.update(sidecar.name.encode(errors="replace"))
            digest.update(sidecar.read_bytes() if sidecar.is_file() else b"")
        return listed, digest.hexdigest()[:32]


class ScaleInputs(StepInputs):
    scale = traits.Range(
        0.5,
        50.0,
        1.0,
        usedefault=True,
        desc="Work as if the head were this many times as large: about 2.5 for a macaque, and 9 "
        "for a rat. The outputs keep true millimetres.",
    )


class TemplateInputs(ScaleInputs):
    template_file = InputFile("A template. Unset: the built-in one.")
    template_mask_file = InputFile(
        "Its brain. Unset: the template must have no skull.", requires=["template_file"]
    )
    template_contrast = traits.Enum("T1w", "T2w", usedefault=True, desc="Of that template.")

    def template(self) -> TemplateFiles:
        if self.scale != 1 and not self.template_file:
            raise SettingError("scale is for an animal, and so needs its template_file. Give it.")
        files = self.template_file or None, self.template_mask_file or None
        return TemplateFiles(*files, self.scale, self.template_contrast)


class SeriesInputs(StepInputs):
    in_file = InputFile("A time series.", mandatory=True)


class MaskedSeriesInputs(SeriesInputs):
    mask_file = InputFile("The brain mask. Unset: every voxel that varies.")


class MeshInputs(StepInputs):
    mesh_files = input_files(
        "For surface data, the midthickness mesh of each hemisphere. Unset: those that the series "
        "or the mask carries, or else the template's.",
        mandatory=False,
    )
