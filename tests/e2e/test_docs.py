"""The manual's commands, programs and links work."""

import re
import shlex
import subprocess
import sys

import pytest
from conftest import ROOT

from splitwire.lab.edge_process import EdgeProcess

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_readmes_commands(splitwire, tmp_path):
    serve, *others = map(shlex.split, re.findall(r"^\$ splitwire (.*)", PAGES[0].read_text(), re.M))
    with EdgeProcess(*serve[1:]) as edge:
        for command in others:
            assert splitwire(*command, *(["--edge", edge.address] if command[0] == "device" else [])).stdout
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/policies.md"])
def test_the_python_examples(page, tmp_path):
    (program,) = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout and "False" not in done.stdout, done.stderr


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []
