"""How long a gradient step may be."""

from collections.abc import Callable

import numpy as np

from recon.backends import Array, Backend


def largest_eigenvalue(normal: Callable[[Array], Array], shape: tuple[int, ...], backend: Backend, steps: int) -> float:
    """Of a Hermitian operator, by Lanczos's method. It comes out a little low."""
    start = np.random.default_rng(0).standard_normal((*shape, 2), "f4").view("c8")[..., 0]
    vector = backend.xp.asarray(start / np.linalg.norm(start))
    previous = 0
    diagonal = []
    beside = [0.0]
    for _ in range(steps):
        image = normal(vector)
        diagonal.append(float((vector.conj() * image).real.sum()))
        image = image - diagonal[-1] * vector - beside[-1] * previous
        beside.append(float((image.real**2 + image.imag**2).sum()) ** 0.5)
        if beside[-1] <= 1e-5 * abs(diagonal[0]):
            break
        previous = vector
        vector = image / beside[-1]
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1])
