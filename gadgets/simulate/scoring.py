"""How far a reconstruction of a simulated scan is from its truth."""

import numpy as np

from gadgets.simulate.scans import Simulation


def tissue_of(truth: dict[str, np.ndarray]) -> np.ndarray:
    return np.asarray((truth["magnitude"] if "magnitude" in truth else truth["water"] + truth["fat"])[0] > 0.1)


def score(scan: Simulation, images: dict[str, np.ndarray]) -> dict[str, float]:
    """One figure, from (frame, z, y, x) images by role: in the vessel for flow, else in all tissue."""
    truth = scan.truth()
    inside = truth["lumen"][0] > 0.5 if "lumen" in truth else tissue_of(truth)

    def error(role: str) -> float:
        return float(np.sqrt(np.mean((images[role] - truth[role])[:, inside] ** 2)))

    if scan.application == "flow":
        return {"rmse_cm_s": float(np.linalg.norm([error(role) for role in truth if role.startswith("velocity")]))}
    if scan.application == "water_fat":
        return {"rmse_points": error("fat_fraction")}
    got, wanted = images["magnitude"][0][inside], truth["magnitude"][0][inside]
    got = got * (got @ wanted) / (got @ got)  # whitening reweights the coils, which changes the scale
    return {"psnr_db": float(20 * np.log10(wanted.max() / np.sqrt(np.mean((got - wanted) ** 2))))}
