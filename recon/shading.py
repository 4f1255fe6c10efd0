"""The coils' shading of an image, from the image itself."""

import math
from itertools import product

import numpy as np
import scipy  # which loads ndimage only when it is used
from numpy.polynomial.legendre import legvander

CELLS = 48  # along an axis of a slice, on which the fit is made; half as many in a volume
DEGREE = 6  # of the polynomial, which then follows a row of loops at the front and one at the back
AIR = 0.06  # of bright tissue
EDGE = 0.03  # a step in the logarithm between cells, over what the shading explains, from which it is anatomy
AIR_WEIGHT = 0.003  # of flatness in air, where a polynomial would otherwise swing
ROUNDS = 12
STRONGEST = 6.0  # times the usual gain, and as many times less


def shading_of(image: np.ndarray) -> np.ndarray:
    """The logarithm of the gain at each voxel of an (x, z, y) intensity image.

    Shading changes slowly and tissues abruptly. So the steps between neighbours are fitted, less the large ones.
    """
    cells = CELLS // (2 if min(image.shape) > 1 else 1)
    steps = [math.ceil(n / cells) for n in image.shape]
    kept = tuple(slice(step // 2, None, step) for step in steps)
    coarse = scipy.ndimage.uniform_filter(image, [step // 2 | 1 for step in steps])[kept]
    tissue = tissue_of(coarse)
    if not tissue.any():
        return np.zeros(image.shape, "f4")
    degrees = [min(DEGREE, n // 3) for n in coarse.shape]
    x, z, y = (legvander(np.linspace(-1, 1, n), degree) for n, degree in zip(image.shape, degrees, strict=True))
    orders = np.array([order for order in product(*(range(d + 1) for d in degrees)) if sum(order) <= DEGREE]).T
    terms = np.einsum(
        "xt,zt,yt->xzyt", *(axis[k][:, order] for axis, k, order in zip((x, z, y), kept, orders, strict=True))
    )
    weights = np.zeros([degree + 1 for degree in degrees])
    weights[tuple(orders)] = _fit_to_steps(np.log(np.where(tissue, coarse, 1)), tissue, terms)
    return np.asarray(np.einsum("abc,xa,zb,yc->xzy", weights, x, z, y, optimize=True), "f4")


def tissue_of(image: np.ndarray) -> np.ndarray:
    return np.asarray(image > AIR * np.quantile(image, 0.995))


def _fit_to_steps(logarithm: np.ndarray, tissue: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """By least squares, reweighted with ever less patience for outliers."""

    def steps_of(values: np.ndarray) -> np.ndarray:
        return np.concatenate([np.diff(values, axis=axis).reshape(-1, *values.shape[3:]) for axis in range(3)])

    slopes = steps_of(terms)
    steps = steps_of(np.where(tissue, logarithm, np.nan))
    is_known = np.isfinite(steps)
    steps = np.nan_to_num(steps)
    fit = np.zeros(terms.shape[-1])
    for edge in np.geomspace(4 * EDGE, EDGE, ROUNDS):
        trust = np.where(is_known, 1 / (1 + ((steps - slopes @ fit) / edge) ** 2) ** 2, AIR_WEIGHT)
        weighted = slopes.T * trust
        fit = np.linalg.lstsq(weighted @ slopes, weighted @ steps, rcond=1e-10)[0]
    return fit


def correction_for(shading: np.ndarray, image: np.ndarray) -> np.ndarray:
    """What undoes a logarithmic `shading`. Usual tissue keeps its level, and air gains no more than any tissue."""
    if not (known := shading[tissue_of(image)]).size:
        return np.ones_like(shading)
    low, usual, high = np.quantile(known, [0.001, 0.5, 0.999])
    return np.asarray(np.exp(usual - shading.clip(low, high)).clip(1 / STRONGEST, STRONGEST), "f4")
