"""The code in the README, the docs, the docstrings and the examples."""

import doctest
import importlib
import json
import re
import runpy
import sys
import tomllib
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch

from .callbacks import project
from .folds.project import train
from .processes import ROOT, run_python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = {
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]): path
    for folder, package in (("torch_p2e", "torch_p2e"), ("callbacks", "torch_p2e.callbacks"))
    for path in (ROOT / folder).rglob("*.py")
}


def test_every_folder_of_source_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {name.rpartition(".")[0] for name in SOURCES}


@pytest.mark.parametrize("name", sorted(name for name, path in SOURCES.items() if ">>>" in path.read_text()))
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(name), extraglobs={"torch": torch, "lightning": lightning})
    assert (result.failed, result.attempted > 0) == (0, True)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text() and page.stem != "projects"],
    ids=lambda p: p.name,
)
@pytest.mark.slow
def test_the_code_on_each_page_runs(page):
    """A page may assume the reader's own module and loaders, under these names."""
    loaders = {
        f"{name}_loader": project.loader(120, seed) for seed, name in enumerate(["train", "calibration", "test", "val"])
    }
    names = {"MyModule": project.Net, "model": project.Net(), "x": torch.randn(4, 3), **loaders}
    names |= {"dataset": project.rows(120), "validation": project.rows(120, 1), "train": train}
    labels = torch.arange(120) % 3
    names |= {"classifier": torch.nn.Linear(3, 3), "labeled_loader": [(torch.randn(120, 3), labels)]}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL):
        exec(compile(block, page.name, "exec"), names)


def assert_prints(code, expected, names, capsys):
    """The words are the same, and the numbers are close. Training rounds differently on other machines."""
    exec(code, names)
    number = r"-?\d+(?:\.\d+)?"
    printed = capsys.readouterr().out
    assert re.sub(number, "", printed).split() == re.sub(number, "", expected).split()
    found, wanted = ([float(value) for value in re.findall(number, text)] for text in (printed, expected))
    assert found == pytest.approx(wanted, rel=0.05, abs=0.03)


def test_the_readmes_first_example_prints_what_it_shows(capsys):
    code, output = re.findall(r"```(?:python|text)\n(.*?)```", PAGES[0].read_text(), flags=re.DOTALL)[:2]
    assert_prints(code, output, {}, capsys)


def test_the_tutorial_prints_what_it_shows(capsys):
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text())["cells"]
    names = {}
    for cell in cells:
        if cell["cell_type"] == "code":
            shown = [line for output in cell["outputs"] if output.get("name") == "stdout" for line in output["text"]]
            assert_prints("".join(cell["source"]), "".join(shown), names, capsys)
    assert Path("predictor.pt").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def exists(target, anchor):
        path = page.parent / target if target else page
        if not anchor or not path.exists():
            return path.exists()
        headings = re.findall(r"^#+ (.*)", path.read_text(), flags=re.MULTILINE)
        return anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    links = re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text())
    assert [link for link in links if not exists(*link)] == []


@pytest.mark.parametrize(
    "name", ["", ".callbacks", ".online", ".plot", ".scores", ".metrics", ".baselines", ".risk", ".selection"]
)
def test_every_public_name_is_in_the_reference(name):
    module = importlib.import_module(f"torch_p2e{name}")
    pages = "".join(path.read_text() for path in (ROOT / "docs" / "reference").iterdir())
    listed = re.findall(r"\.\. auto\w+:: (?:\w+\.)*(\w+)", pages)
    if f"automodule:: {module.__name__}\n   :members:" not in pages:
        assert [public for public in module.__all__ if public not in listed] == []
    assert [public for public in module.__all__ if not getattr(module, public).__doc__] == []


EXAMPLES = {
    "quickstart": r"conformal/coverage\W+0\.[89][\s\S]*30 networks +2 +0\.[89].*\n.*one network +4 +0\.[89]",
    "deep_ensemble": r"conformal/coverage\W+0\.[89][\s\S]*fitted blend +weight",
    "classification": r"conformal/coverage\W+0\.9[\s\S]*a doubtful \d: \[\d",
    "quantile_regression": r"conformal/coverage\W+0\.[89][\s\S]*lengths run from",
    "segmentation": r"conformal/coverage\W+0\.9[\s\S]*wrote segmentation.png",
    "multi_task": r"\d+ of 369 training samples[\s\S]*worst area +0\.[89]",
    "monitored_stream": r"rang at sample 1[01]\d0\nfixed .* 0\.5\d+\nonline .* 0\.[89]",
    "uneven_coverage": r"False: coverage 0\.[89]\d, and 0\.[67].*\n.*True: coverage 0\.[89]\d, and 0\.[89]",
    "skewed_target": r"80%: coverage 0\.[78][\s\S]*wrote distribution.png",
    "missed_pixels": r"conformal/risk\W+0\.0[3-6][\s\S]*wrote missed-pixels.png",
    "screening": r"\d+ of 313 candidates selected[\s\S]*wrote screening.png",
    "plain_torch": r"Coverage +0\.[89]",
    "pictures": r"wrote calibrator.png",
}


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_examples(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that it is undone afterwards
    np.random.seed(0)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(EXAMPLES[name], capsys.readouterr().out)


def test_the_serving_example():
    assert re.search(r"coverage: \[-?\d+, \d+\]", run_python(ROOT / "examples" / "serving.py", "--quick"))


def test_the_ddp_example():
    script = ROOT / "examples" / "ddp_cli.py"
    output = run_python(script, "--config", script.with_suffix(".yaml"), "--trainer.max_epochs=2")
    assert re.search(r"cross/coverage\W+0\.[89][\s\S]*split/coverage\W+0\.[89]", output)
    assert len(list(Path().glob("lightning_logs/*/checkpoints/*.ckpt"))) == 3


@pytest.mark.slow
def test_imports_have_no_side_effects():
    script = """
import sys, torch_p2e, torch_p2e.baselines
print(sorted({"lightning", "pytorch_lightning", "matplotlib"} & set(sys.modules)))
import logging, lightning, torch_p2e.callbacks
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
logging.getLogger("pytorch_lightning").addHandler(logging.StreamHandler(sys.stdout))
lightning.Trainer()
"""
    assert run_python("-c", script) == "[]\n"
