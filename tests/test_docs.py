"""Each page's examples, run in order in a scratch folder. A block that starts with `# name.ext` is a file."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, free_address

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def examples(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", PAGES[page].read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_examples(page, cli, spawn, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    address, background = free_address(), []
    for language, text in examples(page):
        if name := re.match(r"# (\w+\.\w+)\n", text):
            Path(name[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page, "exec"), {})
        else:
            for line in text.replace("127.0.0.1:5570", address).splitlines():
                program, *words = shlex.split(line, comments=True)
                if program != "hil":
                    spawn.command(sys.executable, "-m", program, *words).ends()
                elif words[-1] == "&":
                    background.append(spawn(*words[:-1]))
                else:
                    outcome = cli(*words)
                    assert outcome.code == int(line.partition("# exits")[2] or 0), (line, outcome.err)
    for process in background:
        process.ends()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor:
            titles = re.findall("^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_reference_matches_the_code(spawn):
    spawn.command(sys.executable, ROOT / "scripts" / "write_reference.py", "--check").ends()


def test_every_command_has_help(cli):
    names = re.findall("^### `hil (.*)`", PAGES["commands.md"].read_text(), re.MULTILINE)
    assert len(names) == 17
    for name in names:
        assert f"Usage: hil {name} " in cli(*name.split(), "--help").out
