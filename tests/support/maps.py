"""Image files whose maps are known exactly, so that a measurement can be checked by hand."""

import numpy as np

from gadgets.applications import role_of
from gadgets.mrd.images import IMAGE_HEAD, Image, finding_attributes
from tests.support.streams import plain, write_images

VOXEL_MM, FRAME_MS = 2.0, 100.0
WAVE = np.array([1.0, 0.6, -0.3, -0.1, 0, 0, 0.1, 0.3])  # forward 2.0, backward 0.4
VELOCITIES = "velocity_read", "velocity_phase", "velocity_slice"


def places(shape, axes=None):
    """(z, y, x, 3) in patient coordinates. `axes` are the read, phase and slice directions."""
    steps = np.moveaxis(np.indices(shape)[::-1], 0, -1) - np.array(shape[::-1]) // 2
    return VOXEL_MM * steps @ (np.eye(3) if axes is None else axes)


def write_maps(path, maps, axes=None, findings=(), field_t=3.0, **attributes):
    """Each of the maps is ([frame,] z, y, x)."""
    images, axes = [], np.eye(3) if axes is None else axes
    application = "flow" if set(VELOCITIES) & set(maps) else "water_fat"
    for role, values in maps.items():
        values = np.asarray(values, "f4").reshape(-1, *np.shape(values)[-3:])
        frames, depth, rows, columns = values.shape
        for frame, z in np.ndindex(frames, depth):
            head = np.zeros((), IMAGE_HEAD)
            head["data_type"], head["channels"], head["matrix_size"] = 5, 1, (columns, rows, 1)
            head["field_of_view"] = VOXEL_MM * np.array([columns, rows, 1])
            head["read_dir"], head["phase_dir"], head["slice_dir"] = axes
            head["position"], head["slice"], head["phase"] = VOXEL_MM * (z - depth // 2) * axes[2], z, frame
            head["image_series_index"], head["image_index"] = role_of(application, role).series, len(images)
            meta = {"PhaseCycleRole": [role], "PhaseCycleApplication": [application], **attributes}
            if frames > 1:
                meta |= {"PhaseCycleTriggerTime": [str(frame * FRAME_MS)], "PhaseCycleFrames": [str(frames)]}
            images.append(Image(head, values[frame, z], meta | finding_attributes(findings)))
    write_images(path, plain().xml.replace("127732434", str(round(field_t * 42577478))).encode(), images)
    return path


def tube(direction, shape=(24, 26, 28), axes=None, radius_mm=10.0, peak_cm_s=100.0):
    """The maps of Poiseuille flow through the isocentre, and its volume in ml for a WAVE of 1 in one frame."""
    where, direction = places(shape, axes), np.divide(direction, np.linalg.norm(direction))
    profile = np.clip(1 - (np.linalg.norm(np.cross(where, direction), axis=-1) / radius_mm) ** 2, 0, None)
    speed, parts = np.multiply.outer(peak_cm_s * WAVE, profile), (np.eye(3) if axes is None else axes) @ direction
    maps = {"magnitude": np.ones_like(speed)} | {
        role: speed * part for role, part in zip(VELOCITIES, parts, strict=True)
    }
    return maps, peak_cm_s / 2 * np.pi * radius_mm**2 / 100 * FRAME_MS / 1e3


def disc(name, center_mm=(0, 0, 0), radius_mm=14.0, **more):
    return {"name": name, "center_mm": list(center_mm), "radius_mm": radius_mm, **more}


def by_quantity(rows, region=None):
    return {row.quantity: row for row in rows if region in (None, row.region)}
