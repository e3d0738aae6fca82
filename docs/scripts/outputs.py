"""Runs the manual's commands again, and pastes in what they print.

A `text` block below the line <!-- output --> holds the output of the `sh` block before it. A block
that starts with a comment naming a file is saved under that name first, and one below
<!-- not run: copied from PATH --> is read from that path again.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
_MARK = "<!-- output -->\n"
_BLOCK = re.compile(rf"({_MARK}|<!-- not run.*-->\n)?^```(\w+)\n((?s:.*?))^```", re.MULTILINE)


def _printed(commands: str, folder: Path) -> str:
    """The standard output of the `mcq` commands in a block, on a terminal of 80 columns."""
    lines = re.findall("^mcq (.*)", commands, re.MULTILINE)
    return "".join(
        subprocess.check_output(
            [sys.executable, "-m", "mcq", *shlex.split(line, comments=True)],
            cwd=folder,
            env=os.environ | {"COLUMNS": "80"},
            encoding="utf-8",
        )
        for line in lines
    )


def refresh(page: Path, folder: Path) -> None:
    printed = ""

    def visit(block: re.Match[str]) -> str:
        nonlocal printed
        comment, language, code = block.groups()
        if comment == _MARK:
            return f"{_MARK}```text\n{printed}```"
        if copied := re.search(r"copied from (\S+)", comment or ""):
            return f"{comment}```{language}\n{(ROOT / copied[1]).read_text(encoding='utf-8')}```"
        if file := re.match(r"# (\w+\.(py|toml))\n", code):
            (folder / file[1]).write_text(code, encoding="utf-8")
        elif language == "sh" and not comment:
            printed = _printed(code, folder)
        return block[0]

    shutil.copytree(ROOT / "configs", folder / "configs")
    page.write_text(_BLOCK.sub(visit, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted((ROOT / "docs").rglob("*.md")):
        if _MARK in path.read_text(encoding="utf-8"):
            with tempfile.TemporaryDirectory() as temporary:
                refresh(path, Path(temporary))
