// The page of the report. Text reaches it only as text nodes, never as markup.

const byId = (id) => document.getElementById(id);
const scan = JSON.parse(byId("scan").textContent);
const state = { series: null, place: { repetition: 0, encode: 0, frame: 0, slice: 0 }, regions: [], pointer: null };
let drawing = null; // the points of a region that is being drawn
let playing = null;

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}

function element(tag, attributes, ...children) {
  const isDrawing = ["svg", "polygon", "polyline", "line", "circle", "text"].includes(tag);
  const made = isDrawing ? document.createElementNS(byId("overlay").namespaceURI, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function rounded(value, digits = 4) {
  if (!Number.isFinite(value)) return "no value";
  const short = Number(value.toPrecision(digits));
  return short !== 0 && Math.abs(short) < 1e-3 ? short.toExponential() : String(short);
}

// ---- Drawing the page

function showChecks() {
  const doubts = scan.doubts.map((text) => element("p", { class: "notice doubt", role: "alert" }, text));
  const calm = element("p", { class: "notice calm" }, "No doubt was recorded. That does not prove the images right.");
  byId("doubts").append(...(doubts.length ? doubts : [calm]));
  byId("warnings").append(...scan.warnings.map((text) => element("li", {}, text)));
  byId("warnings").hidden = !scan.warnings.length;
  byId("thinned").textContent = scan.thinned;
  byId("thinned").hidden = !scan.thinned;
  for (const [name, text] of Object.entries(scan.facts)) {
    byId("facts").append(element("dt", {}, name), element("dd", {}, text));
  }
}

function chooseSeries(series) {
  state.series = series;
  for (const one of scan.series) one.button.setAttribute("aria-pressed", one === series);
  const aspect = (series.columns * series.pixelMm[0]) / (series.rows * series.pixelMm[1]);
  Object.assign(byId("frame-box").style, { aspectRatio: Math.min(Math.max(aspect, 0.1), 10), maxWidth: `${64 * aspect}vh` });
  Object.assign(byId("image"), { width: series.columns, height: series.rows });
  byId("overlay").setAttribute("viewBox", `0 0 ${series.columns} ${series.rows}`);
  paint(byId("colours"), Array.from({ length: 256 }, (_, i) => 255 - i), [0, 255]);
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

function paint(canvas, values, [low, high]) {
  const picture = new ImageData(canvas.width, canvas.height);
  const pixels = new Uint32Array(picture.data.buffer);
  values.forEach((value, i) => {
    const level = Math.min(Math.max(Math.round((255 * (value - low)) / (high - low)), 0), 255);
    pixels[i] = state.series.palette[level] ?? 0; // a missing image stays empty
  });
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function show() {
  const { series, place } = state;
  const [low, high] = series.shown;
  paint(byId("image"), imageAt(series, place), series.shown);
  const ticks = [4, 3, 2, 1, 0].map((i) => rounded(low + ((high - low) * i) / 4, 3) + (i === 4 ? ` ${series.unit}` : ""));
  byId("ticks").replaceChildren(...ticks.map((text) => element("span", {}, text)));
  for (const axis of AXES) {
    byId(axis).value = stepOf(series, place, axis);
    byId(`${axis}-name`).textContent = series.steps[axis][stepOf(series, place, axis)];
  }
  const [across, down] = series.edges[stepOf(series, place, "slice")];
  const sides = { left: across[0], right: across[1], top: down[0], bottom: down[1] };
  for (const [side, letter] of Object.entries(sides)) byId(`side-${side}`).textContent = letter ?? "";
  showOutlines();
  showPixel();
  showResults();
}

function showOutlines() {
  const { series, place } = state;
  const parts = state.regions.flatMap((region, index) => {
    if (region.slice !== stepOf(series, place, "slice") || !showsRegion(series, region)) return [];
    const [x, y] = region.outline.reduce((best, point) => (point[0] > best[0] ? point : best));
    const label = element("text", { x: x + 0.5, y, fill: "#35e06f", "font-size": series.columns / 30 }, `${index + 1}`);
    return [element("polygon", { points: region.outline.join(" ") }), label];
  });
  if (drawing) parts.push(element("polygon", { points: outlineOf(drawing).join(" ") }));
  byId("overlay").replaceChildren(...parts);
}

function showPixel() {
  const { series, place, pointer } = state;
  if (!pointer) return;
  const [x, y] = [series.columns, series.rows].map((count, axis) => Math.min(Math.floor(pointer[axis]), count - 1));
  const [column, row] = [x, y].map((index, axis) => series.firstPixel[axis] + index * scan.pixelStep);
  const value = rounded(imageAt(series, place)[y * series.columns + x]);
  byId("pixel").textContent = `Column ${column}, row ${row}: ${value} ${series.unit}`;
}

const results = () => state.regions.map((region) => measure(region, scan.series, state.place, +byId("frame-ms").value));

function showResults() {
  const all = results();
  for (const id of ["undo", "clear", "save"]) byId(id).disabled = !all.length;
  byId("rough").hidden = !all.length || scan.pixelStep === 1;
  byId("timing").hidden = !all.some((result) => result.flow);
  byId("results").replaceChildren(...all.map(regionResults).reverse());
}

function regionResults({ region, areaMm2, maps, flow }, index) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((text) => element(tag, {}, text)));
  const table = (head, rows) => element("table", {}, row("th", head), ...rows.map((cells) => row("td", cells)));
  const slice = region.series.steps.slice[region.slice];
  const title = `Region ${index + 1}: ${region.pixels.length} pixels, ${rounded(areaMm2)} mm², slice ${slice}`;
  const rows = maps.map(({ series, mean, deviation }) => [series.title, rounded(mean), rounded(deviation, 3), series.unit]);
  const parts = [element("h2", {}, title), table(["In this frame", "Mean", "Deviation", "Unit"], rows)];
  if (flow) {
    const figures = [
      ["net volume", rounded(flow.netVolume), "ml"],
      ["peak velocity", rounded(flow.peakVelocity), "cm/s"],
      ["regurgitant fraction", rounded(flow.regurgitantFraction, 3), "%"],
    ];
    const towards = flow.series.normals[region.slice];
    parts.push(flowCurve(flow.flow), table([`Over the cycle; positive towards ${towards}`, "Value", "Unit"], figures));
  }
  return element("section", {}, ...parts);
}

function flowCurve(flow) {
  const known = flow.filter(Number.isFinite);
  const [low, high] = [Math.min(0, ...known), Math.max(0, ...known)];
  const x = (frame) => 84 + (386 * frame) / Math.max(flow.length - 1, 1);
  const y = (value) => 118 - (108 * (value - low)) / (high - low || 1);
  const label = (left, top, text) => element("text", { x: left, y: top, "text-anchor": "end" }, text);
  const points = flow.flatMap((value, frame) => (Number.isFinite(value) ? [[x(frame), y(value)]] : []));
  const now = Math.min(state.place.frame, flow.length - 1);
  return element(
    "svg",
    { class: "curve", viewBox: "0 0 480 140", role: "img", "aria-label": "Flow in each frame" },
    element("line", { x1: 84, x2: 470, y1: y(0), y2: y(0) }),
    element("polyline", { points: points.join(" ") }),
    element("circle", { cx: x(now), cy: y(flow[now] || 0), r: 4 }),
    ...[low, high].map((value) => label(76, y(value) + 4, `${rounded(value, 3)} ml/s`)),
    label(470, 136, `flow in frames 0 to ${flow.length - 1}`),
  );
}

// ---- What the reader does

function pointOf(event) {
  const box = byId("overlay").getBoundingClientRect();
  const shares = [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  return [state.series.columns, state.series.rows].map((count, axis) => count * Math.min(Math.max(shares[axis], 0), 1));
}

const outlineOf = (points) => (byId("shape").value === "ellipse" ? ellipse(points[0], points.at(-1)) : points);

function finishRegion() {
  if (!drawing) return;
  const { series, place } = state;
  const outline = outlineOf(drawing);
  const pixels = pixelsInside(outline, series.rows, series.columns);
  if (pixels.length) state.regions.push({ series, slice: stepOf(series, place, "slice"), outline, pixels });
  drawing = null;
  show();
}

const cineAxis = () => (state.series.steps.frame.length > 1 ? "frame" : "repetition");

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
  for (const [id, first] of [["undo", -1], ["clear", 0]]) {
    on(id, "click", () => {
      state.regions.splice(first);
      show();
    });
  }
  on("overlay", "pointerdown", (event) => {
    byId("overlay").setPointerCapture(event.pointerId);
    drawing = event.button === 0 ? [(state.pointer = pointOf(event))] : null;
  });
  on("overlay", "pointermove", (event) => {
    state.pointer = pointOf(event);
    drawing?.push(state.pointer);
    showOutlines();
    showPixel();
  });
  on("overlay", "pointerup", finishRegion);
  on("overlay", "pointercancel", finishRegion);
  on("overlay", "keydown", (event) => {
    const moves = { ArrowUp: ["slice", 1], ArrowDown: ["slice", -1], ArrowRight: [cineAxis(), 1], ArrowLeft: [cineAxis(), -1] };
    if (!moves[event.key]) return;
    event.preventDefault();
    step(...moves[event.key], moves[event.key][0] !== "slice");
  });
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
byId("frame-ms").value = scan.series.find((series) => series.role === "velocity_slice")?.frameMs || "";
showChecks();
listen();
chooseSeries(scan.series[0]);
