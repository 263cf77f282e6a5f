"""Reading the names of an atlas's regions, in the formats of the usual programs."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from xml.etree import ElementTree

from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.table_reader.delimiters import Rows
from brant_nipype.io.table_reader.numbers import is_missing, is_number, is_text, plain
from brant_nipype.io.table_reader.rows import is_comment, read_rows
from brant_nipype.io.table_reader.sizes import require_room
from brant_nipype.io.table_reader.workbooks import is_workbook
from brant_nipype.notes import Code, warn_once
from brant_nipype.text import read_text

Pairs = list[tuple[int, str]]
Entries = tuple[Pairs | list[str], dict[str, list[str]]]  # With the further columns.

# Column headings are compared without letter case or punctuation, the likeliest first.
_REGION = "(roi|region|parcel|area|node|label|structure|struct|seg)"
_INDEX_HEADINGS = ("index", f"{_REGION}?(index|idx|id|number|num|no|nr|value|key)", _REGION)
_NAME_HEADINGS = ("name", "label", f"{_REGION}(name|label)s?", f"(name|{_REGION})s?")
_OTHER_HEADING = re.compile(
    r"[rgbas]|red|green|blue|alpha|opacity|.*colou?r.*|rgba?|hex|(mni|cog|cent[a-z]+)?[xyz](mm|mni)?"
    r"|.*coord.*|mni|cent(er|re|roid)|hemi(sphere)?|side|size|volume|n?vox(els|num)?|radius"
)
# The further columns that are kept, each with its headings.
_KEPT_HEADINGS = {
    "network": (
        *("(network|net|system)(name|label)", "network|system|community|rsn"),
        *("(yeo)?(7networks?|networks?7)(name)?|yeo7?", "(yeo)?(17networks?|networks?17)|yeo17"),
        "module",
    ),
    "network_source": ("networksource",),
    "hemisphere": ("hemi(sphere)?|side",),
    **{axis: (f"(mni|cog|cent[a-z]+)?{axis}(mm|mni)?",) for axis in "xyz"},
}
_COLOR = re.compile(
    r"(#|0x)[0-9a-f]{3,8}|(rgba?)?[\[(]?([-+]?[\d.]+[\s,;]+){2,3}[-+]?[\d.]+[\])]?"  # Or a point.
    r"|(light|dark)? ?(red|green|blue|yellow|orange|purple|violet|pink|brown|cyan|magenta|black"
    r"|white|gr[ae]y|teal|navy|gold)",
    re.IGNORECASE,
)
_R_HEADER = ["", "x"]  # What R writes above a vector.
_SIDES = {"l", "r", "lh", "rh", "left", "right"}
_BACKGROUND = re.compile(
    r"back ?ground.*|bg|medial.?wall|unknown|unclassified|unlabell?ed|none|clear label|[?*.]+|0"
)
_NUMBERED_LINE = re.compile(r"\d+(\s+[^\s,;].*)?")
_NUMBER_MARK = re.compile(r"^(\d+) ?[.:)=] +")  # As in "1. Insula".
_THREE_NUMBERS = re.compile(r"([-+\d.]+ +){2}[-+\d.]+")
_LAST_NUMBERS = re.compile(r"(\s+[-+]?[\d.]+){3,}$")
_WORKBENCH_COLOR = re.compile(r"\d+(\s+\d+){4}")


@dataclass(frozen=True)
class LabelTable:
    """Region names by atlas value. A plain list gives no values, and is counted from 1."""

    names: dict[int, str]
    is_list: bool = False
    # Any of `network`, `network_source`, `hemisphere`, `x`, `y` and `z`, by atlas value.
    columns: dict[str, dict[int, str]] = field(default_factory=dict)

    def cells(self, numbers: Iterable[int]) -> dict[str, list[str]]:
        """Return the further columns, for these regions."""
        numbers = list(numbers)
        return {name: [cells[n] for n in numbers] for name, cells in self.columns.items()}

    def renumbered(self, numbers: Iterable[int]) -> "LabelTable":
        """Return the table with other values for its rows, in rising order."""
        old = dict(zip(numbers, sorted(self.names), strict=True))
        columns = {name: {n: cells[old[n]] for n in old} for name, cells in self.columns.items()}
        return replace(self, names={n: self.names[old[n]] for n in old}, columns=columns)


def loose_name(text: str) -> str:
    """Return a name as it is compared: its letters and digits, in lower case."""
    return "".join(filter(str.isalnum, text.casefold()))


def _whole(cell: str) -> int | None:
    value = float(cell) if is_number(cell) else -1.0
    return int(value) if value >= 0 and value.is_integer() else None


def _is_value(cell: str) -> bool:
    """Return whether a cell is a number, a colour or a point, and so no name."""
    return is_number(cell) or bool(_COLOR.fullmatch(cell))


def _from_xml(path: StrPath, text: str) -> Pairs:
    """Read FSL's description of an atlas, or SPM's, in which index and name are elements."""
    if "<!ENTITY" in text:  # They can expand without limit, or name other files.
        raise InputError(f"{path}: it defines XML entities, which are not read. Remove them.")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: this is not valid XML ({error}). Correct it.") from None
    pairs = []
    for label in root.iter("label"):
        index = _whole(label.get("index") or label.findtext("index") or "")
        if index is None:
            raise InputError(f"{path}: a <label> has no whole number as its index. Give it one.")
        pairs.append((index, " ".join((label.findtext("name") or label.text or "").split())))
    kind = (root.findtext("header/type") or "").strip().lower()
    names_zero = not _BACKGROUND.fullmatch(dict(pairs).get(0, "0").lower())
    # There the index counts the volumes of a 4D image, and the label image's values are 1 higher.
    counts_volumes = kind.startswith(("probab", "statistic")) or (not kind and names_zero)
    return [(index + counts_volumes, name) for index, name in pairs]


def _from_workbench(lines: list[str]) -> Pairs | None:
    """Read Workbench's list: a line with the name, then one with the value and the colour."""
    names, colors = lines[::2], lines[1::2]
    if len(names) != len(colors) or any(map(_WORKBENCH_COLOR.fullmatch, names)):
        return None
    if not all(map(_WORKBENCH_COLOR.fullmatch, colors)):
        return None
    return [(int(color.split()[0]), name) for name, color in zip(names, colors, strict=True)]


def _count_values(words: list[str]) -> int:
    """Count the numbers and hexadecimal colours that a list of words starts with."""
    are_values = (is_number(word) or (word[0] == "#" and _is_value(word)) for word in words)
    return next((place for place, is_value in enumerate(are_values) if not is_value), len(words))


def _from_lookup_table(path: StrPath, lines: list[str]) -> Pairs | None:
    """Read lines of a value, and a name that may have spaces and have numbers on either side.

    FSLeyes and ITK-SNAP put the colour before the name, and FreeSurfer after it. MRIcron ends
    with a code.
    """
    lines = [_NUMBER_MARK.sub(r"\1 ", line) for line in lines]
    if not all(map(_NUMBERED_LINE.fullmatch, lines)):
        return None
    tabs = {line.count("\t") for line in lines}
    if len(tabs) == 1 and min(tabs) and not any(map(_THREE_NUMBERS.search, lines)):
        return None  # An ordinary table.
    rows = [re.sub(r"\s#\s.*", "", line).split() for line in lines]
    regions = [row for row in rows if int(row[0])]
    if not regions or all(_count_values(row) == len(row) for row in regions):
        return None
    before = min(_count_values(row) for row in regions)
    after = min(_count_values(row[::-1]) for row in regions) if before < 4 else 0
    if before == 3:
        raise InputError(
            f"{path}: the three numbers before each name may be a point, and no region's number. "
            "Add a header, such as x y z name."
        )
    if before == 2 and len({row[1] for row in regions}) == 1:
        before = 1  # As in "7 Networks".
    if after == 1 and len({tuple(row[before:-1]) for row in regions}) < len(regions):
        after = 0  # As in "Network 1", the number is a part of the name.
    names = (" ".join(row[before : len(row) - after]) for row in rows)
    quoted = ((re.match('"(.*?)"', name), name) for name in names)
    return [
        (int(row[0]), match[1] if match else name)
        for row, (match, name) in zip(rows, quoted, strict=True)
    ]


def _headed(header: list[str], headings: tuple[str, ...]) -> list[int]:
    """List the columns that have one of these headings, the likeliest first."""
    return [c for known in headings for c, name in enumerate(header) if re.fullmatch(known, name)]


def find_columns(header: Sequence[str]) -> dict[str, int]:
    """Return the places of those further columns of `LabelTable` that a header has."""
    names = list(map(loose_name, header))
    found = {key: _headed(names, headings) for key, headings in _KEPT_HEADINGS.items()}
    return {key: places[0] for key, places in found.items() if places}


def _is_header(first: list[str], others: Rows) -> bool:
    if any(map(is_number, first)):
        return False
    names = list(map(loose_name, first))
    if _headed(names, _INDEX_HEADINGS + _NAME_HEADINGS):
        return True
    if not first[0] and others and others[0][0] in ("0", "1"):
        return True  # Above the row numbers of pandas and R.
    is_damaged = is_missing(first[0]) or re.search(r"\d|!$", first[0])  # A region's number.
    return not is_damaged and bool(others) and all(any(map(is_number, row)) for row in others)


def _find_index(header: list[str], columns: Rows) -> int | None:
    """Find the column of atlas values. A damaged cell is reported later, with its row."""
    numeric = [
        place
        for place, cells in enumerate(columns)
        if 2 * sum(_whole(cell) is not None for cell in cells) >= len(cells)
    ]
    if header:
        headed = [place for place in _headed(header, _INDEX_HEADINGS) if place in numeric]
        unknown = [place for place in numeric if not _OTHER_HEADING.fullmatch(header[place])]
        # A column of networks is no index, unless they all differ and so are the regions.
        network = find_columns(header).get("network", -1)
        unknown = [p for p in unknown if p != network or len(set(columns[p])) == len(columns[p])]
        return next(iter(headed or [place for place in unknown if place < 2]), None)
    n_numbers = sum(all(map(is_number, cells)) for cells in columns)
    if n_numbers == 3 and len(columns) == 4:
        starts_with_index = not is_number(columns[1][0]) or not is_number(columns[2][0])
        return 0 if starts_with_index and 0 in numeric else None  # A name and a point or colour.
    return next(iter(numeric), None)


def _find_name(header: list[str], columns: Rows, index: int | None) -> int | None:
    """Find the column of names: by its heading, or else the first with text that names regions."""
    others = [place for place in range(len(columns)) if place != index]
    texts = [
        place
        for place in others
        if any(is_text(cell) and not _is_value(cell) for cell in columns[place])
        and not {cell.lower() for cell in columns[place]} <= _SIDES
        and not (header and header != _R_HEADER and _OTHER_HEADING.fullmatch(header[place]))
    ]
    headed = [place for place in _headed(header, _NAME_HEADINGS) if place in others]
    # Under "name", even numbers and colours are names.
    found = [place for place in headed if place in texts or header[place] == "name"]
    codes = others if len(columns) == 2 and not header and _whole(columns[1][0]) else []
    distinct = [p for p in texts if header and len(set(columns[p])) == len(columns[p])]
    return next(iter(found + distinct + headed + texts + codes), None)


def _from_columns(path: StrPath, lines: list[str]) -> Entries:
    """Read a table with any columns. Returns the names alone if it has no atlas values."""
    rows = read_rows(path)
    if len(rows) == 1 and len(rows[0]) > 2 and all(map(is_text, rows[0])):
        return [] if _is_header(rows[0], []) else rows[0], {}
    header = list(map(loose_name, rows.pop(0))) if _is_header(rows[0], rows[1:]) else []
    if not rows:
        return [], {}
    width = len(header) or max(map(len, rows))
    is_ragged = any(len(row) != width for row in rows)
    if lines and not any(re.search("[\t,;]", line) for line in lines) and is_ragged:
        if width == len(header) == 2:  # Names with spaces, in a file separated by spaces.
            rows = [[row[0], " ".join(row[1:])] for row in rows]
        elif header and any(len(row) > width for row in rows):
            raise InputError(
                f"{path}: its names hold spaces, so its columns cannot be told apart. "
                "Separate them with tabs or commas."
            )
    columns = [[row[c] if c < len(row) else "" for row in rows] for c in range(width)]
    index = _find_index(header, columns)
    name = _find_name(header, columns, index)
    if name is None:
        raise InputError(
            f"{path}: none of its columns holds names. Give each region's number in the atlas, "
            "then its name, or head the columns index and name."
        )
    kept = {key: columns[place] for key, place in find_columns(header).items() if place != index}
    if index is None or (header and not header[index] and columns[index][0] == "0"):
        return columns[name], kept  # pandas counts its rows from 0.
    pairs = []
    for row, cell, text in zip(rows, columns[index], columns[name], strict=True):
        if (number := _whole(cell)) is None:
            raise InputError(
                f"{path}: cannot read the row '{' '.join(row)}'. "
                "Give each region's number in the atlas, then its name."
            )
        pairs.append((number, text))
    return pairs, kept


def _from_list(lines: list[str]) -> list[str] | None:
    """Read a list with a name on each line. A name may hold spaces and commas."""
    if any(re.search(r'\t|" +"|^"?\d+"?[\s,;]', line) for line in lines):
        return None
    # A comma within a name has a space and a word after it.
    if all(re.search(r";|,(?! [^\W\d])", line) for line in lines[-3:]):
        return None
    cells = list(map(loose_name, lines[0].split(",")))
    if len(cells) > 1 and (len(lines) == 1 or _headed(cells, _INDEX_HEADINGS + _NAME_HEADINGS)):
        return None
    if len(words := lines[0].split()) > 1 and _headed(list(map(loose_name, words)), ("index",)):
        return None
    names = [_LAST_NUMBERS.sub("", line).strip('"') for line in lines]
    if names[1:] != [line.strip('"') for line in lines[1:]] and names[0] == lines[0]:
        return None  # A header, above columns of numbers.
    split = [name.rpartition(" ") for name in names]
    is_numbered = all(start and end.isdecimal() for start, _, end in split[len(split) > 1 :])
    if is_numbered and len({start for start, _, _ in split}) == len(split):
        return None  # Each name, then its value; but "Area 1" and "Area 2" are names.
    has_heading = names[0] == "x" or _headed([loose_name(names[0])], _NAME_HEADINGS)
    return names[1:] if has_heading else names


def _read_entries(path: StrPath) -> Entries:
    if is_workbook(path):
        return _from_columns(path, [])
    require_room(path)
    text = read_text(path)
    if re.match(r"\s*<[?!a-zA-Z]", text):
        return _from_xml(path, text), {}
    lines = [plain(line) for line in text.split("\n") if line.strip() and not is_comment(line)]
    if not lines:
        return [], {}
    found = _from_workbench(lines) or _from_lookup_table(path, lines) or _from_list(lines)
    return (found, {}) if found else _from_columns(path, lines)


def read_label_table(path: StrPath, names_volumes: bool = False) -> LabelTable:
    """Read a table of region names in any known format, without the background.

    If it names the volumes of a 4D image, they may be counted from 0.
    """
    entries, kept = _read_entries(path)
    if listed := [entry for entry in entries if isinstance(entry, str)]:
        first = 0 if _BACKGROUND.fullmatch(listed[0].lower()) else 1
        entries = list(enumerate(listed, start=first))
    names: dict[int, str] = {}
    for number, name in (entry for entry in entries if isinstance(entry, tuple)):
        if number in names:
            raise InputError(f"{path}: region {number} is listed twice. Remove one row.")
        names[number] = str(number) if is_missing(name) else name
    if names_volumes and not _BACKGROUND.fullmatch(names.get(0, "0").lower()):
        names = {number + 1: name for number, name in names.items()}
    columns = {key: dict(zip(names, cells, strict=True)) for key, cells in kept.items()}
    if not _BACKGROUND.fullmatch((zero := names.pop(0, "0")).lower()):
        warn_once(
            f"{path}: '{zero}' has the number 0, which is an atlas's background, and is left out. "
            "If the table counts its regions from 0, add 1 to each number.",
            Code.LABEL_ZERO_UNUSED,
        )
    if not names:
        raise InputError(f"{path}: it names no region. Give each one's number, then its name.")
    return LabelTable(names, bool(listed), columns)


def read_labels(path: StrPath) -> dict[int, str]:
    """Read region names by atlas value."""
    return read_label_table(path).names


def name_values(path: StrPath, values: set[int], atlas: StrPath) -> LabelTable:
    """Read the table of an atlas with these values, all of which need a name."""
    table = read_label_table(path)
    names = table.names
    if table.is_list and len(names) != max(values):
        # One line too many would shift every name, so a list must fit exactly.
        if len(names) != len(values):
            raise InputError(
                f"{path}: it lists {len(names)} names without numbers, but {atlas} has "
                f"{len(values)} regions. Put each region's number before its name."
            )
        warn_once(
            f"{path}: its names have no numbers, and go to the atlas's values in rising order.",
            Code.LABELS_MATCHED_BY_ORDER,
        )
        return table.renumbered(sorted(values))
    if unnamed := sorted(values - names.keys()):
        raise InputError(
            f"{path}: it has no row for region {unnamed[0]} of {atlas} "
            f"({len(unnamed)} are missing). Give a row for every region."
        )
    return table
