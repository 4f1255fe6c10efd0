"""What a reconstruction is: a model of the complex images, a prior on each unknown, and the maps that follow."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

from recon.backends import Array, Maps, get_backend
from recon.checks import measure_fit
from recon.encodings.base import Encoding
from recon.encodings.samples import Samples
from recon.errors import InputError
from recon.findings import note
from recon.memory import SOLVER_COPIES, Needs
from recon.methods.sparsity import doubt_too_sparse
from recon.models.base import Model, Variable
from recon.options import Options
from recon.priors import Prior
from recon.priors.divergence_free import DivergenceFreePrior
from recon.priors.low_rank import LowRankPrior
from recon.priors.own import ImageByImage, at_home
from recon.priors.temporal import TemporalPrior
from recon.problem import Problem
from recon.protocol import Protocol
from recon.solver import enforce_data_consistency, solve

DIMMING_ACCELERATION = 3.5  # at 4x the priors take up to 30 % of a lesion's contrast; docs/checks.md has the table
UNLIMITED_GIB = 4096
Initial = TypeVar("Initial")
Estimates = TypeVar("Estimates")


class Solved(NamedTuple):
    estimates: Any  # the method's own record
    fit: Array  # from `measure_fit`


@dataclass(frozen=True)
class Method(ABC, Generic[Initial, Estimates]):
    """A kind of reconstruction. It minimises 1/2 |y - A x(u)|^2 + sum of g_k(u_k) over real unknowns u.

    y is k-space, and A the coil maps, the Fourier transform and the sampling. A method supplies the images x(u) as its
    `model`, the priors g_k as its `regularisers`, and the `maps` that users want of u. They are called in the order in
    which they stand here. A large volume is solved in slabs, perhaps on other machines, so a method must pickle.

    Arrays end in (x, z, y), with the readout first, and are scaled so that bright tissue is near 1.

    Attributes:
        options: What the user chose.
        protocol: The scan's physics.
        priors: The user's own, by the name of the unknown. `with_priors` sets them.
        assumed: The options that nobody has typed, and that the samples may overrule.
        kspace_axes: The axes before the coils in a caller's k-space: none, ("echo",) or ("frame", "encode").
    """

    options: Options = field(default_factory=Options)
    protocol: Protocol = field(default_factory=Protocol)
    priors: Mapping[str, Prior] = field(default_factory=dict, kw_only=True)
    assumed: frozenset[str] = field(default=frozenset(), kw_only=True)
    _home: str = field(default="cpu", kw_only=True, repr=False)  # the device of the caller's arrays

    kspace_axes: ClassVar[tuple[str, ...]] = ()
    head_start: ClassVar[float] = 1.0  # as for `solve`
    is_joint: ClassVar[bool] = False  # likewise
    extra_images: ClassVar[int] = 0  # complex volumes that it holds beside the solver's, whatever the encodes
    has_one_misfit: ClassVar[bool] = False  # for all encodes together, as suits maps that come from all of them

    @property
    def summary(self) -> str:
        """The physics that is assumed, in a few words for the log and the image comment."""
        return ""

    def with_open_choices(self, typed: Options, kspace: Samples) -> "Method":
        """The same method, free to adopt what the samples show.

        Args:
            typed: The options as the user gave them. Those that are not None there are never overruled.
            kspace: A slice or volume of the scan.
        """
        assumed = frozenset(name for name in self._adoptable(kspace) if getattr(typed, name) is None)
        return replace(self, assumed=assumed) if assumed else self

    def _adoptable(self, kspace: Samples) -> tuple[str, ...]:
        """The options that its stages may find better values of."""
        return ()

    def adopting(self, settings: Mapping[str, Any]) -> "Method":
        """The same method, with some options settled.

        Args:
            settings: Their values, by name.
        """
        return replace(self, options=replace(self.options, **settings), assumed=self.assumed - set(settings))

    def with_priors(self, priors: Mapping[str, Prior], dimensions: int) -> "Method":
        """The same method, with a user's priors in place of some of its own.

        Args:
            priors: By the unknown's name in `regularisers`. Each keeps the threshold of the one that it replaces.
            dimensions: 2 if they are to see (y, x) slices, and 3 for (z, y, x) volumes.

        Returns:
            A method that solves the volume in one piece, since a prior needs whole images.
        """
        if not priors:
            return self
        across_images = TemporalPrior | DivergenceFreePrior | LowRankPrior
        shown = {
            name: prior if isinstance(prior, across_images) else ImageByImage(prior, dimensions)
            for name, prior in priors.items()
        }
        return replace(
            self, priors=shown, options=replace(self.options, working_memory_gib=UNLIMITED_GIB, skip_air=False)
        )

    def check_acquisition(self, kspaces: Sequence[Samples]) -> None:
        """Before any work, report what the protocol and the sampling cannot give, or refuse them with an `InputError`.

        Args:
            kspaces: One volume, or each slice of a stack. Their `shape` is (encode, frame, x, z, y).
        """
        doubt_too_sparse(kspaces[0])
        if (acceleration := kspaces[0].acceleration) >= DIMMING_ACCELERATION:
            note("lost_contrast", f"at {acceleration:.0f}x undersampling, small and faint lesions may lose contrast")

    def initial_estimate(self, problem: Problem) -> Initial:
        """Whatever must see the whole volume before the solve. By default nothing.

        Args:
            problem: The calibrated scan, with its `grid`, `noise` and `scale`.

        Returns:
            A named tuple or a dict. Each slab gets its own part of the arrays in it, and all of the rest.
        """
        return cast(Initial, {})

    @abstractmethod
    def model(self, encoding: Encoding, initial: Initial) -> Model:
        """The model of one slab's images, with its unknowns at their initial values.

        Args:
            encoding: The slab's data term. Its `adjoint` holds the zero-filled images.
            initial: The slab's part of `initial_estimate`.
        """

    @abstractmethod
    def regularisers(self, model: Any, encoding: Encoding) -> dict[str, Variable]:
        """Each unknown with its prior and threshold, by the name under which a user may replace the prior.

        Args:
            model: From `model`. The variables' values are views of its unknowns.
            encoding: The slab's data term. Its `noise` suits thresholds, and its `image_axes` a `WaveletPrior`.
        """

    @abstractmethod
    def estimates(self, model: Any, images: Array, encoding: Encoding, initial: Initial) -> Estimates:
        """A named tuple or a dict of the arrays that are wanted of a solved slab. All slabs' are joined for `maps`.

        Args:
            model: With its unknowns solved.
            images: Its complex (encode, map set, frame, x, z, y) images, made consistent with the samples.
            encoding: The slab's data term. Intensities should be multiplied by its `set_gains`.
            initial: As `model` got it.
        """

    @abstractmethod
    def maps(self, estimates: Estimates, problem: Problem) -> Maps:
        """The result, from the whole volume.

        Args:
            estimates: Joined over the slabs.
            problem: Intensities times its `scale` are in the units of the data.

        Returns:
            By role, an ([encode,] frame, x, z, y) array in physical units, or None if this scan cannot give it.
        """

    def check(self, maps: Maps, estimates: Estimates, problem: Problem) -> None:
        """Call `doubt` for each reason why the result may be wrong. The fit to the samples is judged already.

        Args:
            maps: From `maps`.
            estimates: As `maps` left them.
            problem: The calibrated scan.
        """

    def error_maps(self, maps: Maps, initial: Initial, problem: Problem, noise: float) -> Maps:
        """With `uncertainty` on: further maps, from which a region's interval follows. By default none.

        Args:
            maps: From `maps`.
            initial: From `initial_estimate`.
            problem: The calibrated scan.
            noise: The problem's, or what the model leaves unexplained of a sample if that is more.

        Returns:
            Arrays by role, as from `maps`.
        """
        note("no_intervals", "this kind of scan gives no intervals")
        return {}

    def memory_needs(self, kspaces: Sequence[Samples]) -> Needs:
        """The bytes that it takes to reconstruct one volume, or the slices of a stack."""
        first = kspaces[0]
        return Needs.of(kspaces, self.options, self._copies(first), self._kept_images(first.shape[0]))

    def _copies(self, kspace: Samples) -> float:
        return SOLVER_COPIES + self.extra_images / kspace.shape[0]

    def _kept_images(self, encodes: int) -> float:
        """The estimates and the maps of a frame, in complex volumes."""
        return 2 * encodes

    def _threshold_gain(self, encoding: Encoding, initial: Initial) -> float:
        return 1.0

    def _data_consistency(self, encoding: Encoding, modelled: Array) -> tuple[Array, Array]:
        """The images with the measured samples put back, which the paper does not do, and the model's fit to those."""
        if self.options.solver == "reference":
            return modelled, measure_fit(encoding, modelled)
        return enforce_data_consistency(encoding, modelled)

    def solve_slab(self, encoding: Encoding, initial: Initial) -> Solved:
        """Run `model`, `regularisers`, the solver and `estimates` on one slab.

        Args:
            encoding: The slab's data term.
            initial: The slab's part of `initial_estimate`.

        Returns:
            The `estimates`, and their `fit` to the samples.

        Raises:
            InputError: A user's prior names no unknown, or the iteration diverged.
        """
        model = self.model(encoding, initial)
        variables = self.regularisers(model, encoding)
        for name, prior in self.priors.items():
            if name not in variables:
                raise InputError(f"This method has no {name}_prior; its unknowns are {', '.join(variables)}.")
            variables[name].prior = at_home(prior, get_backend(self._home))
            note("own_prior", f"the prior on the {name} is the user's own")
        for variable in variables.values():
            variable.threshold *= self._threshold_gain(encoding, initial)
        model.variables = list(variables.values())
        modelled = solve(encoding, model, self.options, head_start=self.head_start, is_joint=self.is_joint).images
        images, fit = self._data_consistency(encoding, modelled)
        del modelled  # as large as all the images
        return Solved(self.estimates(model, images, encoding, initial), fit)
