// What the reader does, and how the page starts.

const MOST_ZOOM = 16;
let dragging = null; // what each move of the pointer does
let playing = null;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Where in its pane an event lies, from 0 to 1. */
function sharesOf(event) {
  const box = event.currentTarget.getBoundingClientRect();
  return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
}

function pointOf(event) {
  const { left, top, zoom } = state.view;
  const [across, down] = sharesOf(event).map((share) => clamp(share, 0, 1) / zoom);
  return [(left + across) * state.series.columns, (top + down) * state.series.rows];
}

/** Zoom, and put the place that the view `from` showed at `held` at `shares` of the pane. */
function setView(zoom, shares, held = shares, from = state.view) {
  zoom = clamp(zoom, 1, MOST_ZOOM);
  const corner = (start, axis) => clamp(start + held[axis] / from.zoom - shares[axis] / zoom, 0, 1 - 1 / zoom);
  state.view = { left: corner(from.left, 0), top: corner(from.top, 1), zoom };
  showView();
}

function pan(start) {
  const [held, from] = [sharesOf(start), state.view];
  return (event) => setView(from.zoom, sharesOf(event), held, from);
}

function move(shape, start) {
  const [from, index] = [pointOf(start), state.shapes.indexOf(shape)];
  return (event) => {
    const steps = pointOf(event).map((at, axis) => Math.round(at - from[axis])); // whole pixels keep its area
    const moved = (place) => rounding(inPatient([...shownAffine().slice(0, 3), place], steps), 4);
    const there = shape.outline_mm ? { outline_mm: shape.outline_mm.map(moved) } : { center_mm: moved(shape.center_mm) };
    changeShapes((other, i) => (i === index && steps.some(Boolean) ? drawnHere({ ...shape, ...there }) : i === index ? shape : other));
  };
}

const drawnHere = (shape) => ({ ...shape, input_sha256: scan.inputSha256 || undefined });

function draw(start) {
  const points = [pointOf(start)];
  return (event) => {
    points.push(pointOf(event));
    const ends = [points[0], points.at(-1)];
    state.sketch = { ellipse: ellipse(...ends), freehand: points, plane: ends }[byId("shape").value];
  };
}

/** A thin outline, as an oblique disc leaves, is held within half a pixel of its line. */
function shapeAt([x, y]) {
  return state.outlines.findLast(({ outline, shape }) => {
    let isInside = false;
    return outline.some(([x0, y0], i) => {
      const [x1, y1] = outline.at(i - 1);
      if (y0 > y !== y1 > y && x0 + ((y - y0) * (x1 - x0)) / (y1 - y0) > x) isInside = !isInside;
      const along = clamp(((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2), 0, 1);
      return shape.normal && Math.hypot(x0 + along * (x1 - x0) - x, y0 + along * (y1 - y0) - y) < 0.5;
    }) || isInside;
  })?.shape;
}

function startDrag(event) {
  event.currentTarget.setPointerCapture(event.pointerId);
  state.pointer = pointOf(event);
  const shape = !event.altKey && shapeAt(state.pointer);
  if (event.button !== 0 || event.shiftKey || byId("shape").value === "pan") dragging = pan(event);
  else dragging = shape ? move(shape, event) : draw(event);
}

function finishDrag() {
  const shape = state.sketch && shapeOf(state.sketch.map(pageToPatient));
  dragging = state.sketch = null;
  setShapes(shape ? [...state.shapes, drawnHere(shape)] : state.shapes);
}

/** A new shape joins the region whose name is typed, or makes a new one. */
function nextName() {
  const typed = byId("name").value.trim();
  return isUsableName(typed) ? typed : String(Math.max(0, ...state.shapes.map((shape) => Math.floor(shape.name) || 0)) + 1);
}

/** What a finished drag adds, if it covers anything. */
function shapeOf(places) {
  if (byId("shape").value !== "plane") {
    const shape = { name: nextName(), outline_mm: places.map((place) => rounding(place, 4)) };
    return places.length > 2 && insideOutline(shape, state.series, stepOf(state.series, state.place, "slice")).length ? shape : null;
  }
  return discAcross(places, shownAffine()[2]);
}

/** The plane that a line between two places cuts, seen along `ray`, and then turned across the vessel. */
function discAcross(places, ray) {
  const line = plus(places[1], places[0], -1);
  if (!state.series.volume || norm(line) < Math.min(...state.series.pixelMm)) return null;
  const disc = { name: nextName(), center_mm: plus(places[0], line, 0.5), normal: unit(cross(line, ray)), radius_mm: rounding([norm(line) / 2], 1)[0] };
  return fittedToVessel(disc, state.series, state.place.repetition, scan);
}

function step(axis, by, wrap) {
  const count = state.series.steps[axis].length;
  const next = stepOf(state.series, state.place, axis) + by;
  state.place[axis] = wrap ? (next + count) % count : Math.min(Math.max(next, 0), count - 1);
  show();
}

function togglePlay() {
  const frameMs = Math.max(state.series.frameMs || 150, 30);
  playing = playing ? clearInterval(playing) : setInterval(() => step(cineAxis(), 1, true), frameMs);
  byId("play").textContent = playing ? "Pause" : "Play";
}

function download(name, type, text) {
  element("a", { href: URL.createObjectURL(new Blob([text], { type })), download: name }).click();
}

function saveCsv() {
  const text = csv(results(), state.place, scan);
  download("measurements.csv", "text/csv", /[^\0-\x7f]/.test(text) ? `\ufeff${text}` : text); // for Excel
}

async function loadRegions() {
  const [file] = byId("regions-file").files;
  try {
    const shapes = parseShapes(await textOf(file));
    const scans = [...new Set(shapes.map((shape) => String(shape.scan ?? "")).filter(Boolean))];
    const own = scans.length > 1 ? prompt(`The file has regions for ${scans.join(", ")}. Which is this scan?`) : scans[0];
    const added = shapes.filter((shape) => !shape.scan || String(shape.scan) === own);
    setShapes([...state.shapes.filter((shape) => !added.some(({ name }) => name === shape.name)), ...added]);
    byId("unloaded").hidden = true;
  } catch (error) {
    Object.assign(byId("unloaded"), { hidden: false, textContent: `${file.name} is not loaded: ${error.message}.` });
  }
  byId("regions-file").value = "";
}

function listenTo(overlay) {
  overlay.addEventListener("pointerdown", startDrag);
  overlay.addEventListener("pointermove", (event) => {
    dragging?.(event);
    state.pointer = pointOf(event);
    overlay.style.cursor = byId("shape").value === "pan" || shapeAt(state.pointer) ? "move" : "";
    showView();
    showPixel();
  });
  for (const type of ["pointerup", "pointercancel"]) overlay.addEventListener(type, finishDrag);
  overlay.addEventListener("contextmenu", (event) => event.preventDefault());
  overlay.addEventListener("wheel", (event) => {
    event.preventDefault();
    setView(state.view.zoom * 2 ** (-event.deltaY / 400), sharesOf(event));
  });
  overlay.addEventListener("keydown", (event) => {
    if (event.key === "Delete" && state.pointer) remove(shapeAt(state.pointer));
    const moves = { ArrowUp: ["slice", 1], ArrowDown: ["slice", -1], ArrowRight: [cineAxis(), 1], ArrowLeft: [cineAxis(), -1] };
    if (!moves[event.key]) return;
    event.preventDefault();
    step(...moves[event.key], moves[event.key][0] !== "slice");
  });
}

function listen() {
  const on = (id, type, action) => byId(id).addEventListener(type, action);
  for (const axis of AXES) on(axis, "input", () => step(axis, byId(axis).value - stepOf(state.series, state.place, axis)));
  for (const id of ["low", "high"]) {
    on(id, "input", () => {
      const window = [byId("low").valueAsNumber, byId("high").valueAsNumber];
      if (window[0] < window[1]) state.series.shown = window;
      show();
    });
  }
  on("reset", "click", () => setWindow(state.series.window));
  on("play", "click", togglePlay);
  on("save", "click", saveCsv);
  on("save-regions", "click", () => download("regions.json", "application/json", regionsText(state.shapes)));
  on("load-regions", "click", () => byId("regions-file").click());
  on("regions-file", "change", loadRegions);
  on("frame-ms", "input", showResults);
  on("undo", "click", () => remove(state.shapes.at(-1)));
  on("clear", "click", () => remove(...state.shapes));
  for (const [id, factor] of [["zoom-in", 2], ["zoom-out", 0.5], ["fit", 0]]) {
    on(id, "click", () => setView(state.view.zoom * factor, [0.5, 0.5]));
  }
  for (const id of ["overlay", "beside-overlay"]) listenTo(byId(id));
}

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}

scan.series.forEach((series, number) => {
  let values = null;
  series.values = () => (values ??= new Float32Array(bytesOf(byId(`values-${number}`).textContent).buffer));
  series.palette = new Uint32Array(bytesOf(series.colours).buffer);
  series.shown = series.window;
  series.button = element("button", {}, series.title);
  series.button.addEventListener("click", () => chooseSeries(series));
  byId("series").append(series.button);
});
state.place.slice = Math.floor(scan.series[0].steps.slice.length / 2);
state.place.frame = fastestFrame(scan, state.place);
byId("frame-ms").value = opening.frameMs || "";
if (opening.volume && new Cine(opening, 0, scan).components.length === 3) byId("shape").value = "plane";
else byId("plane").remove();
showChecks();
listen();
chooseSeries(opening);
