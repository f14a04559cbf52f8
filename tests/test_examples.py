"""Runs every example in its quick mode, and the code in the README and the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*arguments, cwd):
    env = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


# `test_sharding.py` runs its own example.
EXAMPLES = [f for f in sorted(ROOT.glob("examples/*.py")) if f.stem != "sharding"]


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.stem)
def test_example(file, tmp_path):
    printed = run(file, "--quick", cwd=tmp_path)
    assert printed.strip()
    assert list(tmp_path.glob("output/*.png"))


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)
    )


PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(p)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_blocks(page, tmp_path):
    assert "nan" not in run("-c", code_of(page), cwd=tmp_path).lower().split()
