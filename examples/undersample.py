"""Undersample a raw file, and see what that does to its images.

phasecycle simulate water_fat --acceleration 1 --fraction 1 -o raw.h5
python examples/undersample.py raw.h5
"""

import sys

import numpy as np

import phasecycle

CALIBRATION_LINES = 24

scan = phasecycle.read(sys.argv[1])
print(scan, "at TE", scan.te_ms, "ms")
original = phasecycle.reconstruct(scan)

# Cartesian k-space ends in (y, x). Lines of zeros count as not measured.
line = np.arange(scan.kspace.shape[-2]) - scan.kspace.shape[-2] // 2
left_out = (line % 3 != 0) & (abs(line) > CALIBRATION_LINES // 2)
scan.kspace[..., left_out, :] = 0
undersampled = phasecycle.reconstruct(scan)

role = next(iter(original))  # the magnitude, or water
error = np.linalg.norm(undersampled[role] - original[role]) / np.linalg.norm(original[role])
print(f"Without {left_out.mean():.0%} of the lines, {role} changes by {error:.1%}.")
for finding in undersampled.findings:
    print(f"{finding.level} {finding.code}: {finding.text}")
