// The flow through a region, as phasecycle/study/flows.py has it. Nothing here touches the page.

const ENCODED = 0.996;
const DIMMEST_BLOOD = 0.2;
const WHOLE_BEAT = 0.1;

function valueAt(volume, { taps, weights }) {
  let value = 0;
  for (let i = 0; i < taps.length; i++) value += weights[i] * volume[taps[i]];
  return value;
}

/** The series of a flow scan that show the same slices as this one. */
class Cine {
  constructor(series, repetition, scan) {
    this.components = VELOCITIES.map((role) => fellow(series, role, scan)).filter(Boolean);
    [this.magnitude, this.noise, this.offset] = ["magnitude", "velocity_noise", "velocity_offset"].map((role) => fellow(series, role, scan));
    this.series = this.components.at(-1);
    this.frames = [...(this.series?.steps.frame.keys() ?? [])];
    this.at = (one, frame) => volumeAt(one, { repetition, encode: 0, frame });
  }

  axes(slice) {
    return this.components.map((one) => one.axes[slice][VELOCITIES.indexOf(one.role)]);
  }

  /** At each point, in patient coordinates. */
  velocities({ points, slice }, frame) {
    const [volumes, axes] = [this.components.map((one) => this.at(one, frame)), this.axes(slice)];
    return points.map((point) => volumes.reduce((total, volume, i) => plus(total, axes[i], valueAt(volume, point)), [0, 0, 0]));
  }

  brightness({ points }, frame) {
    const volume = this.magnitude && this.at(this.magnitude, frame);
    return points.map((point) => (volume ? valueAt(volume, point) : 1));
  }

  noiseGain(direction, slice) {
    return Math.sqrt(Math.max(dot(direction, this.noise.covariances[slice].map((row) => dot(row, direction))), 0));
  }

  /** In ml/s, from the noise and the offset. NaN if they are not known. */
  meanFlowDeviation(sections) {
    if (!this.noise || !this.offset) return NaN;
    const areas = new Map(); // in cm2: how much of the flow rests on each voxel
    for (const { points, areaMm2 } of sections) for (const { taps, weights } of points) {
      taps.forEach((tap, i) => areas.set(tap, (areas.get(tap) ?? 0) + (weights[i] * areaMm2) / 100 / sections.length));
    }
    const total = (volume, term) => sum([...areas].map(([voxel, area]) => term(area, volume[voxel])));
    const variance = sum(this.frames.map((frame) => total(this.at(this.noise, frame), (area, sd) => (area * sd) ** 2)));
    const shared = this.frames.length * total(this.at(this.offset, 0), (area, offset) => area * (offset || NaN));
    const both = Math.hypot(Math.sqrt(variance * this.series.voxelsPerSample), shared);
    return (this.noiseGain(sections[0].normal, sections[0].slice) * both) / this.frames.length;
  }
}

/** A placed region's curve in ml/s and its figures; null if the scan is not of flow. `frameMs` overrides its timing. */
function flowOf({ series, sections, isRough }, repetition, frameMs, scan) {
  const cine = new Cine(series, repetition, scan);
  if (!cine.series) return null;
  const curve = cine.frames.map(() => 0);
  let [peak, through] = [{ speed: 0 }, 0];
  for (const section of sections) for (const frame of cine.frames) {
    const brightness = cine.brightness(section, frame);
    const dimmest = DIMMEST_BLOOD * brightness.reduce((a, b) => Math.max(a, b));
    cine.velocities(section, frame).forEach((velocity, i) => {
      const [along, speed] = [dot(velocity, section.normal), norm(velocity)];
      curve[frame] += (along * section.areaMm2) / 100 / sections.length;
      if (Math.abs(along) > Math.abs(through)) through = along;
      if (Number.isNaN(speed) || (speed > peak.speed && brightness[i] >= dimmest)) peak = { speed, velocity, frame, point: section.points[i] };
    });
  }
  const isHonest = !withheld("velocity", scan) && !isRough && !sections.some((section) => section.isCut);
  const deviations = isHonest ? scan.deviations : NaN;
  const spanMs = (frameMs || cine.series.frameMs) * cine.frames.length;
  const { isRealTime } = cine.series;
  const beatMs = (!frameMs && cine.series.beatMs) || spanMs;
  const notes = [...(scan.caveats.velocity ?? []), sections.some((one) => one.isCut) && CUT];
  const isPartial = spanMs > 0 && Math.abs(spanMs / beatMs - 1) > WHOLE_BEAT;
  notes.push(isPartial && `the frames span ${Math.round((100 * spanMs) / beatMs)} % of a heartbeat`);
  notes.push(isRealTime && "over the whole real-time run, which may end within a heartbeat");
  notes.push(scan.whyNoVolumes);
  notes.push(sections.length > 1 && `the mean of ${sections.length} planes`);
  const seesThrough = sections.every((one) => norm(cine.axes(one.slice).map((axis) => dot(axis, one.normal))) > ENCODED);
  notes.push(!seesThrough && "the scan does not encode velocity through this plane");

  const mean = (sign) => sum(curve.map((value) => Math.max(sign * value, 0))) / curve.length;
  const [net, forward, backward] = [mean(1) - mean(-1), Math.max(mean(1), mean(-1)), Math.min(mean(1), mean(-1))];
  const half = isPartial || isRealTime ? NaN : deviations * Math.hypot(cine.meanFlowDeviation(sections), scan.margins.volume.share * forward);
  const [seconds, perMinute] = [spanMs / 1e3 || NaN, 0.06 * (spanMs ? Math.min(spanMs / beatMs, 1) : 1)];
  const leak = { value: forward === 0 ? 0 : (100 * backward) / forward };
  if (forward > half) Object.assign(leak, { low: (100 * Math.max(backward - half, 0)) / forward, high: 100 * Math.min((backward + half) / forward, 1) });
  const volumes = [
    { name: "net volume", unit: "ml", ...bounded(net * seconds, half * seconds) },
    { name: "forward volume", unit: "ml", ...bounded(forward * seconds, half * seconds, 0) },
    { name: "backward volume", unit: "ml", ...bounded(backward * seconds, half * seconds, 0) },
  ];
  const figures = !seesThrough || scan.whyNoVolumes ? [] : [
    ...(isRealTime ? [] : volumes), // a run's would pass for stroke volumes
    { name: "net flow", unit: "l/min", ...bounded(net * perMinute, half * perMinute) },
    { name: "regurgitant fraction", unit: "%", ...leak },
    { name: "peak velocity", unit: "cm/s", value: through, note: "through the plane" },
  ];
  const peakHalf = deviations * Math.hypot(peakNoise(cine, peak, sections[0].slice), scan.margins.peak_speed.share * peak.speed);
  const note = cine.components.length < 3 ? "only of the encoded directions, so an oblique jet is faster" : "";
  figures.push({ name: "peak speed", unit: "cm/s", ...bounded(peak.speed, peakHalf, 0), note });
  const way = scaled(sections[0].normal, net < 0 ? -1 : 1);
  return { series: cine.series, curve: seesThrough ? curve : [], figures, notes: notes.filter(Boolean), normal: sections[0].normal, way };
}

function peakNoise(cine, { speed, velocity, frame, point }, slice) {
  if (!cine.noise || !cine.offset || !(speed > 0)) return NaN;
  const noise = cine.at(cine.noise, frame);
  return norm(point.taps.map((tap, i) => noise[tap] * point.weights[i])) * cine.noiseGain(unit(velocity), slice);
}

/** The frame in which tissue moves fastest. Velocities in air are noise, so the magnitude weighs them. */
function fastestFrame(scan, place) {
  const energies = [];
  for (const series of scan.series.filter(isVelocity)) {
    const magnitude = fellow(series, "magnitude", scan);
    series.steps.frame.forEach((_, frame) => {
      const weights = magnitude && volumeAt(magnitude, { ...place, frame });
      energies[frame] ??= 0;
      volumeAt(series, { ...place, frame }).forEach((velocity, i) => {
        energies[frame] += (velocity * (weights?.[i] ?? 1)) ** 2 || 0;
      });
    });
  }
  return Math.max(energies.indexOf(Math.max(...energies)), 0);
}

/** A disc turned across the flow that passes it, and moved within its plane onto the middle of that flow. */
function fittedToVessel(shape, series, repetition, scan) {
  const cine = new Cine(series, repetition, scan);
  let { center_mm, normal } = shape;
  for (let round = 0; round < 4; round++) {
    const section = obliqueSection({ ...shape, center_mm, normal }, series);
    let [direction, middle, total] = [[0, 0, 0], [0, 0, 0], 0];
    for (const frame of cine.frames) {
      const brightness = cine.brightness(section, frame);
      cine.velocities(section, frame).forEach((velocity, i) => {
        const weight = dot(velocity, velocity) * brightness[i] ** 2 || 0; // fast, bright blood
        direction = plus(direction, velocity, weight);
        [middle, total] = [plus(middle, section.points[i].place, weight), total + weight];
      });
    }
    if (!(total > 0 && norm(direction) > 0)) break;
    [center_mm, normal] = [scaled(middle, 1 / total), unit(direction)];
  }
  return { ...shape, center_mm: rounding(center_mm, 2), normal: rounding(normal, 3) };
}

const rounding = (vector, digits) => vector.map((part) => Number(part.toFixed(digits)));
