"""`hil client` and `hil keys`."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hil.cli import options as o
from hil.cli.output import print_json, say


def client(
    number: Annotated[
        int, Option("--id", min=1, max=128, metavar="N", help="Which client of the bench this is, from 1.")
    ],
    connect: Annotated[str, Option(metavar="HOST:PORT", help="The base station.")] = o.ADDRESS,
    keys: o.Keys = None,
    wait: o.Wait = 600,
    epsilon: Annotated[float | None, Option(metavar="E", help="This client's own root NMSE target.")] = None,
    data: o.Data = None,
    own: Annotated[
        str | None,
        Option(metavar="DIR|FILE", help="Classify these images, which stay here, and none of the run's."),
    ] = None,
    images: Annotated[int | None, Option(min=1, metavar="N", help="With --own: only the first N.")] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="With --own: keep the classes here, and go on from them.")
    ] = None,
    captures: Annotated[Path | None, Option(metavar="DIR", help="Keep the IF here as SigMF.")] = None,
    bench: o.BenchName = "lab",
    overrides: o.Overrides = None,
    json: o.Json = False,
) -> None:
    """Be one client of the run that hil bs leads."""
    from hil.bench.loading import load_bench
    from hil.bench.seam import Target
    from hil.errors import InputError
    from hil.experiments.joining import OwnImages, join
    from hil.experiments.wording import percent
    from hil.link.keys import Access
    from hil.nn.datasets import load_all

    Target.parse(1, epsilon, None, None)
    if own is None and (images or out):
        raise InputError(
            "--images and --out go with --own. The run's images and results are the base station's."
        )
    config, access = load_bench(bench, overrides or ()), Access.load(keys, number - 1)
    with ExitStack() as stack:
        mine = (
            None if own is None else stack.enter_context(closing(OwnImages(load_all(own)[0][:images], out)))
        )
        if mine is None or len(mine.remaining):
            join(
                config,
                number - 1,
                connect,
                access,
                wait_s=wait,
                epsilon=epsilon,
                data=data,
                own=mine,
                captures=captures,
            )
        summary: dict[str, Any] = {"client": number} | (mine.summary() if mine else {})
    if json:
        return print_json(summary)
    say(f"Client {number} is done.")
    if mine:
        say(
            f"Its {summary['images']} images, with accuracy {percent(summary['accuracy'])}: "
            f"{' '.join(map(str, summary['predictions']))}"
        )


def keys(
    folder: Annotated[
        Path, Argument(metavar="[DIR]", help="Where to put them. Keys already there are kept.")
    ] = Path("keys"),
    clients: Annotated[int, Option(min=1, max=128, metavar="N", help="Clients to make keys for.")] = 3,
    json: o.Json = False,
) -> None:
    """Make the keys for a bench on several hosts."""
    from hil.link.keys import make_keys

    made = make_keys(folder, clients)
    if json:
        return print_json({"folder": folder, "made": made})
    say(
        f"Made {len(made)} files in {folder}, readable only by you.",
        "The base station needs station.key_secret and the client-N.key of each client that it allows.",
        "Client N needs client-N.key_secret and station.key. Give each node its folder with --keys.",
    )
