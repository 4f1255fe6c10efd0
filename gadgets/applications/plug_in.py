"""The method of an application that gives `maps` or `solve`."""

from dataclasses import dataclass
from typing import Any

from gadgets.applications import installed
from recon.backends import Maps
from recon.checks import measure_fit
from recon.encodings.base import Encoding
from recon.errors import InputError
from recon.methods.base import Solved
from recon.methods.partial_fourier import PartialFourier
from recon.problem import Problem


@dataclass(frozen=True, kw_only=True)
class PlugInMethod(PartialFourier):
    name: str  # of the application, which need not pickle
    arguments: dict[str, Any]

    def solve_slab(self, encoding: Encoding, initial: object) -> Solved:
        application = installed()[self.name]
        if self.priors:
            raise InputError(f"The application {self.name} has no method_for, and so takes no priors; leave them out.")
        images, maps = application.solve(encoding, self.options, **self.arguments)
        if set(maps) != set(application.roles):
            raise InputError(f"The application gave {sorted(maps)}; its solve must give {sorted(application.roles)}.")
        fit = measure_fit(encoding, images.astype("c8"))
        return Solved({role: maps[role].astype("f4") for role in application.roles}, fit)

    def maps(self, estimates: Maps, problem: Problem) -> Maps:
        roles = installed()[self.name].roles
        return {role: volume if roles[role].unit else volume * problem.scale for role, volume in estimates.items()}
