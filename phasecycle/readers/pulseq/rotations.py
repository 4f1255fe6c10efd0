"""Format 1.5.1 may turn a block's gradients by a quaternion. PyPulseq 1.5.0 cannot read that, so it is taken out."""

import re

import numpy as np

ROWS = r"((?:[ \t]*(?:\d.*|#.*)\n)*)"


def without_rotations(text: str) -> tuple[str, dict[int, np.ndarray]]:
    """And the (3, 3) rotation of each block that had one, by its number."""
    if not (section := re.search(rf"extension ROTATIONS (\d+)\s*?\n{ROWS}", text)):
        return text, {}
    from scipy.spatial.transform import Rotation  # slow to import

    turns = {int(number): Rotation.from_quat([x, y, z, w]).as_matrix() for number, w, x, y, z in _rows(section[2])}
    text = text.replace(section[0], "")
    listed, blocks = (re.search(rf"\[{name}\]\s*?\n{ROWS}", text) for name in ("EXTENSIONS", "BLOCKS"))
    assert listed and blocks
    # Each entry has a kind, the number of its event, and the next entry or 0.
    entries = {int(number): tuple(map(int, rest)) for number, *rest in _rows(listed[1])}

    def chain(number: int) -> list[int]:
        numbers: list[int] = []
        while number and number not in numbers:
            numbers.append(number)
            number = entries[number][2]
        return numbers

    turning = {number for number, (kind, *_) in entries.items() if kind == int(section[1])}

    def first_other(number: int) -> int:
        return next((one for one in chain(number) if one not in turning), 0)

    rotations: dict[int, np.ndarray] = {}
    lines = []
    for *cells, first in (map(int, row) for row in _rows(blocks[1])):
        for one in turning.intersection(chain(first)):
            rotations[cells[0]] = turns[entries[one][1]]
        lines.append(f"{' '.join(map(str, cells))} {first_other(first)}\n")
    others = "".join(
        f"{number} {kind} {event} {first_other(after)}\n"
        for number, (kind, event, after) in entries.items()
        if number not in turning
    )
    text = text.replace(blocks[0], f"[BLOCKS]\n{''.join(lines)}")
    return text.replace(listed[0], f"[EXTENSIONS]\n{others}" if others else ""), rotations


def _rows(section: str) -> list[list[float]]:
    return [list(map(float, line.split())) for line in section.splitlines() if not line.lstrip().startswith("#")]
