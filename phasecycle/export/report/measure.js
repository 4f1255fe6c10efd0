// A region's numbers, as `phasecycle measure` gives them. Nothing here touches the page.

const AXES = ["repetition", "encode", "frame", "slice"];
const VELOCITIES = ["velocity_read", "velocity_phase", "velocity_slice"];
const POOLED = "pooled";

const isVelocity = (series) => VELOCITIES.includes(series.role);
const isErrorMap = (series) => /_(noise|offset)$/.test(series.role);
const areAlike = (a, b) => a.slab === b.slab && String(sizesOf(a)) === String(sizesOf(b));

/** The series of this role that shows the same slices. */
const fellow = (series, role, scan) => scan.series.find((other) => other.role === role && areAlike(series, other));

/** The step along an axis. A series that lacks the axis, as a map lacks the echoes, stays at its only image. */
function stepOf(series, place, axis) {
  return Math.min(place[axis], series.steps[axis].length - 1);
}

/** All slices, as a flat (slice, y, x) array. */
function volumeAt(series, place) {
  const index = AXES.slice(0, 3).reduce((total, axis) => total * series.steps[axis].length + stepOf(series, place, axis), 0);
  const size = series.slices.length * series.rows * series.columns;
  return series.values().subarray(index * size, (index + 1) * size);
}

function imageAt(series, place) {
  const [z, size] = [stepOf(series, place, "slice"), series.rows * series.columns];
  return volumeAt(series, place).subarray(z * size, (z + 1) * size);
}

/** A value with its interval, if the half-width is known. */
function bounded(value, half, lowest = -Infinity) {
  return { value, low: Math.max(value - half, lowest), high: value + half };
}

/** Of the voxels that are not masked, if those are most. The deviation is that of a sample, with n - 1. */
function statistics(series, place, voxels, scan) {
  const volume = volumeAt(series, place);
  const known = voxels.filter((voxel) => Number.isFinite(volume[voxel]));
  const mean = known.length < scan.leastKnown * voxels.length ? NaN : sum(known.map((voxel) => volume[voxel])) / known.length;
  const squares = sum(known.map((voxel) => (volume[voxel] - mean) ** 2));
  const deviation = known.length > 1 ? Math.sqrt(squares / (known.length - 1)) : NaN;
  const [noise, margin] = [fellow(series, `${series.role}_noise`, scan), scan.margins[series.role]];
  const noises = noise && margin ? volumeAt(noise, place) : [];
  const variances = known.filter((voxel) => noises[voxel] > 0).map((voxel) => noises[voxel] ** 2);
  let half = NaN;
  if (variances.length / voxels.length >= 1 - scan.mostWithoutNoise && !withheld(series.role, scan)) {
    const variance = sum(variances) / variances.length;
    const random = Math.sqrt(variance / Math.max(variances.length / series.voxelsPerSample, 1));
    half = scan.deviations * Math.hypot(random, margin.floor, margin.share * mean, margin.bias * variance);
  }
  return { series, mean: bounded(mean, half), deviation, masked: voxels.length - known.length };
}

const withheld = (role, scan) => Boolean(scan.caveats[""] || scan.caveats[role] || scan.pixelStep > 1);

/** Where shapes lie, in the slab that holds most of them. Throws `Missed` if none does. */
function placeRegion(shapes, scan) {
  const firsts = scan.series.filter((series, i) => series.slab !== scan.series[i - 1]?.slab);
  let [best, missed] = [null, null];
  for (const series of firsts) {
    try {
      const sections = sectionsOf(shapes, series);
      const voxels = [...new Set(sections.flatMap((section) => section.voxels))];
      if (voxels.length > (best?.voxels.length ?? 0)) best = { series, sections, voxels };
    } catch (error) {
      if (!(error instanceof Missed)) throw error;
      missed ??= error;
    }
  }
  if (!best) throw missed;
  return best;
}

/** A placed region's statistics in each series that shows its slices. */
function mapsOf({ series, voxels }, place, scan) {
  return scan.series.filter((one) => areAlike(one, series) && !isErrorMap(one)).map((one) => statistics(one, place, voxels, scan));
}

/** All regions together, where each voxel counts once. Vessels are not pooled. */
function pooled(regions, scan) {
  const first = regions.find((region) => region.series)?.series;
  if (regions.length < 2 || !first || scan.series.some(isVelocity)) return [];
  const own = regions.filter((region) => region.series === first);
  const voxels = [...new Set(own.flatMap((region) => region.voxels))];
  return [{ name: POOLED, shapes: [], series: first, sections: own.flatMap((region) => region.sections), voxels }];
}

function slicesOf({ series, sections }) {
  return [...new Set(sections.map((one) => (one.isOblique ? "oblique" : series.steps.slice[one.slice])))].join(" + ");
}

/** One row for each figure. */
function csv(results, place, scan) {
  const rows = [["region", "series", "quantity", "value", "unit", ...AXES, "note", "low", "high"]];
  for (const region of results.filter((one) => one.series)) {
    const notes = [region.isRough ? "from thinned pixels" : "", scan.doubts.length ? "the images are in doubt" : ""];
    if (region.sections.some((section) => section.isCut)) notes.push(CUT);
    const add = (series, quantity, figure, unit, frame = place.frame) => {
      const step = (axis) => series.steps[axis][stepOf(series, { ...place, frame }, axis)];
      const steps = [step("repetition"), step("encode"), frame === null ? "all" : step("frame"), slicesOf(region)];
      const { value, low = NaN, high = NaN, note = "" } = typeof figure === "number" ? { value: figure } : figure;
      const said = [...notes, ...(quantity === "mean" ? scan.caveats[series.role] ?? [] : []), note];
      rows.push([region.name, series.name, quantity, value, unit, ...steps, said.filter(Boolean).join("; "), low, high]);
    };
    add(region.series, "pixels", region.voxels.length, "");
    add(region.series, "area", areaOf(region), "mm2");
    for (const { series, mean, deviation, masked } of region.maps) {
      add(series, "mean", mean, series.unit);
      add(series, "deviation", deviation, series.unit);
      add(series, "masked pixels", masked, "");
    }
    for (const figure of region.flow?.figures ?? []) add(region.flow.series, figure.name, figure, figure.unit, null);
    region.flow?.curve.forEach((value, frame) => add(region.flow.series, "flow", value, "ml/s", frame));
  }
  return rows.map((row) => row.map(csvCell).join(",")).join("\r\n") + "\r\n";
}

function areaOf({ name, series, sections, voxels }) {
  if (name === POOLED) return voxels.length * norm(cross(series.slices[0][0], series.slices[0][1]));
  return sum(sections.map((section) => section.points.length * section.areaMm2));
}

/** Text that a spreadsheet would run as a formula gets a quote in front. */
function csvCell(cell) {
  if (typeof cell === "number") return Number.isFinite(cell) ? String(cell) : "";
  const text = /^[=+\-@\t\r]/.test(cell) ? `'${cell}` : cell;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}
