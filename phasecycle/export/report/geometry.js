// Where a region meets the images, as phasecycle/study/sections.py has it. Places are in patient coordinates (LPS, mm).
// A shape is { name, outline_mm } or { name, center_mm, normal, radius_mm }. An affine is its three axes and its origin.
"use strict";

const MOST_TILT = Math.cos((5 * Math.PI) / 180);
const SAME = 1e-3;
const NUDGE = 1e-6;
const MOST_STEPS = 60;
const CUT = "the region reaches beyond the images";

const sum = (values) => values.reduce((total, value) => total + value, 0);
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const scaled = (vector, factor) => vector.map((part) => part * factor);
const plus = (a, b, factor = 1) => a.map((part, axis) => part + factor * b[axis]);
const norm = (vector) => Math.hypot(...vector);
const unit = (vector) => scaled(vector, 1 / norm(vector));
const leastOf = (values) => values.indexOf(Math.min(...values));

/** From a column, a row and a slice, which count from the centre of the first voxel. */
function inPatient([a, b, c, origin], [x, y, z = 0]) {
  return plus(plus(plus(origin, a, x), b, y), c, z);
}

function onGrid([a, b, c, origin], place) {
  const offset = plus(place, origin, -1);
  return [cross(b, c), cross(c, a), cross(a, b)].map((row) => dot(row, offset) / dot(a, cross(b, c)));
}

const sliceNormal = (series, z) => unit(series.slices[z][2]);

/** Why a region gives no value. */
class Missed extends Error {}

/** The planes on which shapes are measured. Shapes on one slice are joined. */
function sectionsOf(shapes, series) {
  const slices = new Map();
  const oblique = [];
  for (const shape of shapes) {
    const { z, sign } = placeOf(shape, series);
    if (z === null) {
      oblique.push(obliqueSection(shape, series));
      continue;
    }
    if (!slices.has(z)) slices.set(z, { sign, pixels: new Set(), isCut: false });
    slices.get(z).isCut ||= passesTheEdge(shape, series, z);
    const inside = shape.outline_mm ? insideOutline(shape, series, z) : insideDisc(shape, series, z);
    for (const pixel of inside) slices.get(z).pixels.add(pixel);
  }
  const inSlices = [...slices].sort(([a], [b]) => a - b).map(([z, { sign, pixels, isCut }]) => {
    const voxels = [...pixels].map((pixel) => z * series.rows * series.columns + pixel);
    const areaMm2 = norm(cross(series.slices[z][0], series.slices[z][1]));
    const points = voxels.map((voxel) => ({ taps: [voxel], weights: [1] }));
    return { points, voxels, areaMm2, normal: scaled(sliceNormal(series, z), sign), slice: z, isCut };
  });
  const sections = [...inSlices, ...oblique];
  if (sections.some((section) => !section.voxels.length)) throw new Missed("The region holds the centre of no voxel.");
  return sections;
}

/** The slice that a shape lies in, and which way it faces. That is null for a disc that cuts through a volume. */
function placeOf(shape, series) {
  const points = shape.outline_mm ?? [shape.center_mm];
  const depths = series.slices.map((affine) => Math.max(...points.map((point) => Math.abs(onGrid(affine, point)[2]))));
  const facings = depths.map((_, z) => (shape.normal ? dot(unit(shape.normal), sliceNormal(series, z)) : 1));
  const z = leastOf(depths.map((depth, i) => Math.round(depth * 1e4) / 1e4 + (Math.abs(facings[i]) < MOST_TILT)));
  const liesInSlice = !shape.normal || (depths[z] < SAME && Math.abs(facings[z]) > Math.cos(SAME));
  if (series.volume && !liesInSlice) return { z: null };
  if (depths[z] > 0.5 + SAME) throw new Missed("The region lies in none of this page's slices.");
  if (Math.abs(facings[z]) < MOST_TILT) throw new Missed("The disc is tilted against slices that make no volume.");
  return { z, sign: Math.sign(facings[z]) };
}

/** As far as the centres of the next pixels would be. */
function passesTheEdge(shape, series, z) {
  const points = (shape.outline_mm ?? [shape.center_mm]).map((place) => onGrid(series.slices[z], place));
  return [series.columns, series.rows].some((size, axis) => {
    const reach = (shape.radius_mm ?? 0) / norm(series.slices[z][axis]);
    return points.some((point) => point[axis] - reach < -1 + SAME || point[axis] + reach > size - SAME);
  });
}

function isNearAxis(place, shape, normal) {
  const offset = plus(place, shape.center_mm, -1);
  return norm(plus(offset, normal, -dot(offset, normal))) <= shape.radius_mm + NUDGE;
}

function insideDisc(shape, series, z) {
  const [affine, normal, inside] = [series.slices[z], sliceNormal(series, z), []];
  for (let y = 0; y < series.rows; y++) {
    for (let x = 0; x < series.columns; x++) {
      if (isNearAxis(inPatient(affine, [x, y]), shape, normal)) inside.push(y * series.columns + x);
    }
  }
  return inside;
}

/** The pixels from whose centres a ray crosses the outline an odd number of times. */
function insideOutline(shape, series, z) {
  const corners = shape.outline_mm.map((place) => onGrid(series.slices[z], place));
  const inside = [];
  for (let row = 0; row < series.rows; row++) {
    const y = row + NUDGE;
    const crossings = corners.flatMap(([x0, y0], i) => {
      const [x1, y1] = corners[(i + 1) % corners.length];
      return y0 > y !== y1 > y ? [x0 + ((y - y0) * (x1 - x0)) / (y1 - y0)] : [];
    });
    for (let x = 0; crossings.length && x < series.columns; x++) {
      if (crossings.filter((at) => at > x + NUDGE / Math.PI).length % 2) inside.push(row * series.columns + x);
    }
  }
  return inside;
}

/** Two directions in the plane of a normal. */
function basisOf(normal) {
  const least = leastOf(normal.map((part) => Math.round(Math.abs(part) * 1e6)));
  const across = unit(cross(normal, [0, 1, 2].map((axis) => +(axis === least))));
  return [across, cross(normal, across)];
}

const sizesOf = (series) => [series.columns, series.rows, series.slices.length];
const flatIndex = (series, [x, y, z]) => (z * series.rows + y) * series.columns + x;

/** The Catmull-Rom kernel. */
function cubic(offset) {
  const d = Math.abs(offset);
  return d < 1 ? (1.5 * d - 2.5) * d * d + 1 : ((2.5 - 0.5 * d) * d - 4) * d + 2;
}

/** The voxels and weights that give the value at a place in a volume; null outside it. */
function interpolation(series, place) {
  const sizes = sizesOf(series);
  const at = onGrid(series.volume, place).map((part) => part + NUDGE);
  if (!at.every((part, axis) => part >= -0.5 && part < sizes[axis] - 0.5)) return null;
  const [xs, ys, zs] = at.map((part, axis) => [-1, 0, 1, 2].map((step) => {
    const near = Math.floor(part) + step;
    return [Math.min(Math.max(near, 0), sizes[axis] - 1), cubic(near - part)];
  }));
  const point = { place, taps: [], weights: [], nearest: at.map((part) => Math.floor(part + 0.5)) };
  for (const [x, wx] of xs) for (const [y, wy] of ys) for (const [z, wz] of zs) {
    point.taps.push(flatIndex(series, [x, y, z]));
    point.weights.push(wx * wy * wz);
  }
  return point;
}

function obliqueSection(shape, series) {
  const normal = unit(shape.normal);
  const [across, down] = basisOf(normal);
  const step = Math.max(Math.min(...series.volume.slice(0, 3).map(norm)) / 2, shape.radius_mm / MOST_STEPS);
  const all = [];
  for (let i = -MOST_STEPS; i <= MOST_STEPS; i++) for (let j = -MOST_STEPS; j <= MOST_STEPS; j++) {
    if (Math.hypot(i * step, j * step) > shape.radius_mm + NUDGE) continue;
    all.push(interpolation(series, plus(plus(shape.center_mm, across, i * step), down, j * step)));
  }
  const points = all.filter(Boolean);
  const held = points.filter(({ nearest }) => isNearAxis(inPatient(series.volume, nearest), shape, normal));
  const voxels = [...new Set(held.map(({ nearest }) => flatIndex(series, nearest)))];
  return { points, voxels, areaMm2: step * step, normal, slice: 0, isOblique: true, isCut: points.length < all.length };
}
