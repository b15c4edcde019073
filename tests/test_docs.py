"""The manual's examples run, and its links and experiment files are sound."""

import re

import matplotlib.pyplot as plt
import pytest

import stochpop as sp
from stochpop.io.experiment import parse_experiment
from tests.cases import CHECKOUT

pytestmark = pytest.mark.checks_steps

PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_examples_run_without_error_or_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    assert names["sp"] is sp


def test_experiments_parse():
    texts = [file.read_text() for file in CHECKOUT.glob("experiments/*.toml")]
    texts += [text for page in PAGES for text in blocks(page, "toml") if "[model]" in text]
    assert all(len(parse_experiment(text).times) for text in texts)


def test_links_lead_somewhere_and_every_page_and_name_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    assert [page.name for page in PAGES[1:] if page.name not in PAGES[0].read_text()] == []
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in sp.__all__ if not re.search(rf"\b{name}\b", manual)] == []
