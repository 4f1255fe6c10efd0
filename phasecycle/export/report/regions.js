// The page's shapes as the file that `phasecycle measure --regions` reads, and as the browser remembers them.

const SYNONYMS = { region: "name", center: "center_mm", radius: "radius_mm", outline: "outline_mm" };
const KNOWN = /^(name|scan|input_sha256|normal|(center|radius|outline)_mm|note.*|comment.*)$/;

function regionsText(shapes) {
  return `{"regions": [\n${shapes.map((shape) => ` ${JSON.stringify(shape)}`).join(",\n")}\n]}\n`;
}

/** Names as a spreadsheet's headings are read: `Centre (mm)` is `center_mm`. */
function withPlainKeys(entry) {
  const plain = (key) => (key.toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? []).join("_").replaceAll("centre", "center");
  const pairs = Object.entries(entry ?? {}).filter(([, value]) => value !== null && value !== "");
  return Object.fromEntries(pairs.map(([key, value]) => [SYNONYMS[plain(key)] ?? plain(key), value]));
}

/** Throws an error whose message says what is wrong. */
function parseShapes(text) {
  if (!/^\s*[{[]/.test(text)) throw new Error("it is not JSON. `phasecycle measure` writes a table's regions as JSON beside it");
  const content = JSON.parse(text.replace(/("(?:[^"\\]|\\.)*")|,(?=\s*[\]}])/g, "$1"));
  const entries = Array.isArray(content) ? content : withPlainKeys(content).regions;
  if (!Array.isArray(entries)) throw new Error("it lists no regions");
  const isVector = (value) => Array.isArray(value) && value.length === 3 && value.every(Number.isFinite);
  return entries.map(withPlainKeys).map((shape, i) => {
    const isOutline = Array.isArray(shape.outline_mm) && shape.outline_mm.length > 2 && shape.outline_mm.every(isVector);
    const hasNormal = !shape.normal || (isVector(shape.normal) && norm(shape.normal) > 0);
    const isDisc = !shape.outline_mm && isVector(shape.center_mm) && Number.isFinite(shape.radius_mm) && shape.radius_mm > 0;
    const name = String(shape.name ?? "").trim();
    if (!isUsableName(name) || !(isOutline || (isDisc && hasNormal)) || !Object.keys(shape).every((key) => KNOWN.test(key))) {
      throw new Error(`region ${i + 1} needs a name, and outline_mm, or center_mm, radius_mm and perhaps a normal`);
    }
    return { ...shape, name, normal: isOutline ? undefined : shape.normal };
  });
}

const isUsableName = (name) => Boolean(name) && name.toLowerCase() !== POOLED;

async function textOf(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = bytes[0] === 0xff || bytes[1] === 0 ? "utf-16le" : bytes[0] === 0xfe || bytes[0] === 0 ? "utf-16be" : "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

const storageKey = (scan) => `phasecycle regions of ${scan.inputSha256 || location.pathname}`;

/** A browser may forbid storage, which costs only the memory. */
function remember(shapes, scan) {
  try {
    if (shapes.length) localStorage.setItem(storageKey(scan), regionsText(shapes));
    else localStorage.removeItem(storageKey(scan));
  } catch {}
}

function remembered(scan) {
  try {
    return parseShapes(localStorage.getItem(storageKey(scan)) ?? "[]");
  } catch {
    return [];
  }
}
