"""The noise covariance, summed from noise readouts."""

from dataclasses import dataclass

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.readouts import HEAD, Readout
from recon.errors import InputError
from recon.findings import warn


@dataclass(frozen=True)
class NoiseScan:
    products: np.ndarray  # (channel, channel), summed over the samples
    samples: int
    dwell_us: float
    labels: tuple[str, ...] = ()  # of the channels, where the noise scan's header has them

    @classmethod
    def add(cls, earlier: "NoiseScan | None", readout: Readout, labels: tuple[str, ...] = ()) -> "NoiseScan":
        head = np.frombuffer(readout.head, HEAD)[0]
        data = readout.data[:, int(head["discard_pre"]) : max(0, readout.data.shape[1] - int(head["discard_post"]))]
        if not np.isfinite(data).all():
            raise InputError(
                "The noise scan holds NaN or infinite samples",
                remedy="convert the scan again, or drop the noise scan",
                code="damaged_noise_scan",
            )
        data = data.astype("c16")
        dwell = float(head["sample_time_us"])
        products = data @ data.conj().T
        if earlier is None or earlier.products.shape != products.shape:
            return cls(products, data.shape[1], dwell, labels)
        products = earlier.products + products / _dwell_ratio(earlier.dwell_us, dwell)
        return cls(products, earlier.samples + data.shape[1], earlier.dwell_us, labels)

    def covariance(self, channels: int, dwell_us: float, header: Header) -> np.ndarray | None:
        """For imaging samples of this dwell time, or None if this scan cannot tell."""
        order = self._order(channels, header.coil_labels)
        if order is None or self.samples < 2 * channels or not self.products.any():
            warn(
                "unusable_noise_scan",
                "The noise scan is empty, too short or from other channels, so the noise is estimated from the data",
            )
            return None
        covariance = self.products[np.ix_(order, order)] / self.samples
        # Few samples would add more error to the correlations than there is in ignoring them.
        doubt = min(1.0, channels / self.samples)
        covariance = (1 - doubt) * covariance + doubt * np.diag(np.diag(covariance))
        share = header.positive("acquisitionSystemInformation/relativeReceiverNoiseBandwidth") or 1.0
        return np.asarray(covariance * _dwell_ratio(self.dwell_us, dwell_us) / min(max(share, 0.1), 1))

    def _order(self, channels: int, labels: tuple[str, ...]) -> list[int] | None:
        """Where each of the scan's channels is in the noise scan."""
        if len(labels) == channels and len(self.labels) == len(self.products):
            return [self.labels.index(label) for label in labels] if set(labels) <= set(self.labels) else None
        return list(range(channels)) if len(self.products) == channels else None


def _dwell_ratio(noise_us: float, data_us: float) -> float:
    """Noise power goes with the bandwidth."""
    return noise_us / data_us if 0 < noise_us < 1e6 and 0 < data_us < 1e6 else 1.0
