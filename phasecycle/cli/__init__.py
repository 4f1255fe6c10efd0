"""The `phasecycle` command. Commands import what they need when they run, so that --help is instant."""

import atexit
import gc
import os
import sys
import threading

import click

from gadgets.version import VERSION
from phasecycle.cli import common, offline, online, study, tools
from phasecycle.cli.log import end_log, start_log
from recon.findings import log

COMMANDS = [
    it for module in (offline, online, study, tools) for it in vars(module).values() if type(it) is click.Command
]


@click.group(commands=COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="phasecycle")
def cli() -> None:
    """Phase-regularised MRI reconstruction. Research software, not a medical device."""


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the solver brings its own threads
    # Full collections over Numba's many objects would take a quarter of a short run.
    gc.set_threshold(5000, 10, 100)
    atexit.register(gc.freeze)
    start_log()
    common.on_ending_signals(lambda number, _: sys.exit(128 + number))  # unwinds, so no scratch file stays
    try:
        cli(standalone_mode=False)
        status = 0
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except SystemExit as error:
        status = error.code if isinstance(error.code, int) else 1
    except Exception as error:
        status = _report(error)
    end_log()
    if status and threading.active_count() > 1:
        sys.stdout.flush()
        os._exit(status)  # a solve that is no longer wanted could keep the process for minutes
    sys.exit(status)


def _report(error: BaseException) -> int:
    """Returns the exit status. Click takes any EOFError for an abort, but no command here reads the keyboard."""
    if isinstance(error, click.Abort):
        if not isinstance(error.__cause__, EOFError):
            return 130
        error = error.__cause__
    from gadgets.pipeline.failures import as_input_error

    log.error("%s", told := as_input_error(error))
    return told.exit_status
