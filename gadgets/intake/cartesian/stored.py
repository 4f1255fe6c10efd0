"""What the stored trajectories of Cartesian readouts say."""

import numpy as np

from gadgets.intake.arrival.selected import Selected
from gadgets.intake.arrival.stored_steps import Steps, steps_of
from gadgets.intake.protocol.space import Space
from gadgets.intake.protocol.unsupported import NOT_LINES, STRAIGHT, readout_column
from recon.errors import InputError

ACROSS = {0: (1, 2), 1: (0, 2), 2: (1, 0)}  # the columns of ky and kz, by that along which the readouts run


def stored_steps(scan: Selected, encoded: Space) -> dict[int, Steps]:
    """By encode axis, where every readout stores a coordinate along it, and these differ."""
    numbers = np.array(scan.lines.path_of)[scan.numbers]
    if (numbers < 0).any() or len({scan.lines.paths[number].shape[1] for number in np.unique(numbers)}) > 1:
        return {}
    middles = (
        scan.heads["discard_pre"].astype(int) + scan.heads["number_of_samples"] - scan.heads["discard_post"]
    ) // 2
    pairs = np.array([scan.lines.paths[n][[at - 1, at], :3] for n, at in zip(numbers, middles, strict=True)], float)
    moves = abs(pairs[:, 1] - pairs[:, 0]).max(axis=0)
    found = {}
    along = readout_column(moves)
    for axis, column, length in zip((1, 2), ACROSS[along], encoded.matrix[:0:-1], strict=True):
        if column >= len(moves) or length == 1 or moves[column] > STRAIGHT * moves[along] or not moves[along]:
            continue  # it is absent, or a density weight
        if np.ptp(values := pairs[:, 0, column]) > 0.01 * moves[along]:
            if not (steps := steps_of(values, scan.heads["idx"][f"kspace_encode_step_{axis}"], length)):
                raise InputError(NOT_LINES)
            found[axis] = steps
    return found
