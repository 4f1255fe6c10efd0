// The mean angiogram's brightest voxels along each axis. A line that is dragged across a vessel there places a plane.

// Across and down the screen, by the axis that one looks along, as gadgets/mrd/upright.py has them.
const VIEWS = [[[0, 1, 0], [0, 0, -1]], [[1, 0, 0], [0, 0, -1]], [[1, 0, 0], [0, 1, 0]]];
const angiogram = scan.series.find((series) => series.role === "mean_angiogram" && series.volume);
let projections = { repetition: null, views: [] };

/** Upright. Its affine leads from a column, a row and a depth to the patient. */
function projectionAlong(ray) {
  const [sizes, volume] = [sizesOf(angiogram), volumeAt(angiogram, state.place)];
  const view = VIEWS[leastOf(angiogram.volume[ray].map((part) => -Math.abs(part)))];
  const facing = (axis, side) => dot(unit(angiogram.volume[axis]), view[side]);
  const agreement = ([across, down]) => Math.abs(facing(across, 0)) + Math.abs(facing(down, 1));
  const others = [0, 1, 2].filter((axis) => axis !== ray);
  const axes = [...(agreement(others) >= agreement([others[1], others[0]]) ? others : others.reverse()), ray];
  const signs = axes.map((axis, side) => (side < 2 && facing(axis, side) < 0 ? -1 : 1));
  const corner = [0, 1, 2].map((axis) => (signs[axes.indexOf(axis)] < 0 ? sizes[axis] - 1 : 0));
  const strides = axes.map((axis, side) => signs[side] * [1, sizes[0], sizes[0] * sizes[1]][axis]);
  const [columns, rows, layers] = axes.map((axis) => sizes[axis]);
  const [values, depths] = [new Float32Array(columns * rows), new Uint16Array(columns * rows)];
  for (let pixel = 0; pixel < values.length; pixel++) {
    const start = flatIndex(angiogram, corner) + (pixel % columns) * strides[0] + Math.floor(pixel / columns) * strides[1];
    for (let depth = 0; depth < layers; depth++) {
      const value = volume[start + depth * strides[2]];
      if (value > values[pixel]) [values[pixel], depths[pixel]] = [value, depth];
    }
  }
  const affine = [...axes.map((axis, side) => scaled(angiogram.volume[axis], signs[side])), inPatient(angiogram.volume, corner)];
  return { affine, columns, rows, values, depths };
}

/** The ends of a dragged line in the patient, at the depth of the brightest voxel under its middle half. */
function placesUnder(view, [from, to]) {
  const pixels = Array.from({ length: 21 }, (_, i) => {
    const [x, y] = plus(from, plus(to, from, -1), 0.25 + i / 40);
    return Math.min(Math.floor(y), view.rows - 1) * view.columns + Math.min(Math.floor(x), view.columns - 1);
  });
  const depth = view.depths[pixels[leastOf(pixels.map((pixel) => -view.values[pixel]))]];
  return [from, to].map(([x, y]) => inPatient(view.affine, [x - 0.5, y - 0.5, depth]));
}

function projectionPane(view) {
  const letters = view.affine.slice(0, 2).flatMap((direction) => {
    const axis = leastOf(direction.map((part) => -Math.abs(part)));
    return direction[axis] > 0 ? [...["RL", "AP", "FH"][axis]] : [...["LR", "PA", "HF"][axis]];
  });
  const labels = ["left", "right", "top", "bottom"].map((side, i) => element("span", { class: `side-${side}` }, letters[i]));
  const canvas = element("canvas", { width: view.columns, height: view.rows });
  paint(canvas, view.values, angiogram.palette, [0, view.values.reduce((a, b) => Math.max(a, b)) || 1]);
  const label = `The angiogram, from ${letters[0]} to ${letters[1]} and ${letters[2]} to ${letters[3]}. Drag across a vessel.`;
  view.overlay = element("svg", { viewBox: `0 0 ${view.columns} ${view.rows}`, preserveAspectRatio: "none", role: "img", "aria-label": label });
  const pointAt = (event) => sharesOf(event).map((share, axis) => clamp(share, 0, 1) * [view.columns, view.rows][axis]);
  view.overlay.addEventListener("pointerdown", (event) => {
    event.currentTarget.setPointerCapture(event.pointerId);
    view.line = [pointAt(event), pointAt(event)];
  });
  view.overlay.addEventListener("pointermove", (event) => {
    if (!view.line) return;
    view.line[1] = pointAt(event);
    showProjections();
  });
  view.overlay.addEventListener("pointerup", () => {
    const disc = view.line && discAcross(placesUnder(view, view.line), view.affine[2]);
    view.line = null;
    setShapes(disc ? [...state.shapes, drawnHere(disc)] : state.shapes);
  });
  const pane = element("div", { class: "pane" }, canvas, view.overlay, ...labels);
  pane.style.setProperty("--aspect", (view.columns * norm(view.affine[0])) / (view.rows * norm(view.affine[1])));
  return pane;
}

function showProjections() {
  if (!angiogram) return;
  if (projections.repetition !== state.place.repetition) {
    projections = { repetition: state.place.repetition, views: [0, 1, 2].map(projectionAlong) };
    byId("projections").replaceChildren(...projections.views.map(projectionPane));
    byId("projections").parentElement.hidden = false;
  }
  for (const view of projections.views) {
    const onPane = (place) => onGrid(view.affine, place).slice(0, 2).map((part) => part + 0.5);
    const rims = state.shapes.filter((shape) => shape.normal).map((disc) => rimOf(disc, disc.normal).map(onPane));
    const lines = view.line ? [...rims, view.line] : rims;
    view.overlay.replaceChildren(...lines.map((points) => element("polygon", { points: points.join(" ") })));
  }
}
