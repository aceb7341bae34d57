"""Fitting a table and a few linear terms to scattered, noisy rates.

The table starts from smooth shapes and is corrected, pass by pass, by local means of what is still
unexplained. Where there are no data there is no correction. Everything works on sums of products,
so trying another strength of correction on another part of the data costs almost nothing.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from streamsvc_models.runtime.records import Floats

FOLDS = 4
FOLD_BLOCK_S = 120
# Means over this long count besides single samples, so that noise in the motion does not flatten the table.
SLOW_S = 10
SLOW_WEIGHT = 2.0
# How many seconds of data it takes to move a node half way from the shapes, and a term half way from 0.
NODE_INERTIAS_S = (10.0, 300.0, 3000.0)
TERM_INERTIAS_S = (30.0, 1000.0, 30_000.0)
PASSES = 3
# A test that repeats its cycle rewards a rough table even on blocks left out, so that must win clearly.
ROUGH_HANDICAP = 1.15


def interpolation_weights(axes: Sequence[Floats], points: Sequence[Floats]) -> sparse.csr_array:
    """A row for each point, with each node's weight when the table is read as the kernels read it."""
    indices = [np.arange(len(axis)) for axis in axes]
    places = list(map(np.interp, points, axes, indices))
    shape = tuple(len(axis) for axis in axes)
    lows = [np.minimum(place.astype(int), size - 2) for place, size in zip(places, shape, strict=True)]
    nodes, weights = [], []
    for corner in product((0, 1), repeat=len(axes)):
        at = [low + side for low, side in zip(lows, corner, strict=True)]
        nodes.append(np.ravel_multi_index(at, shape))
        shares = [1 - abs(place - index) for place, index in zip(places, at, strict=True)]
        weights.append(np.prod(shares, axis=0))
    starts = len(nodes) * np.arange(len(places[0]) + 1)
    entries = (np.ravel(weights, "F"), np.ravel(nodes, "F"), starts)
    return sparse.csr_array(entries, shape=(len(places[0]), np.prod(shape)))


class Fit(NamedTuple):
    table: Floats  # flat
    coefficients: Floats
    error: float  # squared, on samples left out


class Samples(NamedTuple):
    """measured ≈ nodes @ table + terms @ coefficients"""

    nodes: sparse.csr_array
    terms: Floats
    measured: Floats  # NaN: leave out
    at_s: Floats  # any clock that keeps neighbouring samples together
    duration_s: Floats  # each sample's weight
    unit: float = 1.0  # what a table of ones gives in a typical sample
    sure_terms: int = 0  # so many of the first terms are known to matter, and are hardly held back

    def modelled(self, fit: Fit) -> Floats:
        return self.nodes @ fit.table + self.terms @ fit.coefficients


def _products(samples: Samples) -> list[Floats]:
    """For each fold, the sums of products of all the columns: nodes, terms and the measured one."""
    rows = np.flatnonzero(~np.isnan(samples.measured))
    nodes, weights = samples.nodes[rows], samples.duration_s[rows]
    others = np.column_stack([samples.terms[rows], samples.measured[rows]])
    starts, block = np.unique(samples.at_s[rows] // SLOW_S * SLOW_S, return_inverse=True)
    block_s = np.bincount(block, weights)
    averaging = sparse.csr_array((weights / block_s[block], (block, np.arange(len(rows)))))
    nodes, others = sparse.vstack([nodes, averaging @ nodes], "csr"), np.vstack([others, averaging @ others])
    weights = np.concatenate([weights, SLOW_WEIGHT * block_s]) / (1 + SLOW_WEIGHT)
    fold = np.concatenate([starts[block], starts]) // FOLD_BLOCK_S % FOLDS
    sums = []
    for chosen in (np.flatnonzero(fold == index) for index in range(FOLDS)):
        left, right, weight = nodes[chosen], others[chosen], weights[chosen, None]
        mixed = left.T @ (right * weight)
        own_left, own_right = (left.T @ (left * weight)).toarray(), right.T @ (right * weight)
        sums.append(np.block([[own_left, mixed], [mixed.T, own_right]]))
    return [each / samples.unit**2 for each in sums]


class Smoother(NamedTuple):
    """How a table may take shape."""

    shapes: Floats  # a column for each; the table starts as their best sum with weights of 0 or more
    spreads: Sequence[Floats | sparse.csr_array]  # by round, the weight of every node's data at every node


def _best_shape(shapes: Floats, sums: Floats, inverse: Floats) -> Floats:
    """Allowing for what the terms explain. `inverse` is that of their own sums of products."""
    nodes, terms = slice(len(shapes)), slice(len(shapes), -1)
    with_all = shapes.T @ sums[nodes]
    with_all = with_all - with_all[:, terms] @ inverse @ sums[terms]
    products = with_all[:, nodes] @ shapes
    sizes = np.sqrt(np.diag(products).clip(0)) + 1e-30
    root = np.linalg.cholesky(products / np.outer(sizes, sizes) + 1e-6 * np.eye(len(sizes)))
    return shapes @ (optimize.nnls(root.T, np.linalg.solve(root, with_all[:, -1] / sizes))[0] / sizes)


def _solve(sums: Floats, smoother: Smoother, node_inertia_s: float, term_inertias_s: Floats) -> Floats:
    """The table, then the coefficients, then −1, so that the squared error is x @ sums @ x."""
    count = len(smoother.shapes)
    nodes, terms = slice(count), slice(count, -1)
    seconds = sums[nodes, nodes].sum(axis=1)
    squares = np.diag(sums)[terms].clip(0)
    sizes = np.where(squares > 0, np.sqrt(squares), np.inf)  # the terms' units differ by many powers of ten
    scales = np.outer(sizes, sizes)
    held_back = np.diag(term_inertias_s / max(seconds.sum(), 1))
    inverse = np.linalg.inv(sums[terms, terms] / scales + held_back) / scales
    solution = np.zeros(len(sums))
    solution[nodes], solution[-1] = _best_shape(smoother.shapes, sums, inverse), -1
    for spread in smoother.spreads:
        evidence_s = spread @ seconds + node_inertia_s
        for _ in range(PASSES):
            solution[terms] = 0
            solution[terms] = -inverse @ (sums[terms] @ solution)
            solution[nodes] = (solution[nodes] - spread @ (sums[nodes] @ solution) / evidence_s).clip(0)
    return solution


def fit_table(samples: Samples, smoother: Smoother, quickly: bool = False) -> Fit:
    """With the strength of correction that does best on blocks left out, or `quickly` with a middling one."""
    folds = _products(samples)
    total: Floats = sum(folds[1:], folds[0])
    columns = np.arange(samples.terms.shape[1])
    node_inertias_s = NODE_INERTIAS_S[1:2] if quickly else NODE_INERTIAS_S
    term_inertias_s = TERM_INERTIAS_S[1:2] if quickly or not len(columns) else TERM_INERTIAS_S
    choices = [
        (node, np.where(columns < samples.sure_terms, TERM_INERTIAS_S[0], term))
        for node, term in product(node_inertias_s, term_inertias_s)
    ]
    errors = np.zeros(len(choices))
    for fold in folds:
        others = sum((other for other in folds if other is not fold), np.zeros_like(fold))
        for index, choice in enumerate(choices):
            solution = _solve(others, smoother, *choice)
            errors[index] += solution @ fold @ solution
    best = np.argmin(errors * [ROUGH_HANDICAP if node == NODE_INERTIAS_S[0] else 1 for node, _ in choices])
    solution, count = _solve(total, smoother, *choices[best]), len(smoother.shapes)
    return Fit(solution[:count], solution[count:-1], float(errors[best]) * samples.unit**2)


def fit_with_floor(samples: Samples, smoother: Smoother) -> Fit:
    """The kernels give no rate below zero, so a negative fit where little was measured is no error."""
    little, kept = samples.measured < 0.3 * np.nanmean(samples.measured), samples
    for _ in range(3):
        below = samples.modelled(fit_table(kept, smoother, quickly=True)) < 0
        kept = samples._replace(measured=np.where(little & below, np.nan, samples.measured))
    return fit_table(kept, smoother)


def shepard_spreads(speeds: Floats, powers: Floats) -> list[Floats]:
    """Modified Shepard weights between the nodes of a map, within ever smaller radii.

    As in PHEM, the weight is 1/d² inside a radius, and driving and overrun count as far apart. That it
    levels off near a node and fades towards the radius is ours: one second is too noisy to decide a node.
    """
    speed, power = (grid.ravel() for grid in np.meshgrid(speeds, powers, indexing="ij"))
    squares = np.subtract.outer(speed, speed) ** 2 + np.subtract.outer(power, power) ** 2
    squares *= np.where(np.outer(power, power) < 0, 50, 1)
    relative = (squares / radius**2 for radius in (0.6, 0.3, 0.14, 0.06, 0.02))
    return [(1 - each).clip(0) ** 2 / (1 + 9 * each) for each in relative]


def cell_spreads(layers: int, rows: int, columns: int) -> list[sparse.csr_array]:
    """Means over ever smaller groups of a matrix's cells, ending with each cell by itself.

    All layers go together at first, which gives the static matrix. The groups are ours: a drive leaves
    most cells of a dynamic matrix too little data for a mean of their own.
    """

    def group(of_layers: Floats, reach: int) -> sparse.csr_array:
        up, across = (linalg.toeplitz((1 - np.arange(size) / reach).clip(0)) for size in (rows, columns))
        return sparse.kron(of_layers, sparse.csr_array(np.kron(up, across)), "csr")

    together, apart = np.ones((layers, layers)), np.eye(layers)
    return [group(together, 3), group(together, 1), group(apart, 6), group(apart, 2), group(apart, 1)]
