"""Notes and failures as records. Programs read the code; the sentence is free to change."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum, auto
from functools import cache

logger = logging.getLogger(__name__)


class Code(StrEnum):
    """What a note or a failure is about. Output folders store these words, so never rename one."""

    OTHER = auto()

    # Failures.
    BAD_INPUT = auto()
    BAD_SETTING = auto()
    NOTHING_LEFT = auto()
    STEP_FAILED = auto()
    INTERNAL_ERROR = auto()
    DISK_FULL = auto()
    OUT_OF_MEMORY = auto()
    WORKER_KILLED = auto()
    INTERRUPTED = auto()
    JOB_LOST = auto()
    JOB_REFUSED = auto()
    CHANGED_WHILE_RUNNING = auto()
    OUTPUTS_CHANGED = auto()

    # Finding the scans.
    RUN_ORDER = auto()
    ALREADY_PROCESSED = auto()
    SPACE_CHOSEN = auto()
    FIELDMAP_UNUSED = auto()
    DICOM_SERIES_NAMED = auto()
    DICOM_SERIES_UNUSED = auto()
    DICOM_NOT_CONVERTED = auto()
    DICOM_IRREGULAR = auto()
    DICOM_SEVERAL_VISITS = auto()
    MULTI_ECHO = auto()
    SCAN_MISSING = auto()
    T1W_UNUSED = auto()
    DWI_UNUSED = auto()
    SCAN_UNUSED = auto()

    # Reading a file.
    ENCODING_GUESSED = auto()
    TITLE_SKIPPED = auto()
    SHEETS_UNREAD = auto()
    EVENTS_IRREGULAR = auto()
    REGIONS_IN_ROWS = auto()
    SERIES_AXES_UNCERTAIN = auto()
    COLUMNS_NOT_REGIONS = auto()
    OUTLIERS_UNUSED = auto()
    LABELS_MATCHED_BY_NAME = auto()
    LABELS_MATCHED_BY_ORDER = auto()
    LABEL_ZERO_UNUSED = auto()
    MOTION_UNITS_UNCERTAIN = auto()
    WILDCARD_UNMATCHED = auto()
    FEW_SLICES = auto()

    # Checking a run before the work starts.
    SEVERAL_T1W = auto()
    NO_T1W = auto()
    ORIENTATION_UNCERTAIN = auto()
    TR_SOURCE = auto()
    SPACE_UNCERTAIN = auto()
    NOT_IN_STANDARD_SPACE = auto()
    TEMPLATE_NOT_SYMMETRIC = auto()
    TEMPLATE_TISSUE_MASKS = auto()
    NO_EVENTS = auto()
    NO_MOTION = auto()
    NO_TISSUE_MASKS = auto()
    SETTING_UNUSED = auto()
    GLOBAL_SIGNAL_REMOVED = auto()
    RUN_SKIPPED = auto()
    RUNS_NOT_COMBINED = auto()

    # The output folder and the group.
    LEFTOVER_FILES = auto()
    GROUP_SIZE = auto()
    GROUP_MISSING = auto()
    GROUP_EXCLUDED = auto()
    GROUP_RUNS_LEFT_OUT = auto()
    GROUP_EARLIER_RELEASE = auto()
    GROUP_SOURCES_UNCHECKED = auto()
    GROUP_OUT_OF_DATE = auto()
    GROUP_NAMES_POOLED = auto()
    GROUP_RESLICED = auto()
    GROUP_COMMON_GROUND = auto()
    GROUP_COVARIATES = auto()
    GROUP_POOR_FITS = auto()
    GROUP_MIXED_REGISTRATION = auto()
    GROUP_NOT_AVERAGED = auto()
    GROUP_NOT_STANDARDIZED = auto()
    GROUP_NODE_COUNTS_DIFFER = auto()
    CONTRAST_TESTED = auto()

    # The steps.
    POOR_FIT = auto()
    DISTORTION_WORSENED = auto()
    ECHOES_DO_NOT_DECAY = auto()
    HIGH_MOTION = auto()
    RESPIRATION_ALIASED = auto()
    OUTLIERS_UNFILTERED = auto()
    SLICE_TIMING_SKIPPED = auto()
    FEW_DEGREES_OF_FREEDOM = auto()

    # What another package's step may have lost.
    CENSORING_ASSUMED = auto()
    CENSORING_DIFFERS = auto()
    START_ASSUMED = auto()
    CENTER_ASSUMED = auto()

    # Converting DICOM, and preprocessing.
    DICOM_SEVERAL_PEOPLE = auto()
    TOO_FEW_VOLUMES_TO_DROP = auto()
    VOLUME_POSITIONS_DIFFER = auto()
    NON_STEADY_STATE_DROPPED = auto()
    SLICE_ORDER_CONFLICT = auto()
    LOW_T1W_COVERAGE = auto()
    LOW_BOLD_COVERAGE = auto()
    TISSUE_MASK_EMPTY = auto()
    MEDIAL_WALL_APPROXIMATE = auto()
    MEDIAL_WALL_UNKNOWN = auto()

    # Denoising.
    TISSUE_MASK_OUTSIDE_BRAIN = auto()
    EVENTS_TABLE_EMPTY = auto()
    FRAMES_CENSORED = auto()
    CENSORING_NOT_CORRECTED = auto()
    RUN_SHORTENED = auto()
    ICA_WITHOUT_CSF_MASK = auto()
    ICA_COMPONENTS_REMOVED = auto()

    # Voxelwise measures, and image arithmetic.
    NO_BRAIN_MASK = auto()
    VOXELS_WITHOUT_SIGNAL = auto()
    VOXELS_WITHOUT_VALUE = auto()
    VOXEL_MEAN_NOT_POSITIVE = auto()
    FALFF_AFTER_FILTER = auto()
    FEW_MIRRORED_VOXELS = auto()
    DEVICE_FALLBACK = auto()
    NON_FINITE_RESULT = auto()

    # Regions and their connectivity.
    REGIONS_OVERLAP = auto()
    REGIONS_EMPTY = auto()
    REGIONS_WITHOUT_SIGNAL = auto()
    REGIONS_WITHOUT_NETWORK = auto()
    NETWORKS_FROM_NEAREST = auto()
    NETWORK_TOO_SMALL = auto()
    NETWORK_ZERO_USED = auto()
    HEMISPHERES_SWAPPED = auto()
    ATLAS_IN_OTHER_SPACE = auto()
    ATLAS_MAPS_AS_LABELS = auto()
    ATLAS_MAPS_DEPENDENT = auto()
    VOLUME_ATLAS_ON_SURFACE = auto()
    ATLAS_OF_ONE_HEMISPHERE = auto()
    NETWORKS_FROM_MESHES = auto()
    CONDITION_ABSENT = auto()
    CONDITION_TOO_SHORT = auto()
    WINDOWS_CENSORED = auto()
    WINDOWS_IN_FRAMES = auto()
    RUNS_WITHOUT_STATES = auto()
    STATE_OF_ONE_PARTICIPANT = auto()
    STATES_NOT_FOUND = auto()
    SHRINKAGE_NEEDED = auto()

    # Group ICA and dual regression.
    GROUP_ICA = auto()
    GROUP_ICA_LEFT_OUT = auto()
    ICA_RUNS_WEIGHTED = auto()
    COMPONENTS_UNSTABLE = auto()
    COMPONENTS_OVERFITTED = auto()
    MAPS_COLLINEAR = auto()
    MAP_LOOKS_LIKE_ATLAS = auto()

    # Networks.
    NODES_MISSING = auto()
    EDGES_MISSING = auto()
    NODES_ISOLATED = auto()
    NETWORK_TOO_SPARSE = auto()
    BACKBONE_TOO_DENSE = auto()
    TIED_WEIGHTS = auto()
    NETWORK_DISCONNECTED = auto()
    NULLS_DISCONNECTED = auto()
    NULLS_WITHOUT_TRIANGLES = auto()
    NULLS_NOT_REWIRED = auto()
    NODE_NAMES_DIFFER = auto()
    NODE_COORDINATES_MISSING = auto()

    # Morphometry and diffusion.
    GM_VOLUME_NOT_CONSERVED = auto()
    SHELLS_UNUSED = auto()
    NO_STREAMLINES = auto()
    FEW_CONNECTING_STREAMLINES = auto()

    # The sample and the design of a group test.
    ROW_WITHOUT_FILE = auto()
    INCOMPLETE_DISCARDED = auto()
    GROUP_NOT_TESTED = auto()
    COVARIATE_LOOKS_CATEGORICAL = auto()
    COVARIATE_CONSTANT = auto()
    LEVEL_WITH_ONE_SCAN = auto()
    COVARIATE_COMBINED = auto()
    SINGLE_SCANS_UNUSED = auto()
    VOLUMES_MATCHED_BY_ORDER = auto()

    # Group tests, corrections and meta-analysis.
    ZEROS_COUNTED = auto()
    MASKS_DIFFER = auto()
    INCOMPLETE_ELEMENTS = auto()
    FEW_PERMUTATIONS = auto()
    BLOCKS_IGNORED = auto()
    CORRECTION_UNUSED = auto()
    LIBERAL_CORRECTION = auto()
    SMOOTHNESS_FROM_MAP = auto()
    SITE_TESTS_DIFFER = auto()
    VARIANCES_UNEQUAL = auto()
    RESIDUALS_SKEWED = auto()
    EFFECT_CONFOUNDED = auto()
    DEGREES_OF_FREEDOM_VARY = auto()
    CLUSTERS_HIDDEN = auto()

    # Figures.
    NOTHING_TO_DRAW = auto()
    NOTHING_ABOVE_THRESHOLD = auto()
    MAP_OUT_OF_VIEW = auto()
    MAP_OFF_ANATOMY = auto()
    HEMISPHERE_MISSING = auto()
    MATRIX_NOT_SYMMETRIC = auto()
    INFINITE_EDGES = auto()
    COLORMAP_NOT_UNIFORM = auto()
    FONT_MISSING = auto()


# With these, a run counts as poorly registered, and may be excluded from the group.
POOR_FITS = frozenset({Code.POOR_FIT, Code.DISTORTION_WORSENED})
# The reports show these first, and mark the participant.
WARNINGS = (
    *(Code.STATES_NOT_FOUND, Code.STATE_OF_ONE_PARTICIPANT, Code.RUNS_WITHOUT_STATES),
    *(Code.POOR_FIT, Code.FEW_DEGREES_OF_FREEDOM, Code.RUN_SKIPPED, Code.LEFTOVER_FILES),
    *(Code.RUNS_NOT_COMBINED, Code.GROUP_RUNS_LEFT_OUT, Code.GROUP_OUT_OF_DATE),
    *(Code.SERIES_AXES_UNCERTAIN, Code.MOTION_UNITS_UNCERTAIN, Code.HIGH_MOTION),
    *(Code.DISTORTION_WORSENED, Code.ECHOES_DO_NOT_DECAY),
    *(Code.GROUP_ICA_LEFT_OUT, Code.COMPONENTS_UNSTABLE),
)

Notify = Callable[[str, Code], None]  # Takes a sentence and its code, as `Step.note` does.

_MOST_ALIKE = 10  # A group's thousand files may all have one oddity.
_listener: ContextVar[Notify | None] = ContextVar("listener", default=None)


def warn_once(message: str, code: Code = Code.OTHER) -> None:
    """Report what a reader of files noticed, as a note of the step or check that called it.

    Outside `noting` it is logged, and only once, since a file may be read many times.
    """
    if listener := _listener.get():
        listener(message, code)
    else:
        _log_once(message)


@cache
def _log_once(message: str) -> None:
    logger.warning("%s", message)


@contextmanager
def noting(notify: Notify) -> Iterator[None]:
    """Pass the readers' warnings to `notify`. A step and a study's checks thus say the same."""
    said: dict[Code, set[str]] = defaultdict(set)

    def listen(message: str, code: Code) -> None:
        if message in said[code]:
            return
        said[code].add(message)
        if len(said[code]) <= _MOST_ALIKE:
            notify(message, code)
        elif len(said[code]) == _MOST_ALIKE + 1:
            notify(f"{message} Further notes of this kind are not listed.", code)

    token = _listener.set(listen)
    try:
        yield
    finally:
        _listener.reset(token)


def unnoted() -> AbstractContextManager[None]:
    """Silence the readers, for a first look at files that are checked later."""
    return noting(lambda message, code: None)


@dataclass(frozen=True, order=True)
class Note:
    """Something that the user should know, though the work goes on."""

    text: str
    code: str = Code.OTHER
    about: str = ""  # The run or file.
    variant: str = ""  # The strategy and atlas, where a run has several.

    @property
    def is_warning(self) -> bool:
        return self.code in WARNINGS

    def titled_like(self, other: "Note") -> "Note":
        """Return the same note, about the run and variant of another."""
        return Note(self.text, self.code, other.about, other.variant)

    def __str__(self) -> str:
        if self.variant:
            return f"{self.about} ({self.variant}): {self.text}"
        return f"{self.about}: {self.text}" if self.about else self.text


@dataclass(frozen=True)
class Failure:
    """Why some work could not be done."""

    text: str
    code: str = Code.STEP_FAILED
    file: str = ""  # The input at fault, where the text does not name it.
    run: str = ""  # The run that it makes unusable, without the subject.

    def __str__(self) -> str:
        return f"{self.file}: {self.text}" if self.file else self.text
