"""Runs every example in its quick mode, and the code in the README and the manual."""

import json
import re
from pathlib import Path

import pytest
from support import run_python

ROOT = Path(__file__).parents[2]
FENCED = re.DOTALL | re.MULTILINE


def run(*arguments, cwd):
    return run_python(*arguments, cwd=cwd, MPLBACKEND="agg")


def code_of(page):
    """Its Python blocks, each on its own lines, so that a traceback points there."""
    parts = re.split(r"(?<=^```python\n)(.*?)(?=^```)", page.read_text(), flags=FENCED)
    return "".join(x if n % 2 else "\n" * x.count("\n") for n, x in enumerate(parts))


RUN_PAGES = """
import json, pathlib

for page, code in json.loads(pathlib.Path("pages.json").read_text()).items():
    print(page)
    exec(compile(code, page, "exec"), {"__name__": "__main__"})
"""


def run_pages(pages, cwd):
    (cwd / "pages.json").write_text(json.dumps({str(p): code_of(p) for p in pages}))
    printed = run("-c", RUN_PAGES, cwd=cwd)
    assert not re.search(r"\bnan\b", printed, re.I), printed
    return printed


def test_the_readmes_code(tmp_path):
    stages = run_pages([ROOT / "README.md"], tmp_path).split()[-1]
    assert f"# {stages} drift evaluations a step" in (ROOT / "README.md").read_text()


@pytest.mark.extended
def test_the_manuals_code(tmp_path):
    # The pages share a process, and no names. The one that sets JAX's cache goes first,
    # since that must precede any compilation. No other may configure JAX.
    first = ROOT / "docs" / "first-day.md"
    others = sorted(set(ROOT.glob("docs/*.md")) - {first})
    assert not any("jax.config" in code_of(page) for page in others)
    printed = run_pages([first, *others], tmp_path)
    numbers = lambda label: [
        list(map(float, line.split())) for line in re.findall(f"{label}: (.+)", printed)
    ]
    # The fit is to exact means, and the floor holds a particle that falls.
    assert numbers("Rates") == [pytest.approx([1000, 3], rel=0.05)]
    assert numbers("Lowest") == [[0]]
    assert list(tmp_path.glob("jax_cache/jit_solve-*")), "The ensemble was not cached."


EXAMPLES = [file.stem for file in sorted(ROOT.glob("examples/*.py"))]
# The first example is short as it is.
RUNS = [(name, ["--quick"] * (name != "stochastic_heat")) for name in EXAMPLES]


@pytest.mark.extended
@pytest.mark.parametrize(
    "name, options", [*RUNS, ("stochastic_heat", ["--core"])], ids=str
)
def test_example(name, options, tmp_path):
    printed = run(ROOT / "examples" / f"{name}.py", *options, cwd=tmp_path)
    assert printed.strip() and not re.search(r"\bnan\b", printed, re.I), printed
    assert list(tmp_path.glob("output/*.png"))


@pytest.mark.extended
def test_the_papers_corrected_formulas_are_what_the_example_runs(tmp_path):
    script = ROOT / "examples" / "paper_figures.py"
    printed = run(script, "--quick", "--only", "errata", cwd=tmp_path)
    errors = dict(re.findall(r"^ +(.+): error (.+)$", printed, re.MULTILINE))
    assert errors["PSKROCK"] == errors["Δ_i with the square"]
