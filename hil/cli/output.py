"""Tables, JSON and progress. Users' names are printed as text, never as markup."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from hil.progress import Progress


def print_json(value: Any) -> None:
    from hil.files.documents import to_json

    print(to_json(value).decode(), flush=True)


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from hil.experiments.wording import shown

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, name in enumerate(rows[0]):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(shown(value)) for value in row.values()))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def say(*lines: str) -> None:
    for line in lines:
        print(line, flush=True)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Bars on a terminal; in a log, a line at each quarter of a task."""
    if not sys.stderr.isatty():
        quarters: dict[str, int] = {}

        def log(task: str, done: int, total: int) -> None:
            if quarters.get(task) != (quarter := 4 * done // total) and (done < total or total > 1):
                print(f"{task}: {done} of {total}" if total > 1 else task, file=sys.stderr, flush=True)
            quarters[task] = quarter

        yield log
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
    )
    with progress.Progress(*columns, progress.TimeElapsedColumn(), console=Console(stderr=True)) as bars:
        tasks: dict[str, progress.TaskID] = {}

        def draw(task: str, done: int, total: int) -> None:
            if task not in tasks:
                tasks[task] = bars.add_task(task)
            bars.update(tasks[task], completed=done, total=total)

        yield draw
