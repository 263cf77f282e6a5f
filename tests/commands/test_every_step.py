"""The contract of every exported interface, and of the whole study's form."""

import pickle
import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from nicegui import Client, ui

from brant_nipype import InputError, Settings, interfaces
from brant_nipype.catalog.calls import Call, load_call
from brant_nipype.catalog.cli_values import from_words, to_words
from brant_nipype.catalog.steps import MODULES, all_steps, find_step
from brant_nipype.cli.parser import make_parser
from brant_nipype.cli.steps import describe_step, parse_call
from brant_nipype.gui.forms import StepForm, StudyForm
from brant_nipype.nodes.costs import declared_cost
from brant_nipype.settings.batch import RunSettings
from brant_nipype.settings.cluster import ClusterSettings
from brant_nipype.settings.section import plain
from helpers import ROOT

SAMPLES = [
    *(True, False, 0, 7, 100, 1000, 0.05, 2.5, -0.5),
    *("007", "aal", 'it\'s "odd", [x]', "--a", "red", "viridis", "vol ~= 0", "1:2:5,2:2:4"),
    *(
        (),
        (2, 60),
        (0.1, 0.2),
        (-4.5, 3.0, 8.0),
        ((2, 60), (3, 9)),
        ((-9.0, 1.0, 2.0), (4.0, 5.0, 6.0)),
    ),
    *(("slow4", (0.01, 0.1)), ("007", "a b"), ("a,b", "--c"), (3, "left"), {"RepetitionTime": 2}),
]


def values_of(field):
    """Every sample that it takes."""
    if field.is_path:
        Path("a file's 名.nii").touch()
        path = str(Path("a file's 名.nii").absolute())
        return [[path, path] if field.kind == "files" else path]
    taken = []
    for value in [*field.choices, field.choices[:2], ()] if field.choices else SAMPLES:
        with suppress(ValueError):
            taken.append(field.check(value))
    return taken


def settled(call):
    defaults = {name: field.default for name, field in call.entry.fields.items()}
    return (
        {name: plain(value) for name, value in (defaults | dict(call.inputs)).items()},
        call.run,
        call.cluster,
    )


@pytest.fixture
def page():
    with Client(ui.page("/")) as client:
        yield
    client.delete()


@pytest.mark.parametrize("name", interfaces.__all__)
def test_every_interface(name, page):
    entry, interface = find_step(name), getattr(interfaces, name)()
    assert entry.summary
    assert entry.module in list(MODULES)[:-1]
    assert entry.command not in make_parser()[1]
    assert find_step(entry.command) == entry
    assert declared_cost(type(interface))
    for spec in (interface.inputs, interface.output_spec()):
        assert [field for field, trait in spec.items() if not trait.desc] == []
    copy = pickle.loads(pickle.dumps(interface))
    assert copy.inputs.get_hashval() == interface.inputs.get_hashval()
    assert {n for n, _ in interface.inputs.items()} - entry.fields.keys() == {
        "num_threads",
        "code_version",
    }
    flags = re.findall(r"^  --(?:\[no-\])?([\w-]+)", describe_step(entry), re.MULTILINE)
    assert {name.replace("_", "-") for name in entry.fields} <= set(flags)

    values = {name: values_of(field) for name, field in entry.fields.items()}
    assert [name for name, own in values.items() if not own] == []
    form = StepForm(entry, lambda: None)
    run, cluster = (
        RunSettings(out_dir="a b", plugin="SGE"),
        ClusterSettings(setup=["a; b, c"], extra_args="--x"),
    )
    for turn in range(max(map(len, values.values()))):
        inputs = {name: own[turn % len(own)] for name, own in values.items()}
        call = Call(entry, {}, run, cluster).with_inputs(inputs, Path.cwd())
        assert settled(parse_call(entry, call.to_command()[2:])[0]) == settled(call)
        Path("saved.toml").write_text(call.to_toml())
        assert settled(load_call("saved.toml")) == settled(call)
        form.load("saved.toml")
        Path("saved.toml").write_text(form.read(False).settings)
        assert settled(load_call("saved.toml")) == settled(call)
        compile(call.to_python(), "equivalent", "exec")


def test_the_study_form_gives_back_what_it_loads(page):
    for name in ("atlas.nii", "names.txt"):
        Path(name).touch()
    rich = Settings(
        measures=["seed_connectivity", "network_metrics"],
        denoise={"low_pass": 0.1, "despike": True, "motion_terms": []},
        strategies=[
            "36P",
            {"name": "mine", "low_pass": 0.08, "despike": False, "tissue_terms": []},
        ],
        atlases=["aal", {"atlas_file": "atlas.nii", "labels_file": "names.txt", "regions": "1:9"}],
        seeds=[{"name": "pcc", "coordinates": [[0, -52, 26]], "radius": 6}],
        contrasts=[{"name": "a", "groups": ["01", "02"], "covariates": ["age", "sex"]}],
        statistics={"atlas": "aal", "corrections": []},
        run_files={"wm_mask_file": "{folder}/c2*.nii"},
    )
    Path("rich.toml").write_text(rich.to_toml())
    form = StudyForm(lambda: None)
    for path in (
        "rich.toml",
        ROOT / "data/study.toml",
        ROOT / "data/stored/format-1/settings.toml",
    ):
        form.load(path)
        filled, expected, made = form.read(False), Settings.from_file(path), {}
        for text in (filled.settings, filled.texts["study.toml"]):
            Path("again.toml").write_text(text)
            assert Settings.from_file("again.toml") == expected
        exec(filled.texts["Python"].rpartition("run(")[0], made)
        assert made["settings"] == expected


def test_commands_are_distinct():
    assert len({entry.command for entry in all_steps()}) == len(interfaces.__all__)


@pytest.mark.parametrize(
    ("step", "name", "typed", "value"),
    [
        ("NetworkMetrics", "sparsity", "0.1:0.1:0.3", (0.1, 0.2, 0.3)),
        ("NetworkMetrics", "sparsity", "[0.1 0.2]", (0.1, 0.2)),
        ("FCD", "threshold", "0.5,0.6", (0.5, 0.6)),
        ("ALFF", "frames", "1 60", (1, 60)),
        ("ALFF", "frames", "1,60 61,120", ((1, 60), (61, 120))),
        ("ALFF", "bands", "0.01 0.1", ((0.01, 0.1),)),
        ("DrawROIs", "coordinates", "-5,5,10;1,2,3", ((-5, 5, 10), (1, 2, 3))),
        ("GroupTest", "remove_strings", "001 1e3", ("001", "1e3")),
        ("SliceMap", "title", "Patients minus controls", "Patients minus controls"),
        ("SliceMap", "slices", "-20 0 20", (-20, 0, 20)),
        ("Denoise", "global_signal", "", True),
    ],
)
def test_values_as_people_type_them(step, name, typed, value):
    assert from_words(find_step(step).fields[name], typed.split(), name) == value


@given(
    st.sampled_from(["sparsity", "metrics", "seed", "weighted"]),
    st.lists(st.text("0123.,:;-e[]{} degr", max_size=8), max_size=3),
)
def test_any_words_give_a_value_that_can_be_typed_again_or_a_refusal(name, words):
    field = find_step("NetworkMetrics").fields[name]
    with suppress(InputError):
        value = from_words(field, words, name)
        assert field.check(value) == value
        assert to_words(field, value)
