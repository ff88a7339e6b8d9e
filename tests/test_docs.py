"""Runs the code in the README and the docs. Blocks marked `text` are not run."""

import re
import shlex
from pathlib import Path

import pytest

import bsde_pipeline as bp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(python|toml|sh)\n(.*?)^```", page.read_text())


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page != PAGES[0])) for page in PAGES if blocks(page)],
)
def test_code_runs(page, bsde):
    """A TOML block is saved as problem.toml, for the blocks after it. Of the shell's commands, only ours are run."""
    namespace = {}
    for language, code in blocks(page):
        if language == "toml":
            Path("problem.toml").write_text(code)
            assert bsde("check", "problem.toml")[0] == 0
        elif language == "python":
            exec(code, namespace)
        else:
            for command in (shlex.split(line, comments=True) for line in code.splitlines() if line.startswith("bsde ")):
                status, _, err = bsde(*command[1:], *(["--workers", 0] if command[1] in ("solve", "estimate") else []))
                assert status == 0, err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_setting_is_documented():
    text, keys = (ROOT / "docs/settings.md").read_text(), []
    for name, value in bp.Settings().model_dump().items():
        keys += [f"{name}.{key}" for key in value] if isinstance(value, dict) else [name]
    assert [key for key in keys if f"`{key}`" not in text] == []
