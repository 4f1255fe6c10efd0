from pathlib import Path


def write_cfl(stem, array):
    Path(f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    (path := Path(f"{stem}.cfl")).write_bytes(array.astype("<c8").tobytes("F"))
    return path


def in_dimensions(array, *dimensions):
    """Each of its axes in one of BART's."""
    order = [dimensions.index(n) if n in dimensions else None for n in range(16)]
    turned = array.transpose([axis for axis in order if axis is not None])
    return turned.reshape([1 if axis is None else array.shape[axis] for axis in order])
