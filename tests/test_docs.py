"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import ehijax as ehi
from ehijax.cli.arguments import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(
            re.findall(f"```{language}\n(.*?)```", page.read_text(), re.S)
        )
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run_and_give_numbers(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(code, names)
    assert "ehi" in names
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


@pytest.mark.parametrize("code", [b for b in blocks("toml") if b.values[0].startswith("format")])
def test_detector_examples_load(code, tmp_path):
    (path := tmp_path / "example.toml").write_text(code)
    assert f'name = "{ehi.load_detector(path).name}"' in code


def test_command_examples_parse():
    text = "\n".join(block.values[0] for block in blocks("sh"))
    commands = re.findall(r"(?:^|/bin/)ehijax ([^>\n#]+)", text, re.M)
    assert len(commands) > 15
    for command in commands:
        assert parse(shlex.split(command)).verb == command.split()[0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_names_every_export():
    text = (ROOT / "docs/library.md").read_text()
    assert [name for name in ehi.__all__ if not re.search(rf"\b{name}\b", text)] == []
