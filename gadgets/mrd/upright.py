"""Turn and flip images to the nearest radiological view. Viewers show pixels as they are stored."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np

from gadgets.mrd.images import Image, copy_of, vector_text

LEFT, BACK, HEAD = np.eye(3)
# What runs across and down the screen, by the axis that a slice faces: sagittal, coronal and transverse.
VIEWS = (BACK, -HEAD), (LEFT, -HEAD), (LEFT, BACK)
MOVES = "swap", "flip_x", "flip_y"  # in this order they give all eight ways to lie. Each undoes itself
TURNS = [moves for count in range(len(MOVES) + 1) for moves in combinations(MOVES, count)]
DIRECTIONS = "read_dir", "phase_dir"  # of x and y
RECORD = "PhaseCycleTurn"
# Of echo images whose readout runs down their columns: a user parameter, and an attribute of their maps.
READ_DOWNWARDS = "PhaseCycleReadDownwards"


def turn_of(image: Image) -> Sequence[str]:
    """The moves that bring it nearest to its view."""
    return _turn(*(tuple(image.head[name].tolist()) for name in DIRECTIONS)) if image.pixels.ndim == 2 else ()


@lru_cache(16)  # a scan's images mostly lie alike
def _turn(across: tuple[float, ...], down: tuple[float, ...]) -> Sequence[str]:
    if not np.isfinite([across, down]).all():
        return ()
    view = VIEWS[int(abs(np.cross(across, down)).round(4).argmax())]

    def agreement(moves: Sequence[str]) -> float:
        x, y = (down, across) if "swap" in moves else (across, down)
        signs = [-1 if flip in moves else 1 for flip in MOVES[1:]]
        return round(float(signs[0] * view[0] @ x + signs[1] * view[1] @ y), 4)

    return max(TURNS, key=agreement)


def upright(image: Image, moves: Sequence[str] | None = None) -> Image:
    """Every pixel keeps its value and its place in the patient. So does a velocity its direction."""
    moves = turn_of(image) if moves is None else moves
    if not moves:
        return image
    moved = _moved(image, moves)
    return replace(moved, meta=moved.meta | {RECORD: [*image.meta.get(RECORD, []), *moves]})


def as_acquired(image: Image) -> Image:
    """With its rows along the readout again."""
    if RECORD not in image.meta or image.pixels.ndim != 2:
        return image
    moved = _moved(image, [move for move in reversed(image.meta[RECORD]) if move in MOVES])
    return replace(moved, meta={name: values for name, values in moved.meta.items() if name != RECORD})


def on_the_inputs_grid(image: Image) -> Image:
    """Of a scan that was transposed to have its readout along x."""
    moved = _moved(image, ["swap"])
    return replace(moved, meta=moved.meta | {READ_DOWNWARDS: ["1"]})


def _moved(image: Image, moves: Sequence[str]) -> Image:
    head = copy_of(image.head)
    pixels = image.pixels
    for move in moves:
        if move == "swap":
            pixels = pixels.T
            head["read_dir"], head["phase_dir"] = head["phase_dir"].copy(), head["read_dir"].copy()
            for name in ("matrix_size", "field_of_view"):
                head[name] = head[name][[1, 0, 2]]
            continue
        axis = MOVES[1:].index(move)
        count = pixels.shape[1 - axis]
        pixels = np.flip(pixels, 1 - axis)
        if count % 2 == 0:  # the position is that of pixel N // 2, which was its neighbour
            head["position"] -= head["field_of_view"][axis] / count * head[DIRECTIONS[axis]]
        head[DIRECTIONS[axis]] *= -1
    directions = {"ImageRowDir": vector_text(head["read_dir"]), "ImageColumnDir": vector_text(head["phase_dir"])}
    return Image(head, np.ascontiguousarray(pixels), image.meta | directions)
