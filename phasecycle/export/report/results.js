// A region's figures as tables and a curve. Text reaches the page only as text nodes, never as markup.

const byId = (id) => document.getElementById(id);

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

const row = (tag, cells) => element("tr", {}, ...cells.map((text) => element(tag, {}, text)));
const table = (head, rows) => element("table", {}, row("th", head), ...rows.map((cells) => row("td", cells)));
const notice = (text) => element("p", { class: "notice" }, text);
const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

function listening(made, type, action) {
  made.addEventListener(type, action);
  return made;
}

/** A column for intervals only where the scan has the maps for them. */
function figureTable(head, rows) {
  const hasIntervals = scan.series.some(isErrorMap);
  const interval = ({ low, high }) => (Number.isFinite(high) ? `${rounded(low, 3)} to ${rounded(high, 3)}` : "none");
  const cells = ([name, figure, ...rest]) => [name, rounded(figure.value), ...(hasIntervals ? [interval(figure)] : []), ...rest];
  return table([...head.slice(0, 2), ...(hasIntervals ? ["95 % interval"] : []), ...head.slice(2)], rows.map(cells));
}

/** The side of the patient that a direction mostly leads to. */
function towards(direction) {
  const axis = leastOf(direction.map((part) => -Math.abs(part)));
  return [["right", "left"], ["front", "back"], ["feet", "head"]][axis][+(direction[axis] > 0)];
}

function regionResults(region, place, frameMs) {
  const parts = [regionHeading(region)];
  if (region.missed) return element("section", {}, ...parts, notice(region.missed), ...region.shapes.flatMap((shape) => discFields(shape)));
  const { maps, flow, voxels, shapes } = region;
  parts.push(element("p", { class: "dim" }, `${voxels.length} pixels, ${rounded(areaOf(region))} mm², slice ${slicesOf(region)}`));
  const masked = Math.max(...maps.map((map) => map.masked));
  if (masked) parts.push(notice(`${masked} masked pixels are left out of the maps' means. A map that is mostly masked gives none.`));
  if (!flow && region.sections.some((section) => section.isCut)) parts.push(notice(sentence(CUT)));
  if (scan.inputSha256 && shapes.some((shape) => shape.input_sha256 && shape.input_sha256 !== scan.inputSha256)) {
    parts.push(notice("The region was drawn on another scan."));
  }
  for (const shape of shapes) parts.push(...discFields(shape, region));
  if (flow) {
    const notes = [...flow.notes, ...flow.figures.filter((one) => one.note).map((one) => `${one.name} is ${one.note}`)];
    const ways = `Positive is towards the ${towards(flow.normal)}. Forward, where most blood goes, is towards the ${towards(flow.way)}.`;
    if (flow.curve.length) parts.push(flowCurve(flow, place.frame, frameMs), element("p", { class: "dim" }, ways));
    parts.push(figureTable([flow.series.isRealTime ? "Over the run" : "Over the cycle", "Value", "Unit"], flow.figures.map((one) => [one.name, one, one.unit])));
    parts.push(element("p", { class: "dim" }, notes.map(sentence).join(" ")));
  }
  const ordered = [...maps].sort((a, b) => (b.series === opening) - (a.series === opening));
  const rows = ordered.map(({ series, mean, deviation }) => [series.title, mean, rounded(deviation, 3), series.unit]);
  parts.push(figureTable(["In this frame", "Mean", "Deviation", "Unit"], rows));
  return element("section", {}, ...parts);
}

function regionHeading({ name, shapes }) {
  if (name === POOLED) return element("h2", {}, "All regions pooled");
  const field = element("input", { type: "text", value: name, "aria-label": `Name of region ${name}` });
  const button = element("button", { "aria-label": `Remove region ${name}` }, "Remove");
  listening(field, "change", () => {
    const chosen = isUsableName(field.value.trim()) ? field.value.trim() : name;
    changeShapes((shape) => (shapes.includes(shape) ? { ...shape, name: chosen } : shape));
  });
  return element("h2", {}, field, listening(button, "click", () => remove(...shapes)));
}

/** A disc's numbers, to be edited, and in 4D flow a view of its plane. */
function discFields(shape, region) {
  if (!shape.center_mm) return [];
  const replace = (changed) => changeShapes((other) => (other === shape ? changed : other));
  const titles = { center_mm: "Centre (LPS, mm)", normal: "Normal", radius_mm: "Radius (mm)" };
  const lines = Object.entries(titles).filter(([key]) => shape[key]).map(([key, title]) => {
    const fields = [shape[key]].flat().map((value, axis) => {
      const label = `${title}${key === "radius_mm" ? "" : ` ${"xyz"[axis]}`} of ${shape.name}`;
      return element("input", { type: "number", step: key === "normal" ? 0.05 : 1, value, "aria-label": label });
    });
    return listening(element("div", { class: "row" }, element("span", {}, title), ...fields), "change", () => {
      const values = fields.map((field) => field.valueAsNumber);
      const isUsable = values.every(Number.isFinite) && (key === "center_mm" || (key === "normal" ? norm(values) : values[0]) > 0);
      replace(isUsable ? { ...shape, [key]: key === "radius_mm" ? values[0] : values } : shape);
    });
  });
  if (!region?.flow || !region.series.volume || !shape.normal) return lines;
  const fit = () => replace(fittedToVessel(shape, region.series, state.place.repetition, scan));
  const button = listening(element("button", { "aria-label": `Fit ${shape.name} to the vessel` }, "Fit to the vessel"), "click", fit);
  return [element("div", { class: "plane" }, ...planeViews(shape, region.flow.series), button), ...lines];
}

/** The magnitude and the velocity through a disc's plane, with the disc in the middle. */
function planeViews(shape, series) {
  const [size, reach] = [48, 1.6];
  const normal = unit(shape.normal);
  const [across, down] = basisOf(normal);
  const at = (index) => reach * shape.radius_mm * ((2 * index + 1) / size - 1);
  const places = Array.from({ length: size * size }, (_, i) => plus(plus(shape.center_mm, across, at(i % size)), down, at(Math.floor(i / size))));
  const outside = { taps: [0], weights: [NaN] };
  const section = { points: places.map((place) => interpolation(series, place) ?? outside), slice: 0 };
  const [cine, frame] = [new Cine(series, state.place.repetition, scan), state.place.frame];
  const views = [[series, cine.velocities(section, frame).map((velocity) => dot(velocity, normal)), "Velocity through"]];
  if (cine.magnitude) views.unshift([cine.magnitude, cine.brightness(section, frame), "Magnitude in"]);
  return views.map(([shown, values, title]) => {
    const canvas = element("canvas", { width: size, height: size, role: "img", "aria-label": `${title} the plane of ${shape.name}` });
    paint(canvas, values, shown.palette, shown.shown);
    const rim = element("svg", { viewBox: "-1 -1 2 2" }, element("circle", { r: 1 / reach }));
    return element("div", { class: "pane" }, canvas, rim);
  });
}

function flowCurve({ curve: flow, series }, shownFrame, frameMs) {
  const known = flow.filter(Number.isFinite);
  const [low, high] = [Math.min(0, ...known), Math.max(0, ...known)];
  const x = (frame) => 84 + (366 * frame) / Math.max(flow.length - 1, 1);
  const y = (value) => 112 - (102 * (value - low)) / (high - low || 1);
  const label = (left, top, anchor, text) => element("text", { x: left, y: top, "text-anchor": anchor }, text);
  const points = flow.flatMap((value, frame) => (Number.isFinite(value) ? [[x(frame), y(value)]] : []));
  const now = Math.min(shownFrame, flow.length - 1);
  const ticks = [...flow.keys()].filter((frame) => frame % Math.ceil(flow.length / 6) === 0);
  const time = (frame) => (frameMs > 0 ? `${Math.round(series.firstMs + frame * frameMs)} ms` : `frame ${frame}`);
  return element(
    "svg",
    { class: "curve", viewBox: "0 0 480 140", role: "img", "aria-label": "Flow over time" },
    element("line", { x1: x(0), x2: x(flow.length - 1), y1: y(0), y2: y(0) }),
    ...ticks.map((frame) => element("line", { x1: x(frame), x2: x(frame), y1: 10, y2: 118 })),
    ...ticks.map((frame) => label(x(frame), 134, "middle", time(frame))),
    element("polyline", { points: points.join(" ") }),
    element("circle", { cx: x(now), cy: y(flow[now] || 0), r: 4 }),
    ...[low, high].map((value) => label(76, y(value) + 4, "end", `${rounded(value, 3)} ml/s`)),
  );
}
