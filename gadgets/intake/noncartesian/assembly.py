"""From the readouts of a radial or spiral scan to readouts with their geometry."""

import math
from itertools import islice

import numpy as np

from gadgets.intake.arrival.selected import Assembled, Selected
from gadgets.intake.arrival.selection import check_one_measurement, drop_duplicates
from gadgets.intake.arrival.store import Chunk
from gadgets.intake.cartesian.placement import place_lines
from gadgets.intake.noncartesian.breathing import at_end_of_expiration
from gadgets.intake.noncartesian.grid import with_room
from gadgets.intake.noncartesian.trajectories import Paths, read_paths
from gadgets.intake.protocol.space import Pose, Space
from gadgets.mrd.limits import check_matrix, check_memory, image_bytes
from recon.backends.threads import CORES, parallel_map
from recon.encodings.noncartesian.delays import spoke_directions
from recon.encodings.noncartesian.kspace import NonCartesianKSpace
from recon.encodings.noncartesian.toeplitz import least_solve_bytes
from recon.errors import InputError
from recon.findings import warn


def assemble_noncartesian(scan: Selected) -> Assembled:
    """Repeated readouts stay apart, since the density compensation averages them."""
    protocol = scan.protocol
    heads = scan.heads
    paths = read_paths(scan)
    space, z = _place(scan, paths)
    places = np.column_stack([scan.encode, scan.frames.of_readout, z, paths.of_readout])
    if scan.must_differ:
        check_one_measurement(heads, space.fov_mm[1])
    if scan.must_differ and scan.frames.exact is None:
        counted = np.column_stack([places, heads["idx"]["kspace_encode_step_1"]])
        drop_duplicates(heads, np.unique(counted, axis=0, return_inverse=True)[1].ravel(), check=True)

    points = paths.points[..., [0, 2, 1] if paths.points.shape[2] == 3 else [0, 1]]
    shape = len(scan.encodes), len(scan.frames.numbers), *space.matrix
    readouts = NonCartesianKSpace(
        _gather(scan, points.shape[1]), places, paths.valid, shape, -points if protocol.mirrored else points
    )
    _refer_to_position(readouts, scan, space)
    readouts, space = with_room(readouts, space.voxel_mm, protocol.encoded)
    readouts = at_end_of_expiration(readouts, heads) if protocol.settings.breathing_correction else readouts
    needed = scan.lines.nbytes + least_solve_bytes(readouts) + image_bytes(space.matrix, protocol.recon.matrix)
    check_memory(needed, protocol.settings.memory_limit)
    return scan.assembled(readouts, space, dwell_us=scan.dwell_us, is_cartesian=False)


def _place(scan: Selected, paths: Paths) -> tuple[Space, np.ndarray]:
    """Encoded voxels over the recon field of view, and each readout's partition. A slice is a stack of one."""
    encoded = scan.protocol.encoded
    recon = scan.protocol.recon
    voxel_x, voxel_z, voxel_y = encoded.voxel_mm
    nx, nz, ny = (round(fov / voxel) for fov, voxel in zip(recon.fov_mm, encoded.voxel_mm, strict=True))
    z = np.zeros(len(scan.heads), int)
    depth = nz * voxel_z
    if paths.points.shape[2] == 2:
        z, nz = place_lines(scan, 2, encoded.matrix[1], paths.partitions)
        # Pulseq declares two partitions for a slice, and some converters the number of slices.
        if nz == 1 and min(encoded.matrix[1], recon.matrix[1]) > 2 and scan.protocol.header.count("slice") == 1:
            raise InputError(
                f"The matrix has {encoded.matrix[1]} partitions, but neither a counter nor a stored kz tells them "
                "apart; label them in kspace_encode_step_2 or, for a slice, set encoded_matrix and recon_matrix."
            )
        z = (2 * (nz // 2) - z) % nz if scan.protocol.mirrored else z
        depth = (encoded if nz > 1 else recon).fov_mm[1]
    check_matrix("encoded", (nx, nz, ny))
    return Space((nx, nz, ny), (nx * voxel_x, depth, ny * voxel_y)), z


def _refer_to_position(readouts: NonCartesianKSpace, scan: Selected, space: Space) -> None:
    """Scanners move lines and spokes off the isocentre by the receiver's frequency. Curved paths they often cannot."""
    pose = Pose.of(scan.heads[scan.peak.readout], space.fov_mm[1])
    offset_mm = (pose.axes @ pose.position)[readouts.path_axes]
    voxels = offset_mm / np.take(space.voxel_mm, readouts.path_axes)
    if scan.protocol.settings.shift_to_position:
        turns = np.exp(2j * np.pi * (readouts.paths @ voxels)).astype("c8")
        for samples, path in zip(readouts.data, readouts.lines[:, 3], strict=True):
            samples *= turns[path]
    elif abs(voxels).max() > 0.5 and spoke_directions(readouts) is None:
        warn(
            "assumed_shift_to_position",
            f"The images lie {np.linalg.norm(offset_mm):.0f} mm off-centre, and the samples are taken to be shifted "
            "there already",
            "if they still refer to the isocentre, set shift_to_position=on",
            shift_to_position=True,
        )


def _gather(scan: Selected, samples: int) -> np.ndarray:
    """(readout, coil, sample), padded to one length."""
    shape = (len(scan.numbers), int(scan.heads["active_channels"][0]), samples)
    row = np.full(scan.lines.count, -1)
    check_memory(scan.lines.nbytes + 8.0 * math.prod(shape), scan.protocol.settings.memory_limit)
    data = np.zeros(shape, "c8")
    row[scan.numbers] = np.arange(len(scan.numbers))

    def fill(chunk: Chunk) -> None:
        if (wanted := (rows := row[chunk.numbers]) >= 0).any():
            data[rows[wanted], :, : chunk.block.shape[2]] = chunk.data if wanted.all() else chunk.data[wanted]

    chunks = scan.lines.chunks(scan.release)
    while some := list(islice(chunks, CORES)):
        parallel_map(fill, some)
    return data
