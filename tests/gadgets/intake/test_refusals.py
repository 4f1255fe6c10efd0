import numpy as np
import pytest

from recon import InputError
from tests.support.arrays import every, with_phase
from tests.support.streams import TRUTH, acquire, plain

PLAIN = plain()
REFUSED = {
    "radial_angles": PLAIN.edited("cartesian", "spiral"),
    "calibration": acquire(with_phase(TRUTH), every(2, 48, 0)),
    "no imaging readouts": PLAIN.noise_scan(),
    "NaN": PLAIN[1:] + PLAIN[:1].changed(lambda data: data * np.nan),
    "noise scan holds NaN": PLAIN.noise_scan(np.nan) + PLAIN,
    "all zeros": PLAIN.changed(lambda data: 0 * data),
    "contradicts the matrix of 48": PLAIN.changed(kspace_encode_step_1=PLAIN.lines * 3),
    "contradicts the matrix of 1": PLAIN.changed(kspace_encode_step_2=PLAIN.lines % 4),
    "label the lines": PLAIN.changed(kspace_encode_step_1=0),
    "unlabelled": PLAIN + PLAIN,
    "outside the limits": PLAIN.edited("<y>48</y>", "<y>50000</y>"),
    "metres": PLAIN.edited("<x>80</x><y>96</y>", "<x>0.08</x><y>0.096</y>"),
    "encoded_matrix": PLAIN.edited("<matrixSize>.*?</matrixSize>", ""),
    "discards all": PLAIN.changed(discard_pre=40),
    "not usable XML": PLAIN.edited("</encoding>", ""),
    "DOCTYPE": PLAIN.edited("<ismrmrdHeader", '<!DOCTYPE a [<!ENTITY b "c">]><ismrmrdHeader'),
    "time stamps": (PLAIN + PLAIN.changed(phase=1)).with_parameters(RetroGatedImages=2),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_one_line_names_the_cause_and_a_remedy(cause):
    with pytest.raises(InputError, match=cause) as refusal:
        REFUSED[cause].reconstruct()
    assert "; " in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_memory_is_refused_before_it_is_allocated():
    sparse = PLAIN.changed(phase=np.arange(len(PLAIN.data)), set=np.arange(len(PLAIN.data)))
    with pytest.raises(InputError, match="memory_limit_gib"):
        sparse.reconstruct(memory_limit_gib=0.005)
