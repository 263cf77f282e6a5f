"""Whoever changes a step's code raises its revision, or says that its results are unchanged."""

import json

import pytest

from brant_nipype.interfaces import ALFF
from brant_nipype.interfaces.base.revision import revision_of
from helpers import python
from revisions import RECORD, all_steps, describe_code, digest, explain, undecided


@pytest.fixture(scope="module")
def code():
    return describe_code()


def test_no_change_to_a_step_has_gone_without_a_decision(code):
    recorded, (present, uses) = json.loads(RECORD.read_text()), code
    steps = undecided(recorded, present, uses)
    assert not steps, explain(steps)
    assert recorded == present, "Record the revisions with: make revisions"


def test_every_step_declares_a_revision_of_its_own():
    assert [name for name, step in all_steps().items() if "revision" not in vars(step)] == []


@pytest.mark.parametrize(
    ("file", "among", "not_among"),
    [
        ("core/alff.py", "ALFF", "FCD"),
        ("cl/edges_cpu.cl", "FCD", "ALFF"),
        ("core/networks/clustering.py", "RunNetworks", "Realign"),
        ("plotting/reports/templates/study.html", "Reports", "ReHo"),
    ],
)
def test_a_changed_file_asks_for_a_decision_on_the_steps_that_use_it(code, file, among, not_among):
    present, uses = code
    earlier = present | {"files": present["files"] | {file: "other"}}
    steps = undecided(earlier, present, uses)
    assert (steps[among], not_among in steps) == ([file], False)
    raised = present | {"revisions": present["revisions"] | {among: 99}}
    assert among not in undecided(earlier, raised, uses)


def test_arithmetic_counts_and_comments_do_not():
    code = "def f(x):\n    return x / 2\n"
    explained = '"""Halves."""\ndef f( x ):\n    """Halve."""\n    return x/2  # Why.\n'
    assert digest(code, ".py") == digest(explained, ".py") != digest(code.replace("2", "3"), ".py")
    assert digest("a = b; // Why.", ".cl") == digest("a  = b;", ".cl") != digest("a = c;", ".cl")


def test_a_raised_revision_changes_the_hash_that_nipype_caches_by(monkeypatch):
    before = ALFF().inputs.get_hashval()[1]
    monkeypatch.setattr(ALFF, "revision", ALFF.revision + 1)
    assert ALFF().inputs.get_hashval()[1] != before


def test_another_packages_step_without_a_revision_goes_by_its_source(tmp_path):
    found = []
    for body in ("pass", "n = 2", "revision = 7", "revision = 7; n = 2"):
        text = f"from brant_nipype.interfaces import ALFF\nclass Theirs(ALFF):\n    {body}\n"
        (tmp_path / f"theirs{len(found)}.py").write_text(text)
        found.append(f"theirs{len(found)}")
    script = f"""
from importlib import import_module
from brant_nipype.interfaces.base.revision import revision_of
print(*(revision_of(import_module(name).Theirs) for name in {found}))"""
    plain, edited, declared, declared_and_edited = python("-c", script).stdout.split()
    assert plain != edited
    assert declared == declared_and_edited == f"7.{revision_of(ALFF)}"
