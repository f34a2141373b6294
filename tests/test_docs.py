"""The code in the README and the manual runs as printed."""

import re
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import hierdo as hd

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    script = types.ModuleType(f"page_{page.stem}")
    monkeypatch.setitem(sys.modules, script.__name__, script)
    text = page.read_text("utf-8")
    try:
        for block in BLOCK.finditer(text):
            # Padded, so that a traceback gives the line of the page.
            source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            exec(compile(source, str(page), "exec"), vars(script))
    finally:
        plt.close("all")


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^\.\. auto\w+:: (?:hierdo\.)?(\w+)", (ROOT / "docs/api.md").read_text(), re.M
    )
    assert set(hd.__all__) <= set(listed)
