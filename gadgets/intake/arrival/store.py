"""Readouts as they wait in memory."""

import math
from collections.abc import Hashable, Iterator
from concurrent.futures import Future

import numpy as np

from gadgets.mrd.readouts import HEAD, Readout

LARGEST_CHUNK = 48 << 20  # large enough to go back to the system when freed
PIECE = 100_000  # values, which stay in the cache


class Chunk:
    """Readouts of one shape. Once it is full, another thread may prepare it."""

    def __init__(self, block: np.ndarray) -> None:
        self.block = block
        self.numbers: list[int] = []
        self.preparing: Future[None] | None = None
        self.sizes: np.ndarray | None = None
        self.cropped: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}  # which readouts, and as what; by recipe

    @property
    def data(self) -> np.ndarray:
        return self.block[: len(self.numbers)]

    def summed_sizes(self) -> np.ndarray:
        """(readout, sample), over the channels."""
        if self.sizes is not None:
            return self.sizes
        return np.concatenate(
            [abs(part).sum(axis=1) for part in np.array_split(self.data, self.data.size // PIECE + 1)]
        )

    def stop_preparing(self) -> None:
        if self.preparing and not self.preparing.cancel():
            self.preparing.result()


class Lines:
    """Readouts in their order of arrival, packed into chunks of one shape each."""

    def __init__(self) -> None:
        self._heads = bytearray()
        self._chunks: list[Chunk] = []
        self.filled: list[Chunk] = []  # since its owner last emptied this list
        self._open: dict[tuple[int, ...], Chunk] = {}
        self._path_numbers: dict[tuple[tuple[int, ...], bytes], int] = {}
        self.paths: list[np.ndarray] = []  # the distinct stored trajectories
        self.path_of: list[int] = []  # of each readout; -1 if it has none
        self.after_navigator: list[int] = []  # the readouts that are the first since one
        self.count = self.nbytes = 0

    def add(self, readout: Readout) -> int:
        """Returns the bytes that it takes."""
        data = readout.data
        before = self.nbytes
        chunk = self._chunk_with_room(data.shape)
        chunk.block[len(chunk.numbers)] = data
        chunk.numbers.append(self.count)
        self._heads += readout.head
        self.path_of.append(self._keep_path(readout.trajectory))
        self.count += 1
        self.nbytes += data.nbytes + HEAD.itemsize
        return self.nbytes - before

    def _chunk_with_room(self, shape: tuple[int, ...]) -> Chunk:
        chunk = self._open.get(shape)
        if chunk is None or len(chunk.numbers) == len(chunk.block):
            self.filled += [chunk] if chunk else []
            rows = min(8 * len(chunk.block) if chunk else 8, LARGEST_CHUNK // (8 * math.prod(shape)))
            chunk = self._open[shape] = Chunk(np.empty((max(rows, 1), *shape), "c8"))
            self._chunks.append(chunk)
        return chunk

    def _keep_path(self, trajectory: np.ndarray | None) -> int:
        if trajectory is None:
            return -1
        points = np.asarray(trajectory, "f4").tobytes()
        number = self._path_numbers.setdefault((trajectory.shape, points), len(self.paths))
        if number == len(self.paths):
            self.paths.append(np.frombuffer(points, "f4").reshape(trajectory.shape))
            self.nbytes += len(points)
        return number

    def __iter__(self) -> Iterator[Readout]:
        rows = {number: row for chunk in self._chunks for number, row in zip(chunk.numbers, chunk.data, strict=True)}
        paths = [*self.paths, None]
        for n, (head, path) in enumerate(zip(self.heads(), self.path_of, strict=True)):
            yield Readout(head.tobytes(), rows[n], paths[path])

    def samples_of(self, numbers: np.ndarray) -> list[np.ndarray]:
        """The (coil, sample) data of some readouts, as views."""
        found: dict[int, np.ndarray] = {}
        for chunk in self._chunks:
            found |= {chunk.numbers[row]: chunk.block[row] for row in np.flatnonzero(np.isin(chunk.numbers, numbers))}
        return [found[number] for number in numbers.tolist()]

    def erase(self, number: int, sample: int) -> None:
        chunk = next(chunk for chunk in self._chunks if number in chunk.numbers)
        chunk.block[chunk.numbers.index(number), :, sample] = 0
        chunk.sizes = None
        chunk.cropped.clear()

    def heads(self) -> np.ndarray:
        return np.frombuffer(bytes(self._heads), HEAD)

    def heads_of(self, chunk: Chunk) -> np.ndarray:
        return np.frombuffer(self._heads, HEAD)[chunk.numbers]

    def chunks(self, release: bool) -> Iterator[Chunk]:
        """With `release`, each is freed once it has been used."""
        chunks = self._chunks[::-1]
        self.filled = []
        if release:
            self._chunks = []
            self._open = {}
        for chunk in chunks:
            chunk.stop_preparing()
        while chunks:
            yield chunks.pop()
