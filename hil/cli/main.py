"""The `hil` command. Each command imports what it needs when it runs, so that help is instant."""

import logging
import os
import signal
import sys
import time
from typing import Annotated, Any

import typer

from hil import __version__
from hil.cli import benches, calibrate, hosts, products, runs, studies
from hil.cli.output import print_json
from hil.errors import HilError, InfeasibleError, InputError

INTERRUPTED = 130
_CLEAN_UP_S = 10.0

app = typer.Typer(
    help="A hardware-in-the-loop SDR testbed for analog RF computing. Start with: hil run",
    epilog="Exit codes: 0 done, 2 bad input, 3 target cannot be met, 4 device or link fault, 130 "
    "interrupted.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (
    *(runs.run, products.mvm, products.design, benches.doctor, benches.init, benches.emulate),
    *(
        runs.bs,
        hosts.client,
        hosts.keys,
        studies.train,
        runs.sweep,
        studies.reproduce,
        studies.report,
        studies.replay,
    ),
):
    app.command()(command)
app.add_typer(calibrate.app, name="calibrate")


def _version(asked: bool) -> None:
    if asked:
        print(f"rf-hil {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Also log repeated bursts and new soundings.")
    ] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the release.")
    ] = False,
) -> None:
    log = logging.getLogger("hil")
    log.handlers, log.propagate = [logging.StreamHandler(_Stderr())], False
    log.setLevel(logging.INFO if verbose else logging.WARNING)


class _Stderr:
    """Follows sys.stderr, which a progress bar replaces while it is drawn."""

    def write(self, text: str) -> None:
        sys.stderr.write(text)


def _unwind_on_signals() -> None:
    """Every signal leaves through the `with` blocks that turn transmitters off, and a second cannot
    cut that short."""
    last = -_CLEAN_UP_S

    def leave(number: int, frame: Any) -> None:
        nonlocal last
        if time.monotonic() - last >= _CLEAN_UP_S:
            last = time.monotonic()
            raise SystemExit(INTERRUPTED)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, leave)


def invoke(arguments: list[str]) -> int:
    """Run a command, and return its exit code."""
    try:
        try:
            app(arguments, prog_name="hil")
        except MemoryError:
            raise InputError("This host ran out of memory. Use a smaller layer, batch or bench.") from None
        except OSError as error:
            raise InputError(
                f"{error.filename or 'A file'}: {error.strerror or error}. "
                "Check the path, its permissions and the free space."
            ) from None
    except HilError as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        if "--json" in arguments:
            reach = (
                {"best_root_nmse": error.best_root_nmse, "proved": error.proved}
                if isinstance(error, InfeasibleError)
                else {}
            )
            print_json({"error": str(error), "exit_code": error.exit_code} | reach)
        return error.exit_code
    except SystemExit as leaving:
        if leaving.code == INTERRUPTED:
            print("Interrupted.", *getattr(leaving, "__notes__", ()), file=sys.stderr)
        return int(leaving.code or 0)
    return 0


def main() -> None:
    os.environ.setdefault(
        "OMP_WAIT_POLICY", "PASSIVE"
    )  # torch's idle threads would spin against the clients'
    _unwind_on_signals()
    sys.exit(invoke(sys.argv[1:]))
