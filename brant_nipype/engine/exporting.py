"""Which of an output folder's files are exported for BRANT."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from brant_nipype.engine.batch.performing import Outcome
from brant_nipype.engine.ledger import GROUP, Ledger
from brant_nipype.engine.logs import say
from brant_nipype.engine.survey import assess, current_plans
from brant_nipype.errors import InputError
from brant_nipype.io.entities import to_label
from brant_nipype.io.files import StrPath, absolute
from brant_nipype.io.output_checks import check_writable
from brant_nipype.io.receipts import BOOKS, read_receipts
from brant_nipype.io.records import read_record
from brant_nipype.io.status import read_participants


def _current_files(ledger: Ledger) -> Iterator[Path]:
    """Of those that are done. What earlier settings left behind is not among them."""
    out_dir = ledger.out_dir
    for plan in current_plans(ledger, ledger.units()):
        if assess(ledger, plan).result.status != "done":
            continue
        if plan.unit == GROUP and not plan.task:
            folder = out_dir / GROUP
            yield from sorted([*folder.glob("*.*"), *folder.glob("statistics/*/*/*")])
        for receipt in read_receipts(out_dir, plan.unit, plan.stages).values():
            yield from (out_dir / name for name in receipt.sizes)
        for record in sorted((out_dir / BOOKS / plan.unit).glob("*.outcome.json")):
            if outcome := read_record(record, Outcome):
                yield from (out_dir / name for name in outcome.sizes)


def _original_names(ledger: Ledger) -> dict[str, str]:
    """A label has lost its folder's punctuation, which BRANT's ID keeps."""
    names = {unit: unit for unit in ledger.units()}
    for unit, source in read_participants(ledger.out_dir).items():
        parts = (part for part in Path(source).parts[::-1] if f"sub-{to_label(part)}" == unit)
        names[unit] = next(parts, unit.removeprefix("sub-"))
    return {unit: name for unit, name in names.items() if unit.startswith("sub-")}


def export_files(paths: Sequence[Path], ledger: Ledger, target: Path, show: bool) -> list[Path]:
    from brant_nipype.compat.export import write_exports

    present = [path for path in paths if path.suffix != ".json" and path.is_file()]
    written = write_exports(present, ledger.out_dir, target, _original_names(ledger))
    if show:
        say(
            f"Wrote {len(written)} files with BRANT's names in {target}."
            if written
            else "BRANT has none of these results, so nothing was exported."
        )
    return written


def export(out_dir: StrPath, export_dir: StrPath, *, progress: bool = True) -> list[Path]:
    """Write a study's or a step's results with BRANT's names and layouts. Returns the files."""
    ledger, target = Ledger(absolute(out_dir)), absolute(export_dir)
    if not ledger.out_dir.is_dir():
        raise InputError(f"{ledger.out_dir}: no such folder. Give the results of an earlier run.")
    check_writable(target, ledger.out_dir / BOOKS)
    paths = list(_current_files(ledger)) if ledger.units() else sorted(ledger.out_dir.iterdir())
    return export_files(paths, ledger, target, progress)
