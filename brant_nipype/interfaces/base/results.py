"""A step's result, which keeps its sidecars in a plain Nipype `Node`.

By default a Node deletes every file of its folder that is not a connected output, and an interface
cannot name further files to keep. Later steps read the sidecars, so these are put back.
"""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import InterfaceResult

from brant_nipype.interfaces.base.specs import leaves
from brant_nipype.io.files import replacing
from brant_nipype.io.sidecars import companions


class ResultWithSidecars(InterfaceResult):
    """A result that writes the sidecars and gradient tables of its remaining outputs again.

    A Node assigns `outputs` once it has cleaned its folder, and before it stores the result. So
    no other node ever sees an output without its sidecar.
    """

    def __init__(self, result: InterfaceResult, folder: Path) -> None:
        self.__dict__.update(result.__dict__)
        texts = (item for item in leaves(result.outputs.trait_get()) if isinstance(item, str))
        self._beside = {
            path: {file: file.read_bytes() for file in companions(path) if file.is_file()}
            for path in map(Path, set(texts))
            if folder in path.parents
        }

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "outputs":
            self._restore(self.__dict__.pop("_beside", {}))

    @staticmethod
    def _restore(beside: dict[Path, dict[Path, bytes]]) -> None:
        for path, contents in beside.items():
            for file, content in contents.items():
                if path.exists() and not file.exists():
                    with replacing(file) as partial:
                        partial.write_bytes(content)
