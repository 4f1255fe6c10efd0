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

function regionResults({ region, at, areaMm2, maps, flow }, frameMs, remove) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((text) => element(tag, {}, text)));
  const table = (head, rows) => element("table", {}, row("th", head), ...rows.map((cells) => row("td", cells)));
  const slice = region.series.steps.slice[region.slice];
  const title = `Region ${region.number}: ${region.pixels.length} pixels, ${rounded(areaMm2)} mm², slice ${slice}`;
  const button = element("button", { "aria-label": `Remove region ${region.number}` }, "Remove");
  button.addEventListener("click", () => remove(region));
  const parts = [element("h2", {}, title, button)];
  const masked = Math.max(...maps.map((map) => map.masked));
  if (masked) parts.push(element("p", { class: "notice" }, `${masked} masked pixels are left out of the maps' means.`));
  if (flow) {
    const towards = flow.series.normals[region.slice];
    const figures = [
      ["net volume", rounded(flow.netVolume), "ml"],
      ["forward volume", rounded(flow.forwardVolume), "ml"],
      ["backward volume", rounded(flow.backwardVolume), "ml"],
      ["peak velocity", rounded(flow.peakVelocity), "cm/s"],
      ["regurgitant fraction", rounded(flow.regurgitantFraction, 3), "%"],
    ];
    parts.push(flowCurve(flow, at.frame, frameMs), table([`Over the cycle; forward is towards ${towards}`, "Value", "Unit"], figures));
  }
  const rows = maps.map(({ series, mean, deviation }) => [series.title, rounded(mean), rounded(deviation, 3), series.unit]);
  return element("section", {}, ...parts, table(["In this frame", "Mean", "Deviation", "Unit"], rows));
}

function flowCurve({ flow, series }, shownFrame, frameMs) {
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
