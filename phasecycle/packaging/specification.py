"""The Open Recon specification: what the scanner is to send, and the fields of its protocol card."""

from dataclasses import Field
from typing import Any

from gadgets import BUILT_IN
from gadgets.applications import installed
from gadgets.online.open_recon import PARAMETER_CARD, TEXT_FIELD, TEXT_FIELD_LABEL
from gadgets.settings import TABLE
from gadgets.version import VERSION
from recon.spelling import default_numbers

VENDOR = APPLICATION_ID = "phasecycle"
PACKAGE_NAME = f"OpenRecon_{VENDOR}_{APPLICATION_ID}_V{VERSION}"
LABEL = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
PORT = 9002
SUMMARY = "Partial Fourier, water/fat, field maps and flow, solved from k-space."
RESEARCH_ONLY = "Research software, not a medical device. Not for diagnosis."
# Where a setting's own help does not suit its field.
TOOLTIPS = {
    "application": "Auto follows the data. Partial fourier gives a magnitude and a phase of each echo or set.",
    "venc_cm_s": f"One VENC for all directions. For three, type venc_cm_s=read,phase,slice under {TEXT_FIELD_LABEL}.",
    "series": "Empty sends all. Or name some, with commas: "
    + ", ".join(dict.fromkeys(role.title for name in BUILT_IN for role in installed()[name].roles.values()))
    + ".",
}
REGULATORY_KEYS = (
    *("device_trade_name", "production_identifier", "manufacturer_address", "made_in", "manufacture_date"),
    *("material_number", "gtin", "udi", "safety_advices", "special_operating_instructions"),
    "additional_relevant_information",
)


def specification(memory_mb: int, can_use_gpu: bool) -> dict[str, Any]:
    regulatory = {"device_trade_name": APPLICATION_ID, "production_identifier": VERSION}
    text_field = {
        "type": "string",
        "id": TEXT_FIELD,
        "label": {"en": TEXT_FIELD_LABEL},
        "information": {"en": "Any setting of the manual as name=value, with spaces between. These win over the card."},
        "default": "",
    }
    return {
        "general": {
            "id": APPLICATION_ID,
            "vendor": VENDOR,
            "version": VERSION,
            "name": {"en": APPLICATION_ID},
            "information": {"en": f"{SUMMARY} {RESEARCH_ONLY}"},
            "regulatory_information": dict.fromkeys(REGULATORY_KEYS, "")
            | regulatory
            | {"safety_advices": RESEARCH_ONLY},
        },
        "reconstruction": {
            "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
            "port": PORT,
            "emitter": "raw",
            "injector": "image",
            "can_use_gpu": can_use_gpu,
            "min_count_required_gpus": 0,
            "min_required_gpu_memory": 0,
            "min_required_memory": memory_mb,
            "min_count_required_cpu_cores": 2,
            "content_qualification_type": "RESEARCH",
        },
        "parameters": [*(_parameter(name, label) for name, label in PARAMETER_CARD.items()), text_field],
    }


def _parameter(name: str, label: str) -> dict[str, Any]:
    """Ids cannot hold underscores."""
    entry = TABLE[name]
    first, *others = name.split("_")
    information = TOOLTIPS.get(name) or entry.metadata["help"].replace("`", "")
    identifier = first + "".join(word.capitalize() for word in others)
    return {"id": identifier, "label": {"en": label}, "information": {"en": information}} | _field(name, entry)


def _field(name: str, entry: Field[Any]) -> dict[str, Any]:
    if choices := ("auto", *BUILT_IN) if name == "application" else entry.metadata["choices"]:
        choices = ("default", *choices) if entry.default is None else choices  # an empty default cannot be selected
        values = [{"id": choice, "name": {"en": choice.replace("_", " ")}} for choice in choices]
        return {"type": "choice", "values": values, "default": entry.default or "default"}
    if entry.type is bool:
        return {"type": "boolean", "default": entry.default}
    if entry.metadata["span"]:
        default: Any = default_numbers(entry)[0] if entry.default is None else entry.default
        low, high = entry.metadata["span"]
        return {
            "type": "double",
            "minimum": float(min(low, default)),
            "maximum": float(high),
            "default": float(default),
        }
    return {"type": "string", "default": ""}
