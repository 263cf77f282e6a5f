"""Slow, literal float64 versions of the definitions, which share no code with the package."""

import numpy as np
from scipy import ndimage, stats


def structure(neighbors):
    return ndimage.generate_binary_structure(3, {6: 1, 18: 2, 26: 3}[neighbors])


def correlations(series):
    """Voxels × frames to the matrix, with a zero diagonal."""
    matrix = np.corrcoef(np.asarray(series, dtype=float))
    np.fill_diagonal(matrix, 0)
    return matrix


def as_volume(values, mask):
    volume = np.zeros(mask.shape)
    volume[mask] = values
    return volume


def local_fcd(matrix, mask, threshold, neighbors=26):
    sizes = []
    for seed, position in enumerate(np.argwhere(mask)):
        region = as_volume(matrix[seed] > threshold, mask)
        region[tuple(position)] = 1
        labels, _ = ndimage.label(region, structure(neighbors))
        sizes.append((labels == labels[tuple(position)]).sum() - 1)
    return np.array(sizes)


def reho(data, mask, neighbors):
    ranks, n = stats.rankdata(data, axis=-1), data.shape[-1]
    result = np.zeros(mask.shape)
    for position in map(tuple, np.argwhere(mask)):
        point = np.zeros(mask.shape, dtype=bool)
        point[position] = True
        members = ranks[ndimage.binary_dilation(point, structure(neighbors)) & mask]
        sums = members.sum(axis=0)
        result[position] = 12 * ((sums - sums.mean()) ** 2).sum() / (len(members) ** 2 * (n**3 - n))
    return result


def smooth_series(seed, shape, n_frames, width=1.0, shared=0.0):
    """Spatially smooth noise, plus a signal that voxels share with either sign."""
    random = np.random.default_rng(seed)
    data = ndimage.gaussian_filter(random.normal(size=(*shape, n_frames)), (width,) * 3 + (0,))
    loading = ndimage.gaussian_filter(random.normal(size=shape), 2, mode="wrap")
    data = data / data.std() + shared * (loading / loading.std())[..., None] * random.normal(
        size=n_frames
    )
    return data.astype(np.float32)


def residuals(series, *regressors):
    design = np.column_stack([np.ones(len(series)), *regressors])
    design = design / np.linalg.norm(design, axis=0)
    return series - design @ np.linalg.lstsq(design, series)[0]


def partial_correlation(x, y, others):
    return np.corrcoef(residuals(x, others), residuals(y, others))[0, 1]
