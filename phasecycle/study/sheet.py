"""One web page with a few pictures of every scan of a study. Those that need a look come first."""

import base64
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.image import imsave

from gadgets.mrd.atomic import atomic_path
from gadgets.version import VERSION
from phasecycle.export.image_files import read_images
from phasecycle.export.pictures import Panel, middle_panels
from phasecycle.export.series import series_of
from phasecycle.export.windows import colours_of
from phasecycle.study.folder import SHEET_TITLE
from phasecycle.study.ledger import FINISHED, WAITING, ScanStatus
from phasecycle.study.protocols import unusual
from phasecycle.study.rows import DOUBTED, FAILED, OK
from recon.errors import InputError

# In the order of preference. A swap shows best in the fat fraction, beside the water and the field.
SHOWN = "fat_fraction", "water", "r2star", "field_map", "magnitude", "velocity_slice", "angiogram"
MOST_PICTURES = 4
MOST_PIXELS = 160
HEAD = f"""<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,">{SHEET_TITLE}
"""
STYLE = """<style>
body { margin: 12px 16px; background: #15181c; color: #e8ecf0; font: 13px/1.35 system-ui, sans-serif; }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr)); gap: 10px; }
article { padding: 6px 10px; border-left: 4px solid #394049; background: #1e2329; overflow-wrap: anywhere; }
.unusual, .waiting { border-color: #d9a441; }
.doubted, .failed { border-color: #ff6b5e; background: #34201f; }
h1, h2, p, figure { margin: 3px 0; }
h2 { font-size: 15px; }
h2 span, figcaption, summary, .facts { color: #a3adb8; font-size: 12px; font-weight: normal; }
.pictures { display: grid; grid-template-columns: repeat(4, 1fr); gap: 4px; }
img { display: block; width: 100%; }
</style>
"""


def write_sheet(path: Path, scans: Sequence[ScanStatus]) -> None:
    """Their image files lie beside it, and are read one at a time."""
    odd = unusual(scans)
    counts = Counter(scan.status for scan in scans)
    order = {FAILED: 0, DOUBTED: 1, WAITING: 2, OK: 3}
    tally = ", ".join(f"{counts[status]} {status}" for status in order if counts[status])
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", errors="replace") as page:
        page.write(
            f"{HEAD}{STYLE}<h1>{len(scans)} scans: {tally}</h1>\n<p>Failed and doubted scans come first, and then "
        )
        page.write(f"unusual protocols. phasecycle {VERSION} is research software, not a medical device.</p>\n<main>\n")
        for scan in sorted(scans, key=lambda scan: (order.get(scan.status, 0), not odd[scan.scan], scan.scan)):
            page.writelines(_card(scan, odd[scan.scan], path.parent / f"{scan.scan}.h5"))
        page.write("</main></html>\n")


def _card(scan: ScanStatus, odd: list[str], images: Path) -> Iterator[str]:
    labels = ", ".join([scan.status, *(f"{name} {text}" for name, text in scan.labels.items() if text)])
    yield f'<article class="{"unusual" if odd and scan.status == OK else escape(scan.status)}">'
    yield f"<h2>{escape(scan.scan)} <span>{escape(labels)}</span></h2>"
    for text in filter(None, [scan.message, (f"Unusual: {'; '.join(odd)}." if odd else "")]):
        yield f"<p>{escape(text)}</p>"
    if scan.status in FINISHED:
        try:
            yield f'<div class="pictures">{"".join(map(_figure, _panels(images)))}</div>'
        except InputError as error:
            yield f"<p>{escape(str(error))}</p>"
        facts = [f"{name} {text}" for name, text in scan.protocol.items()] + [f"SHA-256 {scan.input_sha256[:12]}"]
        yield f"<details><summary>Protocol, and {len(scan.assumptions)} assumptions</summary>"
        yield from (f'<p class="facts">{escape(text)}</p>' for text in [", ".join(facts), *scan.assumptions])
        yield "</details>"
    yield "</article>\n"


def _panels(images: Path) -> list[Panel]:
    all_series = [series for series in series_of(read_images(images)) if not series.slab]
    known = sorted(
        (series for series in all_series if series.name in SHOWN), key=lambda series: SHOWN.index(series.name)
    )
    return middle_panels((known or all_series)[:MOST_PICTURES])


def _figure(panel: Panel) -> str:
    low, high = panel.window
    step = -(-max(panel.pixels.shape) // MOST_PIXELS)
    pixels = np.nan_to_num(panel.pixels[::step, ::step])
    picture = io.BytesIO()
    colours = colormaps[colours_of(panel.unit)]((pixels - low) / (high - low), bytes=True)
    colours[abs(pixels) <= 1e-4 * bool(panel.unit), :3] = 0  # masked
    imsave(picture, colours[..., :3].copy(), format="png")
    caption = escape(panel.title + (f", {low:g} to {high:g} {panel.unit}" if panel.unit else ""))
    ratio = pixels.shape[1] / (pixels.shape[0] * panel.aspect)
    return (
        f'<figure><img alt="" style="aspect-ratio: {ratio:.3f}" src="data:image/png;base64,'
        f'{base64.b64encode(picture.getvalue()).decode()}"><figcaption>{caption}</figcaption></figure>'
    )
