"""Review a field map region by region, and find the regions that may be swapped. This runs on the host.

Each tissue cell i has a few candidate fields. As in Berglund and Skorpil (Magn Reson Med 2017;78:941), a choice costs

    E = sum over regions R of d(R) sum over i in R of w_i (misfit_i + off_centre_i)
        + sum over links ij of s_ij huber(|f_i - f_j| / (swap length_ij)) + p_ij wrap(phase_i - phase_j)^2

w is a cell's weight, f its field, and its phase is that at an echo time of zero. huber is the square up to KNEE, and
linear beyond. s and p are a link's stiffnesses, and d is `_shared_error_weight`.

The search has lowered E cell by cell, which can leave a whole organ swapped. Merging regions lowers it a region at a
time. Where the two choices differ, each connected patch of difference takes the one that costs less.
"""

from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, batches, to_host
from recon.methods.water_fat import cells
from recon.methods.water_fat.cells import Candidates, Pooled
from recon.models.echoes import Echoes
from recon.smoothness.merging import Graph, components, merge_regions
from recon.smoothness.unwrapping import wrap

ALIKE = 0.02  # the share of their signal by which neighbours in one tissue differ
# A swap between neighbours that look alike needs a change of tissue and a step in the field that hide each other.
# Real steps, as at the dome of the liver, show in the signal.
ALIKE_STIFFNESS = 10
SHARED_ERROR_CELLS = 30  # errors of the model are common to a tissue, so beyond so many cells they hardly average out
SMALLEST_DOUBTED = 0.01  # of the tissue
HIDDEN_JUMP_SHARE = 0.005  # of the links; partial volume at the edges of fat makes fewer jump
UNDECIDED_COST = 0.0004  # a mean cost within which the error of the fat spectrum could decide


class _Links(NamedTuple):
    """Each tissue cell and the next one along an axis, however much air lies between."""

    tail: np.ndarray  # the number of the first cell
    head: np.ndarray  # and of the second
    touching: np.ndarray  # no air lies between them
    difference: np.ndarray  # between the signals of touching cells
    length: np.ndarray  # in units of CELL_MM
    stiffness: np.ndarray  # s
    phase_stiffness: np.ndarray  # p


def review_regions(
    candidates: Candidates, chosen: Array, scale: Pooled, echoes: Echoes, phase_weights: list[float]
) -> tuple[Array, Array]:
    """The candidate of each cell after the review, and whether it may be swapped."""
    xp = backend_of(chosen).xp
    tissue = to_host(candidates.tissue)
    result = to_host(chosen).copy()
    may_be_swapped = np.zeros(tissue.shape, bool)
    if tissue.any():
        review = _Review(candidates, tissue, scale, echoes, phase_weights)
        searched = result[tissue]
        merged = review.choice_by_merging(searched)
        patch = review.patches(merged != searched)
        merging_is_better = review.extra_costs(searched, merged, patch) < 0
        result[tissue] = np.where(merging_is_better[patch], merged, searched)
        may_be_swapped[tissue] = review.may_be_swapped(result[tissue])
    return xp.asarray(result), xp.asarray(may_be_swapped)


def _shared_error_weight(cell_count: np.ndarray) -> np.ndarray:
    """Keeps a slight misfit that a whole muscle shares from outweighing a jump of the field along its border."""
    return np.asarray(np.maximum(cell_count / SHARED_ERROR_CELLS, 1) ** -0.5)


class _Review:
    """Arrays are over the tissue cells. A choice is the index of a candidate for each."""

    def __init__(
        self, candidates: Candidates, tissue: np.ndarray, scale: Pooled, echoes: Echoes, phase_weights: list[float]
    ) -> None:
        self.echoes = echoes
        self.cells = np.arange(tissue.sum())
        self.fields, _, self.angles, misfits, self.weights, _ = (to_host(values)[tissue] for values in candidates)
        self.misfits = misfits * self.weights[:, None]
        self.off_centre = echoes.off_centre_costs(self.fields) * self.weights[:, None]
        along = backend_of(candidates.tissue).map(
            lambda axis: self._links_along(axis, tissue, scale, phase_weights[axis]), range(3)
        )
        self.links = _Links(*(np.concatenate(column) for column in zip(*along, strict=True)))

    def _links_along(self, axis: int, tissue: np.ndarray, scale: Pooled, phase_weight: float) -> _Links:
        lines = np.moveaxis(tissue, axis, -1)
        line, place = np.nonzero(lines.reshape(-1, tissue.shape[axis]))
        cell = np.moveaxis(np.cumsum(tissue).reshape(tissue.shape) - 1, axis, -1)[lines]
        linked = np.diff(line) == 0
        tail = cell[:-1][linked]
        head = cell[1:][linked]
        steps = np.diff(place)[linked]
        difference = np.where(steps == 1, to_host(_difference_from_next(scale.products, axis))[tissue][tail], 1)
        stiffness = cells.JUMP_COST * np.minimum(self.weights[tail], self.weights[head])
        stiffness *= 1 + (ALIKE_STIFFNESS - 1) / (1 + (difference / ALIKE) ** 2)
        stiffness *= scale.cell_mm.min() / scale.cell_mm[axis]
        length = (steps * scale.cell_mm[axis] / cells.CELL_MM).astype("f4")
        phase_stiffness = stiffness * (phase_weight / self.echoes.swap**2) / length**2
        return _Links(tail, head, steps == 1, difference, length, stiffness, phase_stiffness)

    def _gaps(self, at_tail: np.ndarray, at_head: np.ndarray, links: _Links) -> np.ndarray:
        """f_i - f_j, with one choice at the links' tails and another at their heads."""
        gaps = self.fields[self.cells, at_tail][links.tail] - self.fields[self.cells, at_head][links.head]
        return np.asarray(wrap(gaps, self.echoes.period) if self.echoes.period else gaps)

    def _link_costs(self, at_tail: np.ndarray, at_head: np.ndarray, links: _Links) -> np.ndarray:
        """The links' terms of E, for such choices."""
        gaps = self._gaps(at_tail, at_head, links)
        turns = self.angles[self.cells, at_tail][links.tail] - self.angles[self.cells, at_head][links.head]
        slope = abs(gaps) / (self.echoes.swap * links.length)
        gentle = np.minimum(slope, cells.KNEE)
        phase_costs = links.phase_stiffness * wrap(turns - self.echoes.origin_time * gaps) ** 2
        return np.asarray(links.stiffness * gentle * (2 * slope - gentle) + phase_costs)

    def _runner_up(self, choice: np.ndarray) -> np.ndarray:
        """The likeliest other candidate, which as a rule is the swap."""
        same = self.fields == self.fields[self.cells, choice][:, None]
        return np.asarray(np.where(same, np.inf, self.misfits + self.off_centre).argmin(axis=1))

    def _smooth(self, choice: np.ndarray) -> np.ndarray:
        """The links across which the field runs on."""
        return np.asarray(self.links.touching & (abs(self._gaps(choice, choice, self.links)) < self.echoes.swap / 4))

    def _parts(self, joined: np.ndarray) -> np.ndarray:
        """Each cell's region, if the `joined` links hold regions together."""
        return components(len(self.cells), self.links.tail[joined], self.links.head[joined])

    def patches(self, marked: np.ndarray) -> np.ndarray:
        """Marked cells that touch share a number. Any other has one of its own."""
        return self._parts(self.links.touching & marked[self.links.tail] & marked[self.links.head])

    def choice_by_merging(self, choice: np.ndarray) -> np.ndarray:
        """Each cell keeps its choice or takes its runner-up, together with the rest of its tissue."""
        links = self.links
        pair = np.stack([choice, self._runner_up(choice)])
        tables = np.array([[self._link_costs(at_tail, at_head, links) for at_head in pair] for at_tail in pair])
        graph = Graph(
            own=np.take_along_axis(self.misfits, pair.T, 1),
            tie_breaks=np.take_along_axis(self.off_centre, pair.T, 1),
            sizes=np.ones(len(choice)),
            tail=links.tail,
            head=links.head,
            links=np.moveaxis(tables, -1, 0),
            bridges=~links.touching,
        )
        one_tissue = self._parts((links.difference < ALIKE) & self._smooth(pair[0]) & self._smooth(pair[1]))
        return np.asarray(pair[merge_regions(graph, one_tissue, _shared_error_weight), self.cells])

    def extra_costs(self, choice: np.ndarray, other: np.ndarray, region: np.ndarray) -> np.ndarray:
        """For each region, by how much E would rise if it alone took the other choice."""
        changed = choice != other
        count = region.max() + 1
        links = _Links(*(column[changed[self.links.tail] | changed[self.links.head]] for column in self.links))
        tail = region[links.tail]
        head = region[links.head]
        present_costs = self._link_costs(choice, choice, links)
        cell_costs = self.misfits + self.off_centre
        inside = np.bincount(region, cell_costs[self.cells, other] - cell_costs[self.cells, choice], count)
        inside += np.bincount(tail, (self._link_costs(other, other, links) - present_costs) * (tail == head), count)
        border = np.bincount(tail, (self._link_costs(other, choice, links) - present_costs) * (tail != head), count)
        border += np.bincount(head, (self._link_costs(choice, other, links) - present_costs) * (tail != head), count)
        return np.asarray(inside * _shared_error_weight(np.bincount(region)) + border)

    def may_be_swapped(self, choice: np.ndarray) -> np.ndarray:
        """The cells of sizeable regions that would do about as well swapped, and those along a hidden jump.

        That is a jump of the field between neighbours whose signals are alike, which only a swap explains.
        """
        links = self.links
        smooth = self._smooth(choice)
        region = self._parts(smooth)
        sizes = np.bincount(region)
        weights = np.bincount(region, self.weights)
        extra = self.extra_costs(choice, self._runner_up(choice), region)
        is_undecided = (extra < UNDECIDED_COST * weights * _shared_error_weight(sizes)) & (
            weights > SMALLEST_DOUBTED * weights.sum()
        )
        is_hidden_jump = links.touching & ~smooth & (links.difference < ALIKE)
        marked = is_undecided[region]
        if (
            self.weights[links.tail[is_hidden_jump]].sum()
            > HIDDEN_JUMP_SHARE * self.weights[links.tail[links.touching]].sum()
        ):
            marked[links.tail[is_hidden_jump]] = True
        return np.asarray(marked)


def _difference_from_next(products: Array, axis: int) -> Array:
    """From 0 to 1: how much each cell's echoes differ from the next cell's, whatever their common phase."""
    backend = backend_of(products)
    xp = backend.xp
    power = 0
    change = 0
    for pairs in batches(backend, len(products), products[0].size, 200_000):
        own = products[pairs]
        power = power + (abs(own) ** 2).sum(axis=0)
        change = change + (abs(own - xp.roll(own, -1, axis + 1)) ** 2).sum(axis=0)
    return change / (power + xp.roll(power, -1, axis) + 1e-30)
