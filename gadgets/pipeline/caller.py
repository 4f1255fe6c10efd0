"""What differs between the command, Python, the server and a scanner's console, when each runs a scan."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from gadgets.mrd.provenance import Provenance
from gadgets.pipeline.cluster import Cluster
from recon.findings import Finding
from recon.priors import Prior


@dataclass(frozen=True, kw_only=True)
class Caller:
    in_order: bool = False  # images wait until every slice has shown where it lies, so their numbers have no gaps
    record: Callable[[], Provenance] | None = None  # of a file. Without one, the samples are summed as they come
    priors: Mapping[str, Prior] = field(default_factory=dict)  # the user's own, by the unknown's name
    cluster: Cluster | None = None  # that several scans share, so that one which is lost is waited for once
    findings: Sequence[Finding] = ()  # of the request; every image carries them
    takes_noise_alone: bool = False  # a measurement of noise alone, or of nothing, is then no error
    forgives_settings: bool = False  # those that do not suit the scan are then set aside, with a doubt
    reworded: Callable[[list[Finding]], list[Finding]] = list  # with remedies that its reader can use
    on_warning: Callable[[str], None] = lambda text: None
    on_solved: Callable[[int], None] = lambda slices: None  # is told how many are done
    only_describes: bool = False  # so the k-space of one channel may stand for that of all
