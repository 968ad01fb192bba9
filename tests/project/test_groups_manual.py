"""The code on the page about groups runs, and prints what the page says."""

import re

import torch

import lightning_sparse as ls
from lightning_sparse.groups.whole import zero_groups
from tests.helpers import ROOT


def test_the_page_runs(capsys):
    page = (ROOT / "docs" / "groups.md").read_text()
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page, flags=re.DOTALL):
        exec(code, names)
    assert f"```text\n{capsys.readouterr().out}```" in page
    assert [family.count for family in names["structure"]] == [16384]

    block = names["Attention"](8, 4)
    zero_groups(block, *ls.find_groups(block), [True, False, False, False])
    assert ls.compact(block, torch.randn(1, 5, 8)).heads == 3
