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

function move(region, start) {
  const [from, outline] = [pointOf(start), region.outline];
  return (event) => {
    const [x, y] = pointOf(event).map((at, axis) => Math.round(at - from[axis])); // whole pixels keep its area
    region.outline = outline.map((point) => [point[0] + x, point[1] + y]);
    region.pixels = pixelsInside(region.outline, region.series.rows, region.series.columns);
    showResults();
  };
}

function draw(start) {
  const points = [pointOf(start)];
  return (event) => {
    points.push(pointOf(event));
    state.sketch = byId("shape").value === "ellipse" ? ellipse(points[0], points.at(-1)) : points;
  };
}

function regionAt([x, y]) {
  return shownRegions().findLast((region) => region.pixels.includes(Math.floor(y) * state.series.columns + Math.floor(x)));
}

function startDrag(event) {
  event.currentTarget.setPointerCapture(event.pointerId);
  state.pointer = pointOf(event);
  const region = !event.altKey && regionAt(state.pointer);
  if (event.button !== 0 || event.shiftKey || byId("shape").value === "pan") dragging = pan(event);
  else dragging = region ? move(region, event) : draw(event);
}

function finishDrag() {
  const { series, place, sketch } = state;
  const pixels = sketch ? pixelsInside(sketch, series.rows, series.columns) : [];
  const number = (state.regions.at(-1)?.number ?? 0) + 1;
  if (pixels.length) state.regions.push({ number, series, slice: stepOf(series, place, "slice"), outline: sketch, pixels });
  dragging = state.sketch = null;
  show();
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

function save() {
  const file = new Blob([csv(results(), scan.pixelStep > 1, scan.doubts)], { type: "text/csv" });
  element("a", { href: URL.createObjectURL(file), download: "measurements.csv" }).click();
}

function listenTo(overlay) {
  overlay.addEventListener("pointerdown", startDrag);
  overlay.addEventListener("pointermove", (event) => {
    dragging?.(event);
    state.pointer = pointOf(event);
    overlay.style.cursor = byId("shape").value === "pan" || regionAt(state.pointer) ? "move" : "";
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
    if (event.key === "Delete" && state.pointer) remove(regionAt(state.pointer));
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
  on("save", "click", save);
  on("frame-ms", "input", showResults);
  on("undo", "click", () => remove(state.regions.at(-1)));
  on("clear", "click", () => remove(...state.regions));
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
const throughPlane = scan.series.find((series) => series.role === "velocity_slice");
state.place.slice = Math.floor(scan.series[0].steps.slice.length / 2);
state.place.frame = fastestFrame(scan.series, state.place);
byId("frame-ms").value = throughPlane?.frameMs || "";
showChecks();
listen();
chooseSeries(throughPlane ?? scan.series.find(isVelocity) ?? scan.series[0]);
