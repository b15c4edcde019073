"""The worked study, against the published model solved by another method."""

import runpy
import sys

import matplotlib.pyplot as plt
import pytest

from tests import cases


@pytest.mark.heavy
def test_the_decline_of_tsetse(tmp_path, monkeypatch, capsys):
    files = [str(cases.real_data(f"tsetse_{name}.csv")) for name in ("counts", "temperatures")]
    script = str(cases.CHECKOUT / "experiments" / "tsetse.py")
    monkeypatch.setattr(sys, "argv", [script, *files, "--paths", "40", "--out", str(tmp_path)])
    found = runpy.run_path(script, run_name="__main__")
    plt.close("all")
    assert "246 monthly catches" in capsys.readouterr().out
    assert len(found["months"]) == 693
    assert found["value"] == pytest.approx(-805.14, abs=0.5)
    assert found["flies"][found["after"]][[0, -1]] == pytest.approx([48.00, 1.296], rel=2e-3)
    assert (tmp_path / "tsetse.png").read_bytes().startswith(b"\x89PNG")
