"""A paragraph for a paper's methods, from what a study's images record."""

from collections import Counter
from collections.abc import Iterable, Iterator

from gadgets.mrd.images import Image
from gadgets.outputs.caveats import QUALITATIVE_CODES
from recon.errors import InputError

REFERENCES = {
    "ong2018": "Ong F, Cheng JY, Lustig M. General phase regularized reconstruction using phase cycling. "
    "Magn Reson Med 2018;80:112-125. doi:10.1002/mrm.27011",
    "uecker2014": "Uecker M, Lai P, Murphy MJ, et al. ESPIRiT, an eigenvalue approach to autocalibrating parallel MRI: "
    "where SENSE meets GRAPPA. Magn Reson Med 2014;71:990-1001.",
    "berglund2017": "Berglund J, Skorpil M. Multi-scale graph-cut algorithm for efficient water-fat separation. "
    "Magn Reson Med 2017;78:941-949.",
    "liu2007": "Liu CY, McKenzie CA, Yu H, Brittain JH, Reeder SB. Fat quantification with IDEAL gradient echo "
    "imaging: correction of bias from T1 and noise. Magn Reson Med 2007;58:354-364.",
    "ong2015": "Ong F, Uecker M, Tariq U, et al. Robust 4D flow denoising using divergence-free wavelet transform. "
    "Magn Reson Med 2015;73:828-842.",
}
SPECTRA = {
    "ismrm2012": "the six-peak fat spectrum of the 2012 ISMRM water/fat challenge",
    "liver": "a six-peak spectrum of liver fat",
    "single": "a single fat peak",
}
# What a finding's code says was done, where that is decided scan by scan.
DONE = {
    "background_corrected": "eddy-current offsets were removed by a polynomial fit to static tissue",
    "maxwell_corrected": "the header's Maxwell terms were removed",
    "chemical_shift": "fat's chemical shift during the readout was corrected",
    "field_blur_corrected": "off-resonance blur was corrected",
    "bipolar_phase": "the phase error between odd and even echoes was corrected",
    "unflagged_bipolar_phase": "a phase error between odd and even echoes was found and corrected",
    "first_echo_phase": "the first echo's phase error was corrected",
    "echo_train_phases": "the phase errors of interleaved echo trains were corrected",
    "echo_phases": "a phase error of each echo was corrected",
    "gradient_delays_corrected": "gradient delays were corrected",
    "spoke_phases_corrected": "phase errors between spokes were corrected",
    "breathing_gated": "only spokes at the end of expiration were used",
    "two_map_sets": "two sets of coil maps were used",
}


def methods_paragraph(scans: Iterable[Iterable[Image]]) -> str:
    """Scans that were made alike share a paragraph. The numbered references follow."""
    groups: dict[str, list[tuple[set[str], bool]]] = {}
    for images in scans:
        codes = set[str]()
        roles = set[str]()
        is_doubted = False
        first = None
        for image in images:
            codes |= {finding.code for finding in image.findings}
            roles.add(image.role)
            is_doubted = is_doubted or bool(image.doubts)
            first = first or image
        if not (first and first.provenance):
            raise InputError("Some images hold no record of how they were made; make them again with this version.")
        groups.setdefault(" ".join(_sentences(first, roles, codes)), []).append((codes, is_doubted))
    if not groups:
        raise InputError("There are no images to describe; give the files that recon or batch wrote.")
    text = "\n\n".join(_paragraph(body, members) for body, members in groups.items())
    cited = sorted((key for key in REFERENCES if f"[{key}]" in text), key=lambda key: text.index(f"[{key}]"))
    for number, key in enumerate(cited, 1):
        text = text.replace(f"[{key}]", f"[{number}]")
    return "\n".join([text, "", *(f"[{number}] {REFERENCES[key]}" for number, key in enumerate(cited, 1))])


def _paragraph(body: str, members: list[tuple[set[str], bool]]) -> str:
    def share(count: int) -> str:
        return "" if len(members) == 1 else " in every scan" if count == len(members) else f" in {count} of the scans"

    counts = Counter(code for codes, _ in members for code in codes)
    done = [f"{text[0].upper()}{text[1:]}{share(counts[code])}." for code, text in DONE.items() if counts[code]]
    doubted = sum(is_doubted for _, is_doubted in members)
    checks = f"The software's own checks raised a warning{share(doubted)}." if doubted else ""
    lead = "The scan was" if len(members) == 1 else f"{len(members)} scans were"
    return " ".join(filter(None, [f"{lead} {body}", *done, checks]))


def _sentences(image: Image, roles: set[str], codes: set[str]) -> Iterator[str]:
    assert image.provenance
    record = image.provenance
    application = image.application
    settings = record.settings
    software = f"phasecycle {record.version} (research software, not a medical device)"
    if application in ("partial_fourier", "water_fat", "field_map", "flow"):
        cycling = "with" if settings.get("phase_cycling") == "on" else "without"
        yield f"reconstructed with {software} by phase-regularised reconstruction {cycling} phase cycling [ong2018]."
        if settings.get("solver") == "fast":
            yield "The thresholds of its priors followed each scan's noise."
    else:
        yield f"reconstructed with {software} and its plug-in {application}."
    if "echo_images" in codes:
        yield "The input was the scanner's complex echo images, taken as the k-space of one coil."
    elif "own_coil_maps" not in codes:
        yield "Coil sensitivities were estimated by ESPIRiT [uecker2014] after whitening and coil compression."
    if application == "water_fat":
        yield from _water_fat(settings, roles, codes)
    elif application == "field_map":
        yield "The field map was estimated from all echoes together."
    elif application == "flow":
        yield from _flow(settings, image, roles)
    if any(role.endswith("_noise") for role in roles):
        how = (
            "a repeated solve with added noise"
            if application == "water_fat"
            else "the noise and the remaining background"
        )
        yield f"The 95 % intervals of regions come from {how}, and leave out errors of the model and of the contours."
    if record.is_edited:
        yield "The k-space, the coil maps or the priors were the authors' own."
    chosen = ", ".join(f"{name}={text}" for name, text in record.chosen.items())
    yield f"The settings were the defaults{f', except for {chosen}' if chosen else ''}."


def _water_fat(settings: dict[str, str], roles: set[str], codes: set[str]) -> Iterator[str]:
    is_paper = settings.get("water_fat_model") == "paper"
    preset = SPECTRA.get("single" if is_paper else settings.get("fat_spectrum", ""), "a preset fat spectrum")
    spectrum = "the authors' own fat spectrum" if settings.get("fat_peaks_ppm") else preset
    unknowns = "Water, fat, the field and R2*" if "r2star" in roles else "Water, fat and the field"
    start = "a zero field" if is_paper else "a field map from a multi-scale search [berglund2017]"
    yield f"{unknowns} were estimated jointly from k-space with {spectrum}, starting from {start}."
    if "fat_fraction" not in roles:
        return
    t1 = "was" if settings.get("t1_water_ms") or settings.get("t1_fat_ms") or "t1_corrected" in codes else "was not"
    yield f"The fat fraction came from the dominant species, against noise bias [liu2007], and {t1} corrected for T1."
    if codes.intersection(QUALITATIVE_CODES):
        yield "With these echoes it is qualitative."


def _flow(settings: dict[str, str], image: Image, roles: set[str]) -> Iterator[str]:
    yield "Magnitude, background phase and velocity were estimated jointly from k-space."
    is_4d = (
        image.text("PhaseCycleAcquisition") == "3D" and {"velocity_read", "velocity_phase", "velocity_slice"} <= roles
    )
    if is_4d and settings.get("divergence_free") == "on":
        yield "Velocities were regularised with divergence-free wavelets [ong2015]."
    if settings.get("unwrap_velocity") == "on":
        yield "Any aliased velocities were unwrapped."
