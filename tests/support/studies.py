"""Small raw files, and what a batch makes of them."""

import csv
from dataclasses import replace
from pathlib import Path

from gadgets.mrd.files import write_raw
from phasecycle.simulate.scans import Simulation
from phasecycle.simulate.subject import echo_train

LIVER = Simulation("water_fat", (1, 32, 32), coils=4, te_ms=echo_train(4))
CINE = Simulation("flow", (1, 32, 32), coils=4, frames=4)
DISC = [{"name": "liver", "center_mm": (-5, -6, 0), "radius_mm": 4}]


def written(path, scan=LIVER, **changes):
    path.parent.mkdir(parents=True, exist_ok=True)
    scan = replace(scan, **changes)
    write_raw(path, scan.header(), scan.readouts())
    return path


def table_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def times_of(folder):
    return {path.stem: path.stat().st_mtime_ns for path in folder.glob("[!.]*.h5")}
