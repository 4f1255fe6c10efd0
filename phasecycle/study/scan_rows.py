"""All the rows of one scan."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

from gadgets.mrd.header import Header, for_label
from gadgets.mrd.images import Image
from gadgets.mrd.provenance import Provenance, fullest
from gadgets.outputs.caveats import caveats_of, withheld_in
from phasecycle.export.series import series_of
from phasecycle.study.flows import flow_rows
from phasecycle.study.image_set import ImageSet
from phasecycle.study.iron import iron_row
from phasecycle.study.means import mean_rows
from phasecycle.study.phantom import phantom_rows
from phasecycle.study.regions import POOLED, LabelImage, Shape
from phasecycle.study.rows import DOUBTED, NOT_MEASURED, OK, Row, noted, without_interval
from phasecycle.study.sections import Section, sections_of_labels, sections_of_shapes
from recon.errors import InputError
from recon.withholding import VOLUMES

WITHHELD_QUANTITIES = {
    "fat_fraction": "fat_fraction_percent",
    "r2star": "r2star_per_s",
    "field_map": "field_map_hz",
    "angiogram": "net_volume_ml",  # it goes with the velocities
}
Placed = dict[str, list[Section] | InputError]  # by region


@dataclass(frozen=True)
class Wanted:
    """What is to be worked out beside the regions' own figures."""

    iron: str | None = None  # the name of a calibration
    nominal: Mapping[str, float] = field(default_factory=dict)  # fat fractions by region
    frame_ms: float | None = None


class MeasuredScan:
    def __init__(self, header: Header, images: Iterable[Image], source: str) -> None:
        """`images` come series by series."""
        all_series = list(series_of(images))
        if not all_series:
            raise InputError(f"{source!r} holds no images; give the file that recon or batch wrote.")
        self.image_sets = [ImageSet(list(own)) for _, own in groupby(all_series, lambda series: series.slab)]
        self.caveats = caveats_of(image for series in all_series for image in series.images.values())
        self.withheld = withheld_in(image for series in all_series for image in series.images.values())
        self.provenance: Provenance | None = fullest(series.provenance for series in all_series)
        self.version = all_series[0].first.text("PhaseCycleVersion")
        chosen = dict(pair.partition("=")[::2] for pair in all_series[0].first.meta.get("PhaseCycleSettings", []))
        chosen |= self.provenance.settings if self.provenance else {}  # the client's file has no header
        self._field_t = _number(chosen.get("field_strength_t", "")) or for_label(lambda: header.field_t)

    def rows(self, shapes: Sequence[Shape], labels: LabelImage | None, wanted: Wanted) -> list[Row]:
        by_name: dict[str, list[Shape]] = {}
        for shape in shapes:
            by_name.setdefault(shape.name, []).append(shape)
        placed = [self._place(image_set, by_name, labels) for image_set in self.image_sets]
        rows = []
        pooled = {}
        for name in placed[0]:
            found = [(image_set, one[name]) for image_set, one in zip(self.image_sets, placed, strict=True)]
            image_set, sections = max(found, key=lambda pair: _size(pair[1]))
            own = self._region_rows(name, image_set, sections, wanted)
            notes = list(self._notes(by_name.get(name, []), sum(_size(one) > 0 for _, one in found)))
            rows += [noted(row, *notes) for row in own]
            if not isinstance(sections, InputError):
                pooled[name] = image_set, sections
        if len(placed[0]) > 1 and pooled and not (wanted.nominal or self.image_sets[0].has_flow):
            rows += self._pooled_rows(pooled, list(placed[0]), wanted)
        rows += phantom_rows(rows, wanted.nominal)
        return [self._judged(row) for row in rows]

    def _place(self, image_set: ImageSet, shapes: Mapping[str, list[Shape]], labels: LabelImage | None) -> Placed:
        missed = InputError("the label covers no voxel's centre", remedy="draw it on a file from `export --nifti`")
        placed: Placed = {
            name: sections or missed
            for name, sections in (sections_of_labels(labels, image_set.grid) if labels else {}).items()
        }
        for name, own in shapes.items():
            if name in placed:
                raise InputError(f"The region {name!r} is a label too; give it another name.")
            try:
                placed[name] = sections_of_shapes(own, image_set.grid)
            except InputError as error:
                placed[name] = error
        return placed

    def _region_rows(
        self, name: str, image_set: ImageSet, sections: list[Section] | InputError, wanted: Wanted
    ) -> list[Row]:
        try:
            if isinstance(sections, InputError):
                raise sections
            return [replace(row, region=name) for row in self._figures(image_set, sections, wanted)]
        except InputError as error:
            return [Row(region=name, status=NOT_MEASURED, note=str(error).removesuffix("."))]

    def _figures(self, image_set: ImageSet, sections: list[Section], wanted: Wanted) -> Iterator[Row]:
        if image_set.has_flow:
            for row in flow_rows(image_set, sections, wanted.frame_ms):
                if VOLUMES in self.withheld and row.quantity not in ("peak_speed_cm_s", "flow_ml_s"):
                    row = replace(
                        row, value=None, low=None, high=None, status=NOT_MEASURED, note=self.withheld[VOLUMES]
                    )
                yield without_interval(row, *self.caveats.get("velocity", ()))
            return
        for role, quantity in WITHHELD_QUANTITIES.items():
            if role in self.withheld and role not in image_set.series:
                yield Row(quantity=quantity, status=NOT_MEASURED, note=self.withheld[role])
        for role in image_set.maps:
            for row in mean_rows(image_set, role, sections):
                yield without_interval(row, *self.caveats.get(role, ()))
                if role == "r2star" and wanted.iron:
                    yield iron_row(row, wanted.iron, self._field_t)
        if wanted.iron and "fat_fraction" in image_set.series and "r2star" not in image_set.series:
            yield Row(quantity="liver_iron_mg_g", status=NOT_MEASURED, note="the images have no R2*")

    def _pooled_rows(
        self, regions: dict[str, tuple[ImageSet, list[Section]]], names: list[str], wanted: Wanted
    ) -> list[Row]:
        image_set = next(iter(regions.values()))[0]
        joined = {name: sections for name, (own, sections) in regions.items() if own is image_set}
        rows = self._region_rows(POOLED, image_set, [one for sections in joined.values() for one in sections], wanted)
        absent = ", ".join(name for name in names if name not in joined)
        return [noted(row, absent and f"without {absent}") for row in rows]

    def _notes(self, shapes: Sequence[Shape], image_sets: int) -> Iterator[str]:
        own = self.provenance.input_sha256 if self.provenance else ""
        if own and any(shape.input_sha256 not in ("", own) for shape in shapes):
            yield "the region was drawn on another scan"
        if image_sets > 1:
            yield "the region meets several slabs, and is measured in that which holds most of it"

    def _judged(self, row: Row) -> Row:
        doubts = self.caveats.get("", [])
        row = without_interval(replace(row, status=DOUBTED) if doubts and row.status == OK else row, *doubts)
        record = self.provenance or Provenance(self.version)
        chosen = " ".join(f"{name}={text}" for name, text in record.chosen.items())
        return replace(row, version=record.version, input_sha256=record.input_sha256, settings=chosen)


def _size(sections: list[Section] | InputError) -> int:
    return 0 if isinstance(sections, InputError) else sum(len(section.voxels) for section in sections)


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
