"""The `python` and `sh` blocks of each page run in order, in an empty folder.

A block whose first line is a comment with a file's name is saved as that file.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from simbench.design.loading import load_design
from simbench.study.plan import load_study

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def blocks(page):
    return re.findall(
        r"^```(python|sh|toml|csv|r)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem
)
def test_examples_run(page, project, cli):
    can_run = True
    for language, text in blocks(page):
        runs = []
        if language == "r":  # the commands after a script need R, and the packages that it loads
            loads = "; ".join(["1", *re.findall(r"library\(\w+\)", text)])
            can_run = shutil.which("Rscript") and not subprocess.call(["Rscript", "-e", loads])
        elif not can_run:
            continue
        if named := re.match(r"# (\S+\.\w+)\n", text):
            path = project(named[1], text)
            assert language != "toml" or (load_design if "[[require]]" in text else load_study)(
                path
            )
        elif language == "python":  # from standard input, so that as in a notebook it has no file
            python = [sys.executable, "-"]
            runs = [subprocess.run(python, input=text, capture_output=True, text=True, check=False)]
        elif language == "sh":
            lines = text.replace("\\\n", "").splitlines()
            runs = [cli(*shlex.split(line, comments=True)[1:]) for line in lines]
        for done in runs:
            assert done.returncode == 0, (text, done.stdout, done.stderr)
    if page.stem == "add-an-estimator":
        assert '"estimator": "chapman"' in Path("results/blockG/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *ROOT.glob("results/published/*.md"), *PAGES],
    ids=lambda page: page.stem,
)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            words = [re.sub(r"[^\w -]", "", title.lower()) for title in titles]  # as GitHub does
            assert heading in [each.replace(" ", "-") for each in words]


@pytest.mark.parametrize("package", ["simbench", "simbench/inference"])
def test_every_exported_name_is_in_the_reference(package):
    listed = re.findall(r"^::: \S*\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    exported = re.findall(r" as (\w+)$", (ROOT / package / "__init__.pyi").read_text("utf-8"), re.M)
    assert set(exported) - {"inference"} <= set(listed)
