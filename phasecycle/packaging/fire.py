"""FIRE's form of the server: a root file system, and the files that tell the scanner how to start and feed it."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path, PurePosixPath

from gadgets.mrd.atomic import atomic_path
from gadgets.online.open_recon import CONFIG_NAME
from gadgets.version import VERSION
from phasecycle.packaging.layers import Files, unpack
from phasecycle.packaging.notices import notices
from phasecycle.packaging.saved_image import SavedImage
from phasecycle.packaging.specification import PORT
from recon.errors import InputError, RunError

NAME = f"fire_phasecycle_V{VERSION}"
SCRIPT = "start-phasecycle.sh"
NOTICES = "NOTICES.txt"
LOG = "/tmp/share/log/phasecycle.log"
SPARE_MB = 256  # for the journal, noise scans and the log
UNCHECKED = "No scanner has read this file. Compare it with the one that came with your version of FIRE."
WORKFLOW = f"""<?xml version="1.0" encoding="utf-8"?>
<!-- {UNCHECKED} -->
<OpenReconConfiguration>
  <Marshal>
    <Name>Raw</Name>
    <IniFile>%CustomerIceProgs%\\fire\\{NAME}.ini</IniFile>
    <Config>{CONFIG_NAME}</Config>
    <SendDependentData>true</SendDependentData>
    <SendWaveformData>false</SendWaveformData>
    <Use16Bit>false</Use16Bit>
    <ConnectionTimeOut>3</ConnectionTimeOut>
    <ConnectionRetryLimit>10</ConnectionRetryLimit>
  </Marshal>
</OpenReconConfiguration>
"""
ICE_PROGRAM = f"""<XProtocol>
{{
  <Name> "{NAME}"
  <Comment> "{UNCHECKED}"
  <ParamMap."">
  {{
    <ParamString."Workflow"> {{ "%CustomerIceProgs%\\fire\\{NAME}.xml" }}
  }}
}}
"""


def _ini(host: str) -> str:
    return f"""; {UNCHECKED}
[chroot]
start_chroot=true
chroot_image_name={NAME}.img
chroot_image_path=/opt/medcom/MriCustomer/ice/fire/chroot
; The server listens only at this command's last word, so keep that equal to the hostname below.
chroot_command=/{SCRIPT} {LOG} {host}
chroot_search_string=phasecycle
chroot_stop_after_finish=true
chroot_allowable_residual_memory_usage=8192

[OpenRecon]
hostname={host}
port={PORT}
"""


def _start_script(image: SavedImage, host: str) -> str:
    """A chroot has none of the image's environment, and shares the host's network."""
    exports = "".join(f"export {shlex.quote(entry)}\n" for entry in image.config["config"].get("Env") or [])
    return f"""#!/bin/sh
# {SCRIPT} [LOG [ADDRESS]]
{exports}export PHASECYCLE_HOST="${{2:-{host}}}"
cd {shlex.quote(image.config["config"].get("WorkingDir") or "/")}
log=${{1:-{LOG}}}
# A log that cannot be written must not cost the scan.
if mkdir -p "$(dirname "$log")" && true >>"$log"; then exec >>"$log" 2>&1; fi
exec {shlex.join(image.command)}
"""


def write_fire(image: SavedImage, files: Files, root: Path, folder: Path, host: str) -> list[Path]:
    """`root` is scratch space. Returns the files that it wrote."""
    if not (mke2fs := shutil.which("mke2fs", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")):
        raise InputError("FIRE's root is made by mke2fs, which is missing; install e2fsprogs.")
    for name in ("tmp/share", "dev", "proc", "sys"):  # where FIRE mounts the host's; no link may take their place
        (root / name).mkdir(parents=True)
    sections = ("\n\n".join([heading.upper(), *paragraphs]) for heading, paragraphs in notices(files).items())
    own = {SCRIPT: _start_script(image, host), NOTICES: "\n\n\n".join(sections) + "\n"}
    for name, text in own.items():
        (root / name).write_text(text, "utf-8")
    (root / SCRIPT).chmod(0o755)
    unpack({path: entry for path, entry in files.items() if path not in set(map(PurePosixPath, own))}, root)
    megabytes = sum(path.lstat().st_size + 4096 for path in root.rglob("*")) * 1.1 // 2**20 + SPARE_MB
    with atomic_path(disk := folder / f"{NAME}.img") as scratch:
        options = ["-q", "-F", "-t", "ext3", "-b", "4096", "-N", str(2 * len(files) + 4096), "-d", str(root.absolute())]
        command = [mke2fs, *options, str(scratch.absolute()), f"{megabytes:.0f}M"]  # a relative path may begin with -
        if (run := subprocess.run(command, capture_output=True, text=True)).returncode:
            raise RunError(f"mke2fs failed ({' '.join(run.stderr.split())[:200]}); check the folder's free space.")
    texts = {f"{NAME}.ini": _ini(host), f"{NAME}.xml": WORKFLOW, f"{NAME}.ipr": ICE_PROGRAM} | own
    for name, text in texts.items():
        with atomic_path(folder / name) as scratch:
            scratch.write_text(text, "utf-8")
    return [disk, *(folder / name for name in texts)]
