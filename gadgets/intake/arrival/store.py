"""Readouts as they wait in memory."""

import math
from collections.abc import Iterator

import numpy as np

from gadgets.mrd.readouts import HEAD, Readout, Run

LARGEST_CHUNK = 48 << 20  # large enough to go back to the system when freed


class Lines:
    """Readouts in their order of arrival, packed into chunks of one shape each."""

    def __init__(self) -> None:
        self._heads = bytearray()
        self._chunks: list[tuple[np.ndarray, list[int]]] = []
        self._open: dict[tuple[int, ...], tuple[np.ndarray, list[int]]] = {}
        self._path_numbers: dict[tuple[tuple[int, ...], bytes], int] = {}
        self.paths: list[np.ndarray] = []  # the distinct stored trajectories
        self.path_of: list[int] = []  # of each readout; -1 if it has none
        self.count = self.nbytes = 0

    def add(self, readout: Readout) -> int:
        """Returns the bytes that it takes."""
        data, before = readout.data, self.nbytes
        chunk = self._chunk_with_room(data.shape, 1)
        chunk[0][len(chunk[1])] = data
        chunk[1].append(self.count)
        self._heads += readout.head
        self.path_of.append(self._keep_path(readout.trajectory))
        self.count += 1
        self.nbytes += data.nbytes + HEAD.itemsize
        return self.nbytes - before

    def add_run(self, run: Run) -> None:
        count, start = len(run.heads), 0
        while start < count:
            block, numbers = self._chunk_with_room(run.data.shape[1:], count - start)
            part = run.data[start : start + len(block) - len(numbers)]
            block[len(numbers) : len(numbers) + len(part)] = part
            numbers += range(self.count + start, self.count + start + len(part))
            start += len(part)
        self._heads += run.heads.tobytes()
        self.path_of += [-1] * count
        self.count += count
        self.nbytes += run.data.nbytes + run.heads.nbytes

    def _chunk_with_room(self, shape: tuple[int, ...], wanted: int) -> tuple[np.ndarray, list[int]]:
        chunk = self._open.get(shape)
        if chunk is None or len(chunk[1]) == len(chunk[0]):
            rows = max(8 * len(chunk[0]) if chunk else 8, wanted)
            rows = max(1, min(rows, LARGEST_CHUNK // (8 * math.prod(shape))))
            chunk = self._open[shape] = np.empty((rows, *shape), "c8"), []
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
        rows = {number: row for data, numbers in self._chunks for number, row in zip(numbers, data, strict=False)}
        size, paths = HEAD.itemsize, [*self.paths, None]
        for n, path in enumerate(self.path_of):
            yield Readout(bytes(self._heads[n * size : (n + 1) * size]), rows[n], paths[path])

    def heads(self) -> np.ndarray:
        return np.frombuffer(bytes(self._heads), HEAD)

    def chunks(self, release: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(data, readout numbers). With `release`, each chunk is freed once it has been used."""
        chunks = self._chunks[::-1]
        if release:
            self._chunks, self._open = [], {}
        while chunks:
            data, numbers = chunks.pop()
            yield data[: len(numbers)], np.array(numbers)
