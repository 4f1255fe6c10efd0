// Draws the state of the report.

const scan = JSON.parse(byId("scan").textContent);
const WHOLE_VIEW = { left: 0, top: 0, zoom: 1 }; // the corner is in shares of the image
const state = {
  series: null,
  beside: null, // a velocity's magnitude
  place: { repetition: 0, encode: 0, frame: 0, slice: 0 },
  view: WHOLE_VIEW,
  regions: [],
  sketch: null, // the outline that is being drawn
  pointer: null,
};

function showChecks() {
  byId("identity").textContent = scan.identity;
  const doubts = scan.doubts.map((text) => element("p", { class: "notice doubt", role: "alert" }, text));
  const calm = element("p", { class: "notice calm" }, "No check raised a warning. That does not prove the images right.");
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
  state.beside = isVelocity(series) ? magnitudeOf(series, scan.series) : null;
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
  showView();
  showPixel();
  showResults();
}

function shownRegions() {
  const { series, place } = state;
  return state.regions.filter((region) => region.slice === stepOf(series, place, "slice") && showsRegion(series, region));
}

/** The zoom and the outlines. */
function showView() {
  const { series, sketch } = state;
  const { left, top, zoom } = state.view;
  const box = [left * series.columns, top * series.rows, series.columns / zoom, series.rows / zoom];
  for (const pane of ["", "beside-"]) {
    byId(`${pane}image`).style.transform = `scale(${zoom}) translate(${-100 * left}%, ${-100 * top}%)`;
    const parts = shownRegions().flatMap(({ outline, number }) => {
      const [x, y] = outline.reduce((best, point) => (point[0] > best[0] ? point : best));
      const label = element("text", { x: x + box[2] / 100, y, "font-size": box[2] / 30 }, `${number}`);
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

const results = () => state.regions.map((region) => measure(region, scan.series, state.place, +byId("frame-ms").value));

function remove(...regions) {
  state.regions = state.regions.filter((region) => !regions.includes(region));
  show();
}

function showResults() {
  const all = results();
  for (const id of ["undo", "clear", "save"]) byId(id).disabled = !all.length;
  byId("rough").hidden = !all.length || scan.pixelStep === 1;
  byId("timing").hidden = !all.some((result) => result.flow);
  byId("results").replaceChildren(...all.map((one) => regionResults(one, +byId("frame-ms").value, remove)).reverse());
}
