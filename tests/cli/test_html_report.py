import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import wwtp
from wwtp.cli import main

ATTACK = "<script>document.title='run'</script><img src=http://127.0.0.1:9/x> $\\frac$ &amp;"
MODEL = f"""
import sympy as sp, wwtp
x, z, u = sp.Symbol("<b>x"), sp.Symbol("<i>z"), sp.Symbol("u")
text = {ATTACK!r}
rates = {{x: u + z - x, z: 0}}
plant = wwtp.Model(rates, {{u: 1.0}}, initial={{z: 2}}, name=text, units={{z: text}}, time_unit="h")
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A run with a reference, a spike and a stuck spell, whose every name is markup."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(MODEL)
    noise = np.random.default_rng(0).normal(size=(2, 300)) / 20
    table = pd.DataFrame({"<u>probe": 3 + noise[0], "rented": 4 + noise[1], "u": 1.0})
    table.iloc[50, 0], table.iloc[100:130, 0] = 9, 3
    table.set_axis(pd.date_range("2025-01-01", periods=300, freq="15min", name="time")).to_csv("a&b.csv")

    def estimate(words=""):
        words += " 'a&b.csv' --plant own.py --map '<b>x=<u>probe' --reference '<i>z=rented' --out o.csv"
        assert main(["estimate", *shlex.split(words), "--report", "report.html", "--json"]) == 0
        return json.loads(capsys.readouterr().out), tmp_path / "report.html"

    return estimate


@pytest.mark.slow
def test_the_page_shows_the_run_offline_as_text_and_fits_a4(run):
    browser = pytest.importorskip("book.tools.browser")
    verdict, page = run("--leave-out '<b>x=2025-01-03 10:00..2025-01-03 11:00' --save-settings s.toml")
    with browser.offline_tab(missing=pytest.skip) as tab:
        requests = []
        tab.on("request", lambda request: requests.append(request.url))
        browser.show_on(tab, "paper")
        tab.goto(page.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.as_uri()]
        assert tab.title() == f"Soft sensor report: {ATTACK}"
        assert tab.locator("script, b, i, u, a, link").count() == 0
        assert tab.locator(".summary p").all_inner_texts() == verdict["summary"].splitlines()
        assert tab.eval_on_selector_all("img", "all => all.map(each => each.naturalWidth)") == [1400, 1400]
        assert tab.evaluate("document.documentElement.scrollWidth") <= browser.WIDTHS["paper"]
        faults = tab.locator("h2:text('Faults') + table td").all_inner_texts()
        assert faults[:6] == ["<b>x", "295", "1", "24", "5", "2025-01-01 12:30:00"]
        text = tab.inner_text("body")
        assert "Read a&b.csv" in text and "<b>x is the column '<u>probe'" in text
        assert verdict["reference"]["<i>z"]["rival"] in text
        saved = wwtp.softsensor.Settings.from_toml((page.parent / "s.toml").read_text())
        assert wwtp.softsensor.Settings.from_toml(tab.text_content("pre")) == saved
        paper = re.search(rb"/MediaBox \[0 0 ([\d.]+) ([\d.]+)", tab.pdf(prefer_css_page_size=True))
        assert [float(side) for side in paper.groups()] == pytest.approx([595, 842], abs=1.5)


@pytest.mark.slow
def test_the_json_gives_each_status_and_the_plot_has_the_reference_and_the_inputs(run):
    verdict, page = run("--plot p.svg")
    assert set(verdict["quantities"]["<i>z"]) == {"value", "band", "unit", "status", "reliable"}
    assert verdict["quantities"]["<i>z"]["status"] == "checked" and verdict["next_step"] in verdict["summary"]
    labels = re.findall(r"<!-- (.*) -->", (page.parent / "p.svg").read_text())
    assert {"reference", "best baseline", "end of tuning", "input", "u", "stuck"} <= set(labels)


@pytest.mark.parametrize(
    ("name", "message"), [("report.pdf", "End its name with .html"), ("own.py.html", "two")]
)
def test_a_wrong_name_is_refused_before_the_run(run, capsys, name, message):
    words = ["estimate", "a&b.csv", "--plant", "own.py", "--out", "o.csv", "--save-settings", "own.py.html"]
    assert main([*words, "--report", name]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("hidden", "has_table"), [(6, False), (7, True)])
def test_the_report_lists_the_quantities_that_the_summary_leaves_out(
    tmp_path, monkeypatch, hidden, has_table
):
    monkeypatch.chdir(tmp_path)
    rates = f"{{s: 1 - s for s in sympy.symbols('s:{hidden + 1}')}}"
    (tmp_path / "many.py").write_text(f"import sympy, wwtp\nplant = wwtp.Model({rates})")
    pd.DataFrame({"time": range(20), "s0": 1 + np.sin(np.arange(20)) / 10}).to_csv("in.csv", index=False)
    assert main(shlex.split("estimate in.csv --plant many.py --no-tune --out o.csv --report r.html")) == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert ("give the other" in page, f"<td>s{hidden}</td>" in page) == (has_table, has_table)
