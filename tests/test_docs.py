"""The tutorials and examples run, the manual builds, and the package installs as described."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile
from functools import partial
from pathlib import Path

import distributed
import jupytext
import pytest
import yaml

import convseq
from convseq.cli.parser import build_parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tutorials").glob("[0-9]*.md")), ids=lambda p: p.stem
)
def test_tutorial(path, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    cells, scope = (
        [cell.source for cell in jupytext.read(path).cells if cell.cell_type == "code"],
        {},
    )
    assert any("assert" in cell for cell in cells)
    for cell in cells:
        exec(cell, scope)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_examples(page, recording, monkeypatch):
    monkeypatch.chdir(recording.parent)
    recording.rename("session.nwb")
    # Worker processes are slow to start, and test_scale.py has those.
    in_process = partial(distributed.Client, processes=False, protocol="tcp://")
    monkeypatch.setattr(distributed, "Client", in_process)
    exec("\n".join(blocks(page, "python")), scope := {})
    assert any(isinstance(value, (convseq.Result, convseq.Spikes)) for value in scope.values())


def test_documented_commands_parse():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("convseq ")
    ]
    commands = {
        build_parser().parse_args(shlex.split(line, comments=True)[1:]).command for line in lines
    }
    assert commands == {"demo", "info", "detect", "apply", "report", "batch"}


def test_each_function_that_the_method_links_to_is_in_that_file():
    links = re.findall(r"\[`(\w+)`\]\((\.\./src/\S+?)\)", (ROOT / "docs/method.md").read_text())
    assert len(links) > 25
    for name, path in links:
        assert re.search(
            rf"^(def|class) {name}\b", (ROOT / "docs" / path).read_text(), re.MULTILINE
        )


def test_the_manual_builds_without_warnings_and_lists_every_public_name(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path], check=True
    )
    page = (tmp_path / "api.html").read_text()
    names = [
        *convseq.__all__,
        *(f"plots.{n}" for n in convseq.plots.__all__),
        *(f"simulate.{n}" for n in convseq.simulate.__all__),
    ]
    assert [name for name in names if f"convseq.{name}" not in page] == []


def test_environment_and_citation_match_the_project():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    conda = [
        d
        for d in yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
        if isinstance(d, str)
    ]
    assert {d.replace("pytorch", "torch") for d in conda} == {
        *(own for own in project["dependencies"] if ";" not in own),
        "pip",
        "python" + project["requires-python"],
    }
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == convseq.__version__


def test_the_wheel_runs_the_demo_without_the_extras(tmp_path):
    shutil.copytree(
        ROOT / "src", tmp_path / "project/src", ignore=shutil.ignore_patterns("*.egg-info")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "project")
    subprocess.run(
        [
            sys.executable,
            "-m",
            "build",
            "--wheel",
            "--no-isolation",
            "-o",
            tmp_path,
            tmp_path / "project",
        ],
        check=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = (
        "import sys; sys.path.insert(0, 'site');sys.modules.update(dict.fromkeys(['pynapple', "
        "'spikeinterface', 'neo', 'quantities', 'zarr', 'dask', 'distributed']));import "
        "convseq.cli as cli; assert '/site/' in cli.__file__; sys.exit(cli.main(['demo']))"
    )
    out = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert "Found 2 significant sequences" in out and out.count("100% of events found") == 2
    assert (tmp_path / "convseq-demo/demo.png").stat().st_size > 20_000
