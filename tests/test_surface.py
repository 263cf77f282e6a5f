"""A program written against a release keeps working: nothing that it could name has changed."""

import json

import pytest

from helpers import ROOT
from surface import describe_surface

RELEASES = sorted((ROOT / "data/stored").glob("surface-*.json"))


def breaks(released, present, place=""):
    """What has gone or changed, and what is newly required."""
    if isinstance(released, dict) and isinstance(present, dict):
        for name, item in released.items():
            yield from breaks(item, present.get(name), f"{place}/{name}")
        for name in present.keys() - released.keys():
            if str(present[name]).endswith("required"):
                yield f"{place}/{name} is newly required"
    elif isinstance(released, list) and isinstance(present, list):
        yield from (f"{place} lacks {name}" for name in released if name not in present)
    elif released != present:
        yield f"{place} was {released}, and is {present}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_released_surface_is_whole(release):
    assert list(breaks(json.loads(release.read_text()), describe_surface())) == []


def test_a_break_is_found_and_an_addition_is_none():
    released = {"names": ["a", "b"], "run": {"x": "0: required", "y": "1"}}
    assert list(breaks(released, {"names": ["a", "b", "c"], "run": released["run"]})) == []
    assert list(
        breaks(released, {"names": ["a"], "run": {"x": "1: required", "z": "required"}})
    ) == [
        "/names lacks b",
        "/run/x was 0: required, and is 1: required",
        "/run/y was 1, and is None",
        "/run/z is newly required",
    ]
    assert RELEASES
