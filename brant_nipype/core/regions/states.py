"""Dynamic connectivity states (Allen et al., 2014): k-means of windows, and their statistics."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from brant_nipype.core.parallel import limited_threads
from brant_nipype.errors import InputError
from brant_nipype.settings.states import DynamicStatesSettings

NO_STATE = -1
_MOST_WINDOWS, _FEWEST_WINDOWS, _VALUES_IN_SAMPLE = 4000, 400, 2**27
_COMPONENTS = 100
_SPLITS, _RESTARTS_OF_A_HALF = 5, 3
_WINDOWS_IN_SILHOUETTE = 1000
_ROWS_AT_ONCE = 64


def sample_size(n_edges: int) -> int:
    """Return how many windows the states are fitted to. They take 0.5 GiB up to 800 regions."""
    return int(np.clip(_VALUES_IN_SAMPLE // n_edges, _FEWEST_WINDOWS, _MOST_WINDOWS))


def to_features(edges: np.ndarray, distance: str) -> np.ndarray:
    """Return windows × edges as they are clustered: z-scored within each for `correlation`."""
    if distance == "euclidean":
        return edges
    centered = edges - np.nanmean(edges, axis=1, keepdims=True)
    return centered / np.maximum(np.nanstd(centered, axis=1, keepdims=True), 1e-12)


def _k_means(points: np.ndarray, n_states: int, **options: Any) -> Any:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    # The import brings a thread pool that no earlier limit has seen.
    with limited_threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # `centroids` refuses such windows.
        return KMeans(n_states, tol=0, **options).fit(points)


def _means(points: np.ndarray, labels: np.ndarray, n_states: int) -> np.ndarray:
    members = (labels == np.arange(n_states)[:, None]).astype(points.dtype)
    return members @ points / np.maximum(members.sum(axis=1, keepdims=True), 1)


class Clustering:
    """k-means of a sample of windows × features, which is centred and completed in place.

    The restarts run on its first principal components. The best goes on among all features.
    """

    def __init__(self, sample: np.ndarray, options: DynamicStatesSettings) -> None:
        from sklearn.utils.extmath import randomized_svd

        if len(sample) < 2 * options.n_states:
            raise InputError(
                f"{len(sample)} windows are too few for {options.n_states} states. Shorten the "
                "windows, or give more runs."
            )
        blocks = np.array_split(sample, -(-len(sample) // _ROWS_AT_ONCE))
        counts = sum(np.isfinite(block).sum(axis=0) for block in blocks)
        totals = sum(np.nansum(block, axis=0, dtype=np.float64) for block in blocks)
        self._mean = (totals / np.maximum(counts, 1)).astype(np.float32)
        for block in blocks:  # A missing edge takes its mean, and so favours no state.
            block -= self._mean
            np.nan_to_num(block, copy=False)
        self._sample, self._options, self._scores = sample, options, sample
        self._total = sum(float(np.square(block, dtype=np.float64).sum()) for block in blocks)
        if min(sample.shape) > _COMPONENTS:
            with limited_threads(1):
                left, sizes, _ = randomized_svd(
                    sample, _COMPONENTS, n_iter=2, random_state=options.seed
                )
            self._scores = left * sizes

    def _restarted(self, n_states: int) -> np.ndarray:
        options = self._options
        found = _k_means(
            self._scores, n_states, n_init=options.n_restarts, random_state=options.seed
        )
        return found.labels_

    def centroids(self) -> np.ndarray:
        """Return states × features."""
        count = self._options.n_states
        start = _means(self._sample, self._restarted(count), count)
        found = _k_means(self._sample, count, init=start, n_init=1, copy_x=False)
        if len(set(found.labels_)) < count:
            raise InputError(f"its windows are too alike for {count} states. Lower n_states.")
        return found.cluster_centers_ + self._mean

    def compare_counts(self, owners: np.ndarray) -> list[dict[str, float]]:
        """Return a row for each number of states, with what helps to choose among them.

        `owners` gives each window's participant.
        """
        from sklearn.metrics import pairwise_distances, silhouette_score

        options, rows = self._options, []
        some = slice(None, None, -(-len(owners) // _WINDOWS_IN_SILHOUETTE))
        distances = pairwise_distances(self._sample[some])
        most = min(max(options.max_states, options.n_states), len(owners) // 2)
        for count in range(2, most + 1):
            labels = self._restarted(count)
            sizes = np.bincount(labels, minlength=count)
            between = sizes @ np.square(_means(self._sample, labels, count)).sum(axis=1)
            silhouette = np.nan
            if len(set(labels[some])) > 1:
                silhouette = silhouette_score(distances, labels[some], metric="precomputed")
            row = {
                "n_states": count,
                "variance_explained": between / self._total,
                "silhouette": silhouette,
                "split_half_agreement": self._agreement(count, owners),
                "smallest_occupancy": sizes.min() / len(labels),
            }
            rows.append({name: round(float(value), 4) for name, value in row.items()})
        return rows

    def _agreement(self, count: int, owners: np.ndarray) -> float:
        """Return the mean adjusted Rand index of the states of two halves of the participants."""
        from sklearn.metrics import adjusted_rand_score

        rng, people, found = np.random.default_rng(self._options.seed), np.unique(owners), []
        options = {"n_init": _RESTARTS_OF_A_HALF, "random_state": self._options.seed}
        for _ in range(_SPLITS):
            in_first = np.isin(owners, rng.permutation(people)[::2])
            halves = self._scores[in_first], self._scores[~in_first]
            if min(map(len, halves)) >= count:
                fits = (_k_means(half, count, **options) for half in halves)
                found.append(
                    adjusted_rand_score(*(self._nearest(fit.cluster_centers_) for fit in fits))
                )
        return float(np.mean(found)) if found else np.nan

    def _nearest(self, centers: np.ndarray) -> np.ndarray:
        return np.argmin(np.square(centers).sum(axis=1) - 2 * self._scores @ centers.T, axis=1)


def nearest_states(features: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    """Return the state of each of windows × features, judged by the features that it has."""
    distances = [
        np.nansum(np.square(features - centroid), axis=1, dtype=np.float64)
        for centroid in centroids
    ]
    return np.where(np.isfinite(features).any(axis=1), np.argmin(distances, axis=0), NO_STATE)


class StateMeans:
    """The mean connectivity of each state's windows, a few windows at a time."""

    def __init__(self, n_states: int, n_edges: int) -> None:
        self._totals, self._counts = np.zeros((2, n_states, n_edges))

    def add(self, edges: np.ndarray, states: np.ndarray) -> None:
        for state in set(states.tolist()) - {NO_STATE}:
            own = edges[states == state]
            self._totals[state] += np.nansum(own, axis=0, dtype=np.float64)
            self._counts[state] += np.isfinite(own).sum(axis=0)

    def merge(self, other: "StateMeans") -> None:
        self._totals += other._totals
        self._counts += other._counts

    @property
    def means(self) -> np.ndarray:
        """States × edges."""
        return _ratio(self._totals, self._counts)


def order_by_likeness(matrices: np.ndarray) -> np.ndarray:
    """Order the regions of states × regions × regions, so that neighbours connect alike.

    Those without a value come last.
    """
    from scipy.cluster.hierarchy import leaves_list, linkage

    profiles = np.hstack(list(matrices))
    known = np.isfinite(profiles).any(axis=1)
    profiles = np.nan_to_num(to_features(profiles[known], "correlation"))
    leaves = leaves_list(linkage(profiles, "ward", optimal_ordering=True))
    return np.append(np.flatnonzero(known)[leaves], np.flatnonzero(~known))


def _ratio(above: np.ndarray, below: Any) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The time in each state and the changes between them, summed over some runs."""

    time: np.ndarray  # By state.
    visits: np.ndarray  # By state.
    transitions: np.ndarray  # From the row's state to the column's.
    watched: float  # The time between neighbouring windows, in which a change can be seen.

    @classmethod
    def of_runs(cls, runs: Sequence[tuple[np.ndarray, float]], n_states: int) -> "Dynamics":
        """Count in each run's states, one for each window, with the time between its windows.

        A visit ends at the end of a run and at a window with `NO_STATE`. Neither is a transition.
        """
        time, visits = np.zeros((2, n_states))
        transitions, watched = np.zeros((n_states, n_states)), 0.0
        for states, step in runs:
            before, is_used = np.append(NO_STATE, states)[:-1], states != NO_STATE
            is_entered, follows = is_used & (states != before), is_used & (before != NO_STATE)
            time += step * np.bincount(states[is_used], minlength=n_states)
            visits += np.bincount(states[is_entered], minlength=n_states)
            changes = is_entered & follows
            np.add.at(transitions, (before[changes], states[changes]), 1)
            watched += step * follows.sum()
        return cls(time, visits, transitions, watched)

    @property
    def occupancy(self) -> np.ndarray:
        """Each state's share of the time."""
        return _ratio(self.time, self.time.sum())

    @property
    def dwell(self) -> np.ndarray:
        """The mean length of a visit to each state; NaN for one that was never visited."""
        return _ratio(self.time, self.visits)

    @property
    def rates(self) -> np.ndarray:
        """States × states: the transitions in a unit of time."""
        return _ratio(self.transitions, self.watched)

    @property
    def probabilities(self) -> np.ndarray:
        """States × states: where a visit led; NaN for a state that was never left."""
        return _ratio(self.transitions, self.transitions.sum(axis=1, keepdims=True))
