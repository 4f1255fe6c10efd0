import pytest

from gadgets.mrd.header import Header
from gadgets.pipeline.caller import Caller
from gadgets.settings import Settings
from phasecycle.scans import description
from phasecycle.simulate.scans import Simulation

SCANS = {
    "partial Fourier": Simulation("partial_fourier", (1, 48, 40), fraction=0.75),
    "bipolar volume": Simulation("water_fat", (8, 32, 32), bipolar=True),
    "cine": Simulation("flow", (1, 40, 32), frames=6, acceleration=4),
}


@pytest.mark.parametrize("name", SCANS)
def test_one_channel_describes_a_scan_as_all_would(monkeypatch, name):
    scan = SCANS[name]

    def described():
        return list(description.describe_scan(Header(scan.header()), Settings(), scan.readouts()))

    sketch = described()
    monkeypatch.setattr(description, "Caller", lambda only_describes: Caller())
    assert sketch == described()
    assert dict(sketch)["k-space"].startswith("8 channels")
