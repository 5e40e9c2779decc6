"""`hil doctor`, `hil init` and `hil emulate`."""

import shlex
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hil.cli import options as o
from hil.cli.output import print_json, progress_bars, say
from hil.errors import InputError, suggest

_TEMPLATES = "two-plutos, fmcomms5, x310, a shipped bench, or pluto-setup for a Pluto's own files."


def doctor(
    bench: o.BenchName = "lab", overrides: o.Overrides = None, seed: o.Seed = 0, json: o.Json = False
) -> None:
    """Check a bench, and list every problem with its remedy."""
    from hil.experiments.doctor import examine

    config, _ = o.bench_and_calibration(bench, overrides, None)
    with progress_bars() as progress:
        findings = examine(config, seed, progress)
    problems = [finding for finding in findings if finding.exit_code]
    if json:
        print_json({"ok": not problems, "problems": problems, "checks": findings})
    else:
        for finding in findings:
            verdict = "PROBLEM" if finding.exit_code else "ok" if finding.exit_code == 0 else "not run"
            say(f"{verdict:8} {finding.subject}, {finding.check}: {finding.detail}")
        say(f"{len(problems) or 'No'} problem{'s' * (len(problems) != 1)} found.")
    raise typer.Exit(max((finding.exit_code or 0 for finding in findings), default=0))


def _write_new(path: Path, content: bytes) -> None:
    from hil.files.access import atomic_write

    if path.exists():
        raise InputError(f"{path} exists, and is never overwritten. Choose another --out.")
    with atomic_write(path) as file:
        file.write(content)


def init(
    template: Annotated[str, Argument(help=_TEMPLATES)] = "two-plutos",
    out: Annotated[
        Path | None, Option(metavar="FILE", help="By default, bench.toml or the folder pluto-setup.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Write a commented bench file to start from."""
    from hil.bench.loading import shipped

    choices = shipped("templates") | shipped("benches")
    if (template := template.lower().removesuffix(".toml")) == "pluto-setup":
        sources = sorted((choices["two-plutos"].parents[1] / "pluto").iterdir())
        copies = {(out or Path(template)) / source.name: source for source in sources}
    elif template in choices:
        copies = {
            (out / "bench.toml" if out and out.is_dir() else out or Path("bench.toml")): choices[template]
        }
    else:
        raise InputError(f"There is no template {template!r}. {suggest(template, [*choices, 'pluto-setup'])}")
    for path, source in copies.items():
        _write_new(path, source.read_bytes())
    if json:
        return print_json({"template": template, "files": list(copies)})
    say(*(f"Wrote {path}." for path in copies))
    if template in shipped("templates"):
        say(
            f"It is the template {template}; hil init --help lists the others.",
            f"Fill in the addresses, then run: hil doctor --bench {shlex.quote(str(path))}",
        )


def emulate(
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="The bench file to write. By default, in a new folder under runs/."),
    ] = None,
    port: Annotated[
        int, Option(min=0, max=65000, metavar="N", help="The first TCP port; 0 takes free ones.")
    ] = 0,
    bench: o.BenchName = "emulated-iio",
    overrides: o.Overrides = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Serve emulated radios on loopback. The bench file that it writes uses them as hardware."""
    from hil.bench.loading import as_toml, load_bench, with_overrides
    from hil.experiments.opening import backend_for
    from hil.files.journal import new_folder

    config = load_bench(bench, overrides or ())
    with closing(backend_for(config, seed)) as backend:
        addresses, environment = backend.serve(port)
        table = with_overrides(config, addresses).stored() | {
            "backend": "hardware",
            "allow_transmit": True,
            "sim": {},
        }
        path = out or new_folder(None, "emulated") / "bench.toml"
        _write_new(path, f"# The radios that hil emulate serves, while it runs.\n{as_toml(table)}".encode())
        try:
            if json:
                print_json({"bench": path, "addresses": addresses, "environment": environment})
            else:
                command = shlex.join(
                    [
                        *(f"{key}={value}" for key, value in environment.items()),
                        "hil",
                        "doctor",
                        "--bench",
                        str(path),
                    ]
                )
                say(
                    *(f"{key} = {value}" for key, value in addresses.items()),
                    f"In another terminal, try: {command}",
                    "Ctrl-C stops.",
                )
            while True:
                time.sleep(3600)
        finally:
            path.unlink(missing_ok=True)  # its ports could be anyone's tomorrow
