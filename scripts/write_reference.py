"""Rewrite the tables of commands and bench keys in docs/ from the code. With --check, only compare."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from typer.main import get_command

from hil.bench.schema import BenchConfig, Device
from hil.cli.main import app
from sim_backend.settings import SimSettings

DOCS = Path(__file__).parents[1] / "docs"
MARK = "<!-- scripts/write_reference.py writes the rest of this page. -->\n"
COMMON = ("--bench", "--set", "--seed", "--calibration", "--json")


def table(title: str, text: str, header: str, rows: list[tuple[str, ...]]) -> str:
    cells = [header.split(), ["---"] * len(header.split()), *rows]
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in cells]
    return f"\n### {title}\n" + f"\n{text}\n" * bool(text) + "".join(["\n", *lines] if rows else [])


def commands(group: Any, name: str = "hil") -> Iterator[tuple[str, Any]]:
    for word, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} {word}")
        else:
            yield f"{name} {word}", command


def option_row(option: Any) -> tuple[str, str, str]:
    text, _, stated = option.help.partition("  [default: ")
    given = "" if option.default is None or option.default is False else str(option.default)
    default = "required" if option.required else stated.rstrip("]") or given
    if option.param_type_name == "argument":
        return f"`{option.metavar or option.name.upper()}`", default, text
    if option.is_flag:
        return f"`{' / '.join(option.opts + option.secondary_opts)}`", "on" * bool(default), text
    return f"`{option.opts[0]} {option.metavar}`", default, text


def command_tables() -> Iterator[str]:
    found = dict(commands(get_command(app)))
    of_run = {option.opts[0]: option_row(option) for option in found["hil run"].params}
    yield table("Common options", "", "Option Default Meaning", [of_run[name] for name in COMMON])
    for name, command in found.items():
        rows = {option.opts[0]: option_row(option) for option in command.params}
        known = of_run if name in ("hil bs", "hil sweep") else {key: of_run[key] for key in COMMON}
        same = [key for key, row in rows.items() if known.get(key) == row]
        text = f"{command.help} Shared options: {', '.join(f'`{key}`' for key in same)}."
        yield table(f"`{name}`", text, "Option Default Meaning", [rows[k] for k in rows if k not in same])


def key_tables() -> Iterator[str]:
    sections: dict[str, type[BaseModel]] = {"Top level": BenchConfig, "Any radio": Device}
    for name, field in BenchConfig.model_fields.items():
        if isinstance(field.default, BaseModel):
            sections[f"`[{name}]`"] = type(field.default)
    for title, model in (sections | {"`[sim]`": SimSettings}).items():
        shared = Device.model_fields if model is not Device and issubclass(model, Device) else {}
        rows: list[tuple[str, ...]] = [
            (
                f"`{name}`",
                "" if field.default is None else f"`{json.dumps(field.default)}`",
                field.description,
            )
            for name, field in model.model_fields.items()
            if field.description and name not in shared
        ]
        text = "For `[base_station]`, `[clients]` and `[client.N]`." * (model is Device)
        yield table(title, text, "Key Default Meaning", rows)


def main(check: bool) -> None:
    for page, tables in (("commands.md", command_tables()), ("bench-files.md", key_tables())):
        old = (DOCS / page).read_text()
        new = old.partition(MARK)[0] + MARK + "".join(tables)
        if new != old:
            if check:
                sys.exit(f"docs/{page} is out of date. Run: .venv/bin/python scripts/write_reference.py")
            (DOCS / page).write_text(new)


if __name__ == "__main__":
    main("--check" in sys.argv)
