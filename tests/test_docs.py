"""The manual's examples run, its commands and links exist, and it lists the public names."""

import importlib
import re
import tomllib

import figures_page
import pytest
from manual import ROOT, follow

from ampbench.bench.cli import COMMANDS, main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
# Their examples need a lab's files or a rack, and run in the tests of those parts.
ELSEWHERE = {"drivers.md", "sequences.md"}
MOST_WORDS, MOST_SENTENCES = 24, 2  # in a table's cell


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def wording(output):
    """Return the lines without their numbers, whose last digits differ between processors."""
    lines = (re.sub(r"[-+]?\d[\d.,]*|─+", "#", line).split() for line in output.splitlines())
    return [" ".join(words) for words in lines if words not in ([], ["..."])]


@pytest.mark.filterwarnings("error:The report could not be written")
@pytest.mark.parametrize("page", [p for p in PAGES if p.name not in ELSEWHERE], ids=name_of)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for shown, printed in follow(page).outputs:
        lines = iter(wording(printed))
        for line in wording(shown):
            assert line in lines, printed  # in order, since the search uses up the iterator


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_table_cell_is_a_paragraph(page):
    def is_paragraph(cell):
        prose = re.sub(r"`[^`]*`|\]\([^)]*\)", "", cell)  # a list of names is no prose
        words, sentences = re.findall(r"\S*\w\S*", prose), re.split(r"\. +(?=[A-Z`\[])", cell)
        return len(words) > MOST_WORDS or len(sentences) > MOST_SENTENCES

    rows = re.findall(r"^\|.*", page.read_text("utf-8"), re.M)
    assert [cell for row in rows for cell in row.split("|") if is_paragraph(cell)] == []


def test_the_readme_links_every_page_and_every_picture_is_shown():
    def linked(pages):
        return {
            (page.parent / name).resolve()
            for page in pages
            for name in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
        }

    assert set(PAGES[1:]) <= linked(PAGES[:1])
    assert set(ROOT.glob("docs/pictures/*")) <= linked(PAGES)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_command_option_and_link_exists(page, capsys):
    text = page.read_text("utf-8")
    for command, rest in re.findall(r"(?:^|`)ampbench ([a-z]+)\b([^`#\n]*)", text, re.M):
        if command in COMMANDS or "--" in rest:
            method = rest.split()[:1] if command == "design" else []
            assert main([command, *(m for m in method if m.islower()), "--help"]) == 0
            assert set(re.findall(r"--[\w-]+", rest)) <= set(capsys.readouterr().out.split())
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_lists_exactly_the_public_names():
    rows = re.findall(
        r"^\| `(ampbench[\w.]+)` \|([^|]*)", (ROOT / "docs/api.md").read_text("utf-8"), re.M
    )
    listed = {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}
    packages = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"][
        "packages"
    ]
    for name in {*packages, *listed}:
        module = importlib.import_module(name)
        assert set(getattr(module, "__all__", [])) == listed.get(name, set()), name
        assert all(hasattr(module, public) for public in listed.get(name, []))


def test_the_table_of_figures_is_that_of_their_declarations():
    assert figures_page.PAGE.read_text("utf-8") == figures_page.page()
