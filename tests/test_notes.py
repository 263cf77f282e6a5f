"""Every note has a code, and the sidecars keep it beside the text."""

import ast

from brant_nipype.interfaces import ALFF
from brant_nipype.notes import Code
from helpers import CLEAN, ROOT, outputs, sidecar


def note_calls():
    """Yield the place and the syntax tree of each call in the package that makes a note."""
    for path in sorted((ROOT / "brant_nipype").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if not isinstance(node, ast.Call):
                continue
            if ast.unparse(node.func).rpartition(".")[2] in ("note", "_note", "Note"):
                yield f"{path.relative_to(ROOT)}:{node.lineno}", node


def gives_code(call):
    """Return whether the call passes a code other than the catch-all. A bare title needs none."""
    if call.args and ast.unparse(call.args[0]) == "''":
        return True
    codes = [*call.args[1:2], *(given.value for given in call.keywords if given.arg == "code")]
    return any(ast.unparse(code) != "Code.OTHER" for code in codes)


def test_every_note_in_the_source_gives_a_code():
    calls = list(note_calls())
    assert len(calls) > 50
    assert [place for place, call in calls if not gives_code(call)] == []


def test_a_sidecar_has_the_code_of_each_note():
    written = sidecar(outputs(ALFF, in_file=CLEAN).alff)
    notes = dict(zip(written["NoteCodes"], written["Notes"], strict=True))
    assert notes[Code.NO_BRAIN_MASK].startswith("No mask_file was given")
    assert Code.OTHER not in notes
