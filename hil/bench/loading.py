"""Reading bench files and `--set` overrides, with errors that name the place."""

import json
import re
import tomllib
import typing
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from hil.bench.schema import VERSION, BenchConfig
from hil.errors import InputError, suggest
from hil.files.access import StrPath
from hil.files.text import read_text

MAX_BYTES = 1_000_000
Overrides = Mapping[str, Any] | Iterable[str]
Model = TypeVar("Model", bound=BaseModel)
_TYPOGRAPHY = str.maketrans({"\u201c": '"', "\u201d": '"', "\u2212": "-", "\u00a0": " "})


def shipped(folder: str) -> dict[str, Path]:
    """The bench files in a folder of firmware_configs, by name."""
    return {path.stem: path for path in sorted(Path(str(files("firmware_configs") / folder)).glob("*.toml"))}


def _leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{prefix}{name}.")
        elif value != {}:
            yield f"{prefix}{name}".lower(), value


def _lines(text: str) -> dict[str, int]:
    """The line on which each dotted key is set."""
    section, found = "", {}
    for number, line in enumerate(text.lower().split("\n"), 1):
        if header := re.match(r"\s*\[\s*([\w.]+)\s*\]", line):
            section = f"{header[1]}."
            found[header[1]] = number
        elif assignment := re.match(r"\s*([\w.]+)\s*=", line):
            found[section + assignment[1]] = number
    return found


def _located(name: str, value: Any, folder: Path) -> Any:
    """A mixer's file, made independent of the current folder. Anything else is unchanged."""
    if name != "sim.mixer":
        return value
    if isinstance(value, list):
        return [_located(name, item, folder) for item in value]
    if isinstance(value, Path) or (isinstance(value, str) and re.search(r"[./\\]", value)):
        return str((folder / Path(value).expanduser()).absolute())
    return value


def _read(path: Path) -> dict[str, tuple[Any, str]]:
    """Each dotted key's value and origin."""
    text = read_text(path, MAX_BYTES)
    try:
        try:
            table = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            plain = re.sub(
                r"(?im)(?<==)\s*(true|false)\b", lambda m: m[0].lower(), text.translate(_TYPOGRAPHY)
            )
            table = tomllib.loads(plain)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = f" The line is {text.split(chr(10))[int(place[1]) - 1].strip()[:80]!r}." if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}.{line} Write key = value, with text in quotes, "
            "a decimal point in numbers and no unit after them."
        ) from None
    lines, found = _lines(text), {}
    for name, value in _leaves(table):
        origin = f"{path}, line {lines[name]}" if name in lines else str(path)
        if name in found:
            raise InputError(f"{origin}: {name} is set twice, in different letter case. Remove one.")
        found[name] = _located(name, value, path.parent), origin
    found.setdefault("name", (path.stem, str(path)))
    if "base" not in found:
        return found
    (base, origin), benches = found.pop("base"), shipped("benches")
    if str(base).lower() not in benches:
        raise InputError(
            f"{origin}: base is {base!r}, which is no shipped bench. {suggest(str(base), benches)}"
        )
    return _read(benches[str(base).lower()]) | found


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, so that strings need no quotes."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text.lower() if text.lower() in ('true', 'false') else text}")[
            "value"
        ]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    """KEY=VALUE strings, or a mapping of dotted keys, as a mapping."""
    if isinstance(overrides, Mapping):
        return dict(_leaves(overrides))
    found = {}
    for item in [overrides] if isinstance(overrides, str) else overrides:
        name, equals, text = item.partition("=")
        if not (equals and name.strip()):
            raise InputError(f"--set {item}: write KEY=VALUE, such as --set sim.noise=false.")
        found[name.strip().lower()] = parse_value(text)
    return found


def load_bench(bench: StrPath = "lab", overrides: Overrides = ()) -> BenchConfig:
    """A shipped bench by name, or a bench file, with overrides applied."""
    benches = shipped("benches")
    path = benches.get(str(bench).lower(), Path(bench))
    if not path.exists() and not path.suffix:
        raise InputError(f"No bench is named {bench}, and no file is. {suggest(str(bench), benches)}")
    return _assemble(_read(path), overrides, str(path))


def with_overrides(config: BenchConfig, overrides: Overrides) -> BenchConfig:
    entries = {name: (value, config.origin(name)) for name, value in _leaves(config.stored())}
    return _assemble(entries, overrides, config.origin())


def as_toml(table: Mapping[str, Any]) -> str:
    """Bench keys that hold numbers, text and lists of them, one dotted key a line."""
    return "".join(
        f"{name} = {json.dumps(value, ensure_ascii=False)}\n"
        for name, value in _leaves(table)
        if value is not None
    )


def _assemble(entries: dict[str, tuple[Any, str]], overrides: Overrides, path: str) -> BenchConfig:
    for name, value in parse_overrides(overrides).items():
        if name == "allow_transmit" and value is not False:
            raise InputError(
                f"--set allow_transmit={value}: only the bench file can allow that. Edit {path}."
            )
        entries[name] = _located(name, value, Path()), "--set"
    table: dict[str, Any] = {}
    for name, (value, origin) in entries.items():
        *sections, last = name.split(".")
        place = table
        for section in sections:
            place = place.setdefault(section, {})
            if not isinstance(place, dict):
                raise InputError(f"{origin}: {name} is not a key, as {section} is not a section. Remove it.")
        if isinstance(place.get(last), dict):
            raise InputError(f"{origin}: {name} is a section. Set one of its keys, as {name}.KEY.")
        place[last] = value
    return parse_bench(table, {"": path} | {name: origin for name, (_, origin) in entries.items()})


def parse_bench(table: dict[str, Any], origins: dict[str, str]) -> BenchConfig:
    """Validate a bench held as plain data. `origins` gives each key's place, and under "" the whole's."""
    if str(table.get("version", VERSION)) != str(VERSION):
        raise InputError(
            f"{origins.get('version', origins[''])}: version is {table['version']!r}; this release reads "
            f"version {VERSION}. Upgrade rf-hil, or correct the version."
        )
    config = validate(BenchConfig, table, origins)
    config._origins.update(origins)
    return config


def _keys(model: type[BaseModel], prefix: str) -> Iterator[str]:
    for name, field in model.model_fields.items():
        inner, numbered = field.annotation, typing.get_origin(field.annotation) is dict
        inner = typing.get_args(inner)[1] if numbered else inner
        if isinstance(inner, type) and issubclass(inner, BaseModel):
            yield from _keys(inner, f"{prefix}{name}.{'1.' * numbered}")
        else:
            yield prefix + name


def validate(model: type[Model], table: Any, origins: dict[str, str], prefix: str = "") -> Model:
    """A model from plain data, or one error that lists every bad key."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        problems: dict[str, str] = {}
        for problem in error.errors():
            path = prefix + ".".join(map(str, problem["loc"]))
            name = next(
                (key for key in origins if key and f"{path}.".startswith(f"{key}.")), path.rstrip(".")
            )
            inside = [key for key in origins if key.startswith(f"{name}.")]
            reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
            if problem["type"] == "extra_forbidden":
                name = inside[0] if inside else name
                text = f"{name} is not a bench key. {_nearest(name, list(_keys(model, prefix)))}"
            elif isinstance(problem["input"], dict):
                text = f"{f'in [{name}], ' if name else ''}{reason}."
            else:
                text = f"{name} is {str(problem['input'])[:60]!r}: {reason}."
            problems.setdefault(name, f"{origins.get(name, origins[''])}: {text}")
        raise InputError("\n".join(problems.values())) from None


def _nearest(name: str, keys: list[str]) -> str:
    section, _, last = name.rpartition(".")
    moved = [key for key in keys if key.endswith(f".{last}")]
    siblings = [key for key in keys if key.rpartition(".")[0] == section]
    near = suggest(last, [key.rpartition(".")[2] for key in siblings]) if siblings else suggest(name, keys)
    if moved and not near.startswith("Did"):
        return f"Did you mean {moved[0]}?"
    if siblings and section:
        return near.replace("Did you mean ", f"Did you mean {section}.")
    return near if near.startswith("Did") else "The keys are listed in docs/bench-files.md."
