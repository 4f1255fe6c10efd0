// Draws the state of the report.

const scan = JSON.parse(byId("scan").textContent);
// The quantity that the scan was made for.
const opening = ["velocity_slice", ...VELOCITIES, "fat_fraction"].map((role) => scan.series.find((one) => one.role === role)).find(Boolean)
  ?? scan.series.find((series) => series.unit && series.unit !== "rad") ?? scan.series[0];
const WHOLE_VIEW = { left: 0, top: 0, zoom: 1 }; // the corner is in shares of the image
const state = {
  series: null,
  beside: null, // a velocity's magnitude
  place: { repetition: 0, encode: 0, frame: 0, slice: 0 },
  view: WHOLE_VIEW,
  shapes: remembered(scan),
  outlines: [], // of those on the slice that is shown
  sketch: null, // the outline that is being drawn
  pointer: null,
};

function showChecks() {
  byId("identity").textContent = scan.identity;
  const doubts = scan.doubts.map((text) => element("p", { class: "notice doubt", role: "alert" }, text));
  const calm = element("p", { class: "notice calm" }, "No check raised a doubt. That does not prove the images right.");
  byId("doubts").append(...(doubts.length ? doubts : [calm]));
  byId("warnings").append(...scan.warnings.map((text) => element("li", {}, text)));
  byId("warnings").hidden = !scan.warnings.length;
  byId("thinned").textContent = scan.thinned;
  byId("thinned").hidden = !scan.thinned;
  for (const [name, text] of Object.entries(scan.facts)) {
    byId("facts").append(element("dt", {}, name), element("dd", {}, text));
  }
}

const cineAxis = () => (state.series.steps.frame.length > 1 ? "frame" : "repetition");

function chooseSeries(series) {
  state.series = series;
  state.beside = isVelocity(series) ? fellow(series, "magnitude", scan) : null;
  byId("beside-pane").hidden = !state.beside;
  for (const one of scan.series) one.button.setAttribute("aria-pressed", one === series);
  const aspect = (series.columns * series.pixelMm[0]) / (series.rows * series.pixelMm[1]);
  byId("picture").style.setProperty("--aspect", Math.min(Math.max(aspect, 0.1), 10));
  for (const id of ["image", "beside-image"]) Object.assign(byId(id), { width: series.columns, height: series.rows });
  paint(byId("colours"), Array.from({ length: 256 }, (_, i) => 255 - i), series.palette, [0, 255]);
  for (const axis of AXES) {
    byId(axis).max = series.steps[axis].length - 1;
    byId(axis).parentElement.hidden = series.steps[axis].length < 2;
  }
  byId("play").hidden = series.steps[cineAxis()].length < 2;
  setWindow(series.shown);
}

function setWindow(window) {
  [byId("low").value, byId("high").value] = window.map((value) => Number(value.toPrecision(4)));
  state.series.shown = window;
  show();
}

/** Masked pixels and missing images stay clear, so that the hatching behind them shows. */
function paint(canvas, values, palette, [low, high]) {
  const picture = new ImageData(canvas.width, canvas.height);
  const pixels = new Uint32Array(picture.data.buffer);
  values.forEach((value, i) => {
    pixels[i] = palette[Math.min(Math.max(Math.round((255 * (value - low)) / (high - low)), 0), 255)] ?? 0;
  });
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function show() {
  const { series, beside, place } = state;
  const [low, high] = series.shown;
  paint(byId("image"), imageAt(series, place), series.palette, series.shown);
  if (beside) paint(byId("beside-image"), imageAt(beside, place), beside.palette, beside.shown);
  byId("masked").hidden = !imageAt(series, place).some(Number.isNaN);
  const ticks = [4, 3, 2, 1, 0].map((i) => rounded(low + ((high - low) * i) / 4, 3) + (i === 4 ? ` ${series.unit}` : ""));
  byId("ticks").replaceChildren(...ticks.map((text) => element("span", {}, text)));
  for (const axis of AXES) {
    byId(axis).value = stepOf(series, place, axis);
    byId(`${axis}-name`).textContent = series.steps[axis][stepOf(series, place, axis)];
  }
  const [across, down] = series.edges[stepOf(series, place, "slice")];
  const sides = { left: across[0], right: across[1], top: down[0], bottom: down[1] };
  for (const [side, letter] of Object.entries(sides)) byId(`side-${side}`).textContent = letter ?? "";
  state.outlines = state.shapes.map((shape) => ({ shape, outline: outlineOf(shape) })).filter(({ outline }) => outline);
  showView();
  showProjections();
  showPixel();
  showResults();
}

/** The page counts from a pixel's corner, and an affine from its centre. */
const shownAffine = () => state.series.slices[stepOf(state.series, state.place, "slice")];
const pageToPatient = ([x, y]) => inPatient(shownAffine(), [x - 0.5, y - 0.5]);
const patientToPage = (place) => onGrid(shownAffine(), place).slice(0, 2).map((part) => part + 0.5);

/** A shape's outline on the slice that is shown, if any. An oblique disc leaves the line along which it cuts that. */
function outlineOf(shape) {
  const [series, slice] = [state.series, stepOf(state.series, state.place, "slice")];
  let z;
  try {
    z = placeOf(shape, series).z;
  } catch {
    return null;
  }
  if (z !== null && z !== slice) return null;
  if (shape.outline_mm) return shape.outline_mm.map(patientToPage);
  const rim = rimOf(shape, z === null ? shape.normal : shownAffine()[2]);
  const depths = rim.map((place) => onGrid(shownAffine(), place)[2]);
  const inSlice = rim.filter((_, i) => z !== null || Math.abs(depths[i]) <= 0.5 || depths[i] * depths.at(i - 1) < 0);
  return inSlice.length ? inSlice.map(patientToPage) : null;
}

function rimOf(disc, normal) {
  const [across, down] = basisOf(unit(normal));
  return ellipse([-1, -1], [1, 1]).map(([x, y]) => plus(disc.center_mm, plus(scaled(across, x), down, y), disc.radius_mm));
}

function ellipse([left, top], [right, bottom]) {
  return Array.from({ length: 180 }, (_, i) => [
    (left + right) / 2 + ((right - left) / 2) * Math.cos((i * Math.PI) / 90),
    (top + bottom) / 2 + ((bottom - top) / 2) * Math.sin((i * Math.PI) / 90),
  ]);
}

/** The zoom and the outlines. */
function showView() {
  const { series, sketch } = state;
  const { left, top, zoom } = state.view;
  const box = [left * series.columns, top * series.rows, series.columns / zoom, series.rows / zoom];
  for (const pane of ["", "beside-"]) {
    byId(`${pane}image`).style.transform = `scale(${zoom}) translate(${-100 * left}%, ${-100 * top}%)`;
    const parts = state.outlines.flatMap(({ outline, shape }) => {
      const [x, y] = outline.reduce((best, point) => (point[0] > best[0] ? point : best));
      const label = element("text", { x: x + box[2] / 100, y, "font-size": box[2] / 30 }, shape.name);
      return [element("polygon", { points: outline.join(" ") }), label];
    });
    if (sketch) parts.push(element("polygon", { points: sketch.join(" ") }));
    byId(`${pane}overlay`).setAttribute("viewBox", box.join(" "));
    byId(`${pane}overlay`).replaceChildren(...parts);
  }
  byId("fit").disabled = byId("zoom-out").disabled = zoom === 1;
}

function showPixel() {
  const { series, place, pointer } = state;
  if (!pointer) return;
  const [x, y] = [series.columns, series.rows].map((count, axis) => Math.min(Math.floor(pointer[axis]), count - 1));
  const [column, row] = [x, y].map((index, axis) => series.firstPixel[axis] + index * scan.pixelStep);
  const value = imageAt(series, place)[y * series.columns + x];
  const text = Number.isFinite(value) ? `${rounded(value)} ${series.unit}` : "masked";
  byId("pixel").textContent = `Column ${column}, row ${row}: ${text}`;
}

let placed = new Map(); // regions by their shapes and timing, so that playing a cine does not measure them again

/** Each region with its figures, and then all of them pooled. */
function results() {
  const typed = byId("frame-ms").valueAsNumber;
  const frameMs = typed > 0 && typed !== opening.frameMs ? typed : 0;
  const earlier = placed;
  placed = new Map();
  const regions = [...new Set(state.shapes.map((shape) => shape.name))].map((name) => {
    const shapes = state.shapes.filter((shape) => shape.name === name);
    const key = JSON.stringify([shapes, state.place.repetition, frameMs]);
    placed.set(key, earlier.get(key) ?? placedWithFlow(shapes, frameMs));
    return { name, shapes, ...placed.get(key) };
  });
  const all = [...regions, ...pooled(regions, scan).map((one) => ({ ...one, isRough: regions.some((r) => r.isRough) }))];
  return all.map((region) => (region.missed ? region : { ...region, maps: mapsOf(region, state.place, scan) }));
}

function placedWithFlow(shapes, frameMs) {
  try {
    const region = placeRegion(shapes, scan);
    region.isRough = scan.pixelStep > 1 || (scan.sliceStep > 1 && region.sections.some((section) => section.isOblique));
    return { ...region, flow: flowOf(region, state.place.repetition, frameMs, scan) };
  } catch (error) {
    if (error instanceof Missed) return { missed: error.message };
    throw error;
  }
}

function setShapes(shapes) {
  state.shapes = shapes;
  remember(shapes, scan);
  show();
}

const changeShapes = (change) => setShapes(state.shapes.map(change));
const remove = (...shapes) => setShapes(state.shapes.filter((shape) => !shapes.includes(shape)));

function showResults() {
  const all = results();
  for (const id of ["undo", "clear", "save", "save-regions"]) byId(id).disabled = !all.length;
  byId("rough").hidden = !all.some((region) => region.isRough);
  byId("timing").hidden = !all.some((region) => region.flow);
  byId("names").replaceChildren(...all.filter((one) => one.shapes.length).map(({ name }) => element("option", { value: name })));
  const focused = document.activeElement?.getAttribute("aria-label");
  const sections = all.map((one) => regionResults(one, state.place, +byId("frame-ms").value)).reverse();
  byId("results").replaceChildren(...sections);
  [...byId("results").querySelectorAll("input")].find((field) => field.getAttribute("aria-label") === focused)?.focus();
}
