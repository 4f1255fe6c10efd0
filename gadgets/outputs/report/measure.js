// The numbers of the report. Nothing here touches the page. Pixel (x, y) covers x to x + 1 and y to y + 1.
"use strict";

const AXES = ["repetition", "encode", "frame", "slice"];

/** The step along an axis. A series that lacks the axis, as a map lacks the echoes, stays at its only image. */
function stepOf(series, place, axis) {
  return Math.min(place[axis], series.steps[axis].length - 1);
}

function imageAt(series, place) {
  const index = AXES.reduce((sum, axis) => sum * series.steps[axis].length + stepOf(series, place, axis), 0);
  const size = series.rows * series.columns;
  return series.values().subarray(index * size, (index + 1) * size);
}

function ellipse([left, top], [right, bottom]) {
  return Array.from({ length: 180 }, (_, i) => [
    (left + right) / 2 + ((right - left) / 2) * Math.cos((i * Math.PI) / 90),
    (top + bottom) / 2 + ((bottom - top) / 2) * Math.sin((i * Math.PI) / 90),
  ]);
}

/** The pixels whose centres lie inside an outline. */
function pixelsInside(outline, rows, columns) {
  const inside = [];
  for (let y = 0; y < rows; y++) {
    const crossings = outline.flatMap(([x0, y0], i) => {
      const [x1, y1] = outline[(i + 1) % outline.length];
      return y0 > y + 0.5 !== y1 > y + 0.5 ? [x0 + ((y + 0.5 - y0) * (x1 - x0)) / (y1 - y0)] : [];
    });
    for (let x = 0; crossings.length && x < columns; x++) {
      if (crossings.filter((at) => at > x + 0.5).length % 2) inside.push(y * columns + x);
    }
  }
  return inside;
}

const sum = (values) => values.reduce((total, value) => total + value, 0);

/** Of the pixels that are not masked. The deviation is that of a sample, with n - 1. */
function statistics(image, pixels) {
  const values = pixels.map((pixel) => image[pixel]).filter(Number.isFinite);
  const mean = sum(values) / values.length;
  const squares = sum(values.map((value) => (value - mean) ** 2));
  const deviation = values.length > 1 ? Math.sqrt(squares / (values.length - 1)) : NaN;
  return { mean, deviation, masked: pixels.length - values.length };
}

/** As recon.flow_figures, from each frame's velocities in cm/s. */
function flowFigures(frames, pixels, pixelAreaMm2, frameMs) {
  const inside = frames.map((image) => pixels.map((pixel) => image[pixel]));
  const flow = inside.map((values) => (sum(values) * pixelAreaMm2) / 100);
  const [forward, backward] = [1, -1].map((sign) => sum(flow.map((value) => Math.max(sign * value, 0))));
  const greater = Math.max(forward, backward);
  const volume = (total) => (frameMs > 0 ? (total * frameMs) / 1e3 : NaN);
  return {
    flow,
    netVolume: volume(sum(flow)),
    forwardVolume: volume(forward),
    backwardVolume: volume(backward),
    peakVelocity: inside.flat().reduce((peak, value) => (Math.abs(value) > Math.abs(peak) ? value : peak), 0),
    regurgitantFraction: greater === 0 ? 0 : (100 * Math.min(forward, backward)) / greater,
  };
}

const isVelocity = (series) => series.role.startsWith("velocity");

/** The magnitude that shows the same slices. */
function magnitudeOf(series, allSeries) {
  const alike = (other) => ["slab", "rows", "columns"].every((name) => other[name] === series[name]);
  return allSeries.find((other) => other.role === "magnitude" && alike(other));
}

/** The frame in which tissue moves fastest. Velocities in air are noise, so the magnitude weighs them. */
function fastestFrame(allSeries, place) {
  const energies = [];
  for (const series of allSeries.filter(isVelocity)) {
    const magnitude = magnitudeOf(series, allSeries);
    series.steps.frame.forEach((_, frame) => {
      energies[frame] ??= 0;
      series.steps.slice.forEach((_, slice) => {
        const weights = magnitude && imageAt(magnitude, { ...place, frame, slice });
        imageAt(series, { ...place, frame, slice }).forEach((velocity, i) => {
          energies[frame] += (velocity * (weights?.[i] ?? 1)) ** 2 || 0;
        });
      });
    });
  }
  return Math.max(energies.indexOf(Math.max(...energies)), 0);
}

/** A region's statistics in each series that shows its slice, and its flow if one of them is through-plane velocity. */
function measure(region, allSeries, place, frameMs) {
  const at = { ...place, slice: region.slice };
  const alike = allSeries.filter((series) => showsRegion(series, region));
  const maps = alike.map((series) => ({ series, at, ...statistics(imageAt(series, at), region.pixels) }));
  const velocity = alike.find((series) => series.role === "velocity_slice");
  const pixelArea = region.series.pixelMm[0] * region.series.pixelMm[1];
  const frames = velocity?.steps.frame.map((_, frame) => imageAt(velocity, { ...at, frame }));
  const flow = velocity && { series: velocity, ...flowFigures(frames, region.pixels, pixelArea, frameMs) };
  return { region, at, areaMm2: region.pixels.length * pixelArea, maps, flow };
}

function showsRegion(series, region) {
  const drawnOn = region.series;
  const sameSlice = series.steps.slice[region.slice] === drawnOn.steps.slice[region.slice];
  return sameSlice && ["slab", "rows", "columns"].every((name) => series[name] === drawnOn[name]);
}

/** One row for each figure. */
function csv(results, thinned, doubts) {
  const rows = [["region", "series", "quantity", "value", "unit", ...AXES, "note"]];
  const note = [thinned ? "from thinned pixels" : "", doubts.length ? "the images are in doubt" : ""];
  results.forEach(({ region, at, areaMm2, maps, flow }) => {
    const add = (series, quantity, value, unit, place = at) => {
      const steps = AXES.map((axis) => (place[axis] === null ? "all" : series.steps[axis][stepOf(series, place, axis)]));
      rows.push([region.number, series.name, quantity, value, unit, ...steps, note.filter(Boolean).join("; ")]);
    };
    add(region.series, "pixels", region.pixels.length, "");
    add(region.series, "area", areaMm2, "mm2");
    for (const { series, mean, deviation, masked } of maps) {
      add(series, "mean", mean, series.unit);
      add(series, "deviation", deviation, series.unit);
      add(series, "masked pixels", masked, "");
    }
    if (!flow) return;
    const cycle = { ...at, frame: null };
    add(flow.series, "net volume", flow.netVolume, "ml", cycle);
    add(flow.series, "forward volume", flow.forwardVolume, "ml", cycle);
    add(flow.series, "backward volume", flow.backwardVolume, "ml", cycle);
    add(flow.series, "peak velocity", flow.peakVelocity, "cm/s", cycle);
    add(flow.series, "regurgitant fraction", flow.regurgitantFraction, "%", cycle);
    flow.flow.forEach((value, frame) => add(flow.series, "flow", value, "ml/s", { ...at, frame }));
  });
  return rows.map((row) => row.map(csvCell).join(",")).join("\r\n") + "\r\n";
}

/** Text that a spreadsheet would run as a formula gets a quote in front. */
function csvCell(cell) {
  if (typeof cell === "number") return Number.isFinite(cell) ? String(cell) : "";
  const text = /^[=+\-@\t\r]/.test(cell) ? `'${cell}` : cell;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}
