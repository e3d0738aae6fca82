"""Runs the manual's examples, page by page, in an empty folder."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from docs.scripts import gallery, signatures
from mcq.models.base import REGISTERED
from mcq.schema.settings import Settings
from mcq.search.api import problem_from
from mcq.sweep.config import read_config, read_tables
from tests.support import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run.*-->\n)?^```(\w+)\n((?s:.*?))^```", re.MULTILINE)
WITH_EXAMPLES = [page for page in PAGES if re.search("```(python|toml)", page.read_text())]


def name(path):
    return str(path.relative_to(ROOT))


def is_valid(config):
    tables = read_tables(config)
    return (
        problem_from(tables, config.parent).points
        if "find" in tables
        else read_config(config).models()
    )


@pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=name)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A block that starts with a comment naming a file is saved under that name, and the page's
    `mcq` commands are run if it has such a block."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    blocks = [
        (language, code) for skip, language, code in BLOCK.findall(page.read_text()) if not skip
    ]
    files = [re.match(r"# (\w+\.(py|toml))\n", code) for _, code in blocks]
    names, known = {"__name__": "example"}, set(REGISTERED)
    for (language, code), file in zip(blocks, files, strict=True):
        if file:
            Path(file[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page, "exec"), names)
        elif language == "toml" and "model" in tomllib.loads(code):
            Path("example.toml").write_text(code)
            assert is_valid(Path("example.toml"))
        elif language == "sh" and any(files):
            for line in re.findall("^mcq (.*)", code, re.MULTILINE):
                done = command(*shlex.split(line, comments=True))
                assert done.status == 0, done.err
    plt.close("all")
    for kind in set(REGISTERED) - known:
        if not REGISTERED[kind].__module__.startswith("mcq."):
            del REGISTERED[kind]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_own_model_is_short():
    code = BLOCK.search((ROOT / "docs/guides/own-model.md").read_text())[3]
    assert len(code.splitlines()) < 50


def test_the_signatures_are_those_of_the_code():
    assert signatures.PAGE.read_text("utf-8") == signatures.page(), "run `make signatures`"


def test_the_gallery_is_whole_and_small():
    assert (ROOT / "docs/gallery.md").read_text("utf-8") == gallery.page(), "run `make gallery`"
    drawn = {entry.path for entries in gallery.SECTIONS.values() for entry in entries}
    assert set((ROOT / "docs").rglob("*.png")) == drawn
    assert max(path.stat().st_size for path in drawn) < 100_000


@pytest.mark.parametrize("page", sorted((ROOT / "docs/how-to").glob("*.md")), ids=name)
def test_a_how_to_shows_its_configs_as_they_are(page):
    for comment, _, code in BLOCK.findall(page.read_text("utf-8")):
        if copied := re.search(r"copied from (\S+)", comment):
            assert code == (ROOT / copied[1]).read_text("utf-8"), "run `make outputs`"


def test_every_setting_is_in_the_reference():
    text = (ROOT / "docs/reference/config.md").read_text()
    assert [key for key in Settings.model_fields if f"`{key}`" not in text] == []


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.toml")), ids=name)
def test_the_configs_are_valid(config):
    assert is_valid(config)
