"""A researcher's own encoding as the data term."""

from typing import Any

from recon.backends import Array, backend_of
from recon.encodings.base import STEADY, Encoding, Pace
from recon.encodings.norm import largest_eigenvalue
from recon.errors import InputError

NORM_STEPS = 20  # nothing is known of its spectrum, and a low norm would diverge
IMAGE_AXES = 6


Linop = Any  # SigPy's, which is slow to import


class OperatorTerm:
    """Images have the operator's input shape, with axes of length 1 in front up to six. Steps suit its norm."""

    noise = 0.0  # unknown, so convergence is judged against the noise floor

    def __init__(self, operator: Linop, samples: Array | None) -> None:
        if not all(hasattr(operator, name) for name in ("ishape", "oshape", "H", "N")):
            raise InputError("solve needs an encoding from make_encoding, or a SigPy Linop.")
        if samples is None or tuple(samples.shape) != tuple(operator.oshape):
            raise InputError(
                f"A Linop needs the samples that it models; pass samples of shape {tuple(operator.oshape)}."
            )
        self.backend = backend_of(samples)
        self._shape = tuple(operator.ishape)
        self._normal = operator.N
        with self.backend.select():
            self._norm = largest_eigenvalue(self._normal, self._shape, self.backend, NORM_STEPS)
            adjoint = operator.H(samples.astype("c8"))
            if not (self._norm > 0 and bool(self.backend.xp.isfinite(adjoint).all())):
                raise InputError("The Linop is zero, or it or its samples hold NaN; check both.")
            self.adjoint = (
                (adjoint / self._norm).astype("c8").reshape((1,) * (IMAGE_AXES - len(self._shape)) + self._shape)
            )

    def pace(self, is_joint: bool) -> Pace:
        return STEADY  # nothing is known of its aliases

    def descend(self, images: Array) -> None:
        images += self.adjoint - self._normal(images.reshape(self._shape)).reshape(images.shape) / self._norm


DataTerm = Encoding | OperatorTerm
