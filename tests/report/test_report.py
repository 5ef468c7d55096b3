import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from browser import chromium_page
from reports import HOSTILE, alone, federate, patients

from cipherfill.report import formats
from cipherfill.report.pages import overview_page, site_page
from cipherfill.report.sharing import MEANINGS

COMMON = ["convergence", "variance", "patterns", "cross-validation", "guards", "shared"]


@pytest.fixture(scope="module")
def frames():
    sites = {name: patients(120, seed) for seed, name in enumerate(["lyon", "zanzibar", "quito"])}
    sites["lyon"] = sites["lyon"].drop(columns="weight")
    for name, frame in sites.items():
        frame["ward"] = [f"{name}-ward-{row % 2}" for row in range(len(frame))]
    sites["zanzibar"].loc[:19, "sex"] = "common-marker"
    sites["zanzibar"].loc[20, "sex"] = "rare-marker"
    sites["zanzibar"].loc[0, "pulse"] = 187.654321
    sites["lyon"]["sex"] = sites["lyon"]["sex"].fillna("female")
    return sites


@pytest.fixture(scope="module")
def results(frames):
    return federate(frames, group="ward", between="auto", within=1, evaluate=True, tol=1e-4)


@pytest.fixture(scope="module")
def tab():
    with chromium_page() as page:
        yield page


@pytest.fixture
def show(tab, tmp_path):
    """Opens a page, and checks what must hold of every page."""
    requests, complaints = [], []
    listeners = {
        "request": lambda request: requests.append(request.url),
        "console": lambda message: complaints.append(message.text),
    }

    def open_page(content, width=1100):
        path = tmp_path / "report.html"
        path.write_bytes(content)
        requests.clear()
        tab.set_viewport_size({"width": width, "height": 800})
        tab.goto(path.as_uri())
        assert requests == [path.as_uri()]
        assert not complaints, "Chromium reports malformed SVG and breaches of the policy here"
        assert not re.search(r"\b(nan|inf|None)\b", content.decode())
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert len(content) < 300_000
        return tab

    for event, listener in listeners.items():
        tab.on(event, listener)
    yield open_page
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)


def text(page, selector):
    return " ".join(page.inner_text(selector).split())


def rows(page, selector):
    cells = "rows => rows.map(row => [...row.cells].map(cell => cell.innerText.trim()).filter(Boolean))"
    return page.eval_on_selector_all(f"{selector} tbody tr", cells)


def sections(page):
    return page.eval_on_selector_all("section", "all => all.map(each => each.id)")


def card(name):
    return f"figure:has(b:text-is('{name}'))"


def test_site_page_has_every_section_and_forbids_everything_else(results, show):
    page = show(site_page(results[0]))
    assert sections(page) == ["summary", "gaps", "distributions", "evaluation", *COMMON]
    policy = page.get_attribute("meta[http-equiv=Content-Security-Policy]", "content")
    assert policy.startswith("default-src 'none';") and "unsafe" not in policy
    assert page.locator("script, link, img, [style]").count() == 0
    assert page.eval_on_selector("header", "each => getComputedStyle(each).display") == "flex"


def test_gaps_are_counted_as_in_the_table(frames, results, show):
    page, gaps = show(site_page(results[0])), frames["lyon"].isna().sum()
    expected = {name: str(gaps[name]) for name in ("height", "pulse", "sex")} | {"weight": "120"}
    assert {row[0]: row[1] for row in rows(page, ".map")} == expected
    assert page.locator("header dd").all_inner_texts()[::3] == [str(gaps.sum() + 120), "360"]
    assert sorted(row[:2] for row in rows(page, ".groups")) == [["lyon-ward-0", "60"], ["lyon-ward-1", "60"]]


def test_absent_column_is_flagged_and_drawn(results, show):
    page = show(site_page(results[0]))
    assert "Never recorded here: weight." in text(page, "#summary")
    assert "none recorded, 120 filled" in text(page, card("weight"))
    assert page.locator(f"{card('weight')} path.filled").bounding_box()["height"] > 90


def test_model_and_evaluation_show_the_runs_numbers(results, show):
    page, imputation = show(site_page(results[0])), results[0].imputation
    learned = imputation.learned
    assert f"converged after {len(learned.changes)} iterations" in text(page, "#convergence")
    assert f"{learned.model.fit.between_share():.0%} lies between the 6 groups" in text(page, "#variance")
    assert text(page, ".chosen th") == str(learned.choice.candidate)
    assert len(rows(page, "#cross-validation")) == len(learned.choice.scores)
    assert [row[1] for row in rows(page, "#evaluation")[:3]] == [
        f"{e.rmse:.2f}" for e in imputation.errors[:3]
    ]
    loading = learned.model.fit.within.loadings[0, 0]
    assert rows(page, ".loadings:last-child")[0] == ["height", f"+{abs(loading):.2f}"]
    assert "Rare levels left out: sex." in text(page, "#guards")


def test_what_was_shared_matches_the_receipt(results, show):
    page, receipt = show(site_page(results[0])), results[0].receipt
    totals = [len(receipt.uploads), sum(each.numbers for each in receipt.uploads)]
    assert page.locator("tfoot td").all_inner_texts() == [
        *(f"{each:,}" for each in totals),
        f"{receipt.size / 1e6:.1f} MB",
    ]
    assert sum(int(row[1]) for row in rows(page, "#shared")) == len(receipt.uploads)
    assert {each.summary for each in receipt.uploads} <= set(MEANINGS)
    assert text(page, ".digest") == receipt.digest
    assert "cipherfill audit open" in text(page, "#shared")


def test_site_page_holds_nothing_of_another_sites(results):
    own, other = (site_page(each).decode() for each in results[:2])
    assert all(marker in other for marker in ("zanzibar-ward", "common-marker", "rare-marker"))
    assert not re.search(r"zanzibar|quito|marker|187\.65", own)


def test_overview_is_the_same_whichever_site_comes_first(results):
    def common(order):
        own = r'<li><a href="sites/.*|(?s:<section id="findings">.*?</section>)'
        return re.sub(own, "", overview_page(order).decode())

    assert common(results) == common(results[::-1])
    assert not re.search("lyon|zanzibar|quito|rare-marker", common(results))


def test_overview_links_to_each_sites_page(results, show, tmp_path):
    page = show(overview_page(results))
    assert sections(page) == ["findings", "summary", "sites", *COMMON]
    (finding,) = page.locator("#findings li").all_inner_texts()
    assert finding.startswith("pulse at zanzibar.") and "187.6" in finding
    assert page.locator("#sites a").all_inner_texts() == ["lyon", "zanzibar", "quito"]
    (tmp_path / "sites/quito").mkdir(parents=True)
    (tmp_path / "sites/quito/report.html").write_bytes(site_page(results[2]))
    page.click("text=quito")
    page.wait_for_url("**/sites/quito/report.html")
    assert text(page, "h1") == "quito"


def test_overview_of_one_site_is_its_page(results):
    assert overview_page(results[:1]) == site_page(results[0])


def test_warning_about_one_site_stays_on_its_page(show):
    pair = federate({"lyon": patients(60), "tiny": patients(10, 1)}, between=1, tol=1e-2)
    assert "tiny has fewer than 20 rows" in text(show(site_page(pair[1])), "#guards")
    guards = text(show(overview_page(pair[::-1])), "#guards")
    assert "fewer than 3 sites" in guards and "tiny" not in guards


def test_pages_fit_a_phone_and_print(results, show):
    assert show(overview_page(results), width=340).is_visible("#shared")
    page = show(site_page(results[0]), width=340)
    assert page.locator(".histogram").first.bounding_box()["width"] > 250
    assert 2 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 4


@pytest.mark.parametrize("method", ["svd", "gaussian"])
def test_users_text_stays_text(method, show):
    number, category, level, group = HOSTILE
    frame = patients(80).rename(columns={"height": number, "sex": category, "pulse": "x" * 500})
    frame[category] = frame[category].replace("male", level)
    frame[f"{group} ward"] = [group, "other"] * 40
    page = show(site_page(alone(frame, group=f"{group} ward", method=method)), width=340)
    assert page.locator("script, img, body style, main h1").count() == 0
    assert all(each in text(page, "main") for each in HOSTILE)
    assert f"{category}={level}" in text(page, "#patterns")


def test_gaussian_model_shows_its_strongest_correlations(show):
    result = alone(patients(300), method="gaussian", draws=2)
    page, within = show(site_page(result)), result.imputation.learned.model.fit.within
    pairs, strongest = rows(page, "#patterns"), within[0, 1] / np.sqrt(within[0, 0] * within[1, 1])
    assert pairs[0] == ["height and weight", f"{strongest:+.2f}"]
    assert len(pairs) == 6, "one for each pair of columns"
    assert "over the 2 draws" in text(page, "#summary")


@pytest.mark.parametrize("max_iter", [1, 3])
def test_fit_that_did_not_converge_says_so_first(max_iter, show):
    page = show(site_page(alone(patients(80), max_iter=max_iter, tol=1e-30)))
    assert text(page, ".checks li").startswith("The fit did not converge.")


def test_diverging_fit_is_still_drawn(show):
    result = alone(patients(80))
    learned = replace(result.imputation.learned, changes=[0.0, *np.logspace(-3, 300, 5000)], converged=False)
    page = show(site_page(replace(result, imputation=replace(result.imputation, learned=learned))))
    assert "had not converged after 5,001 iterations" in text(page, "#convergence")


def test_only_a_model_that_beats_the_average_is_said_to(show):
    good, flat = (site_page(alone(patients(400), within=rank, evaluate=True)) for rank in (1, 0))
    assert "They beat a plain average." in text(show(good), "#summary")
    page = show(flat)
    assert "did not clearly beat a plain average" in text(page, "#summary")
    assert "from averages alone" in text(page, "#patterns")


def test_table_without_gaps(show):
    page = show(site_page(alone(patients(80).dropna(), min_count=0)))
    assert "Your table had no gaps." in text(page, "#summary")
    assert "The guards were turned off" in text(page, "#guards")


def test_table_without_a_model(show):
    page = show(site_page(alone(pd.DataFrame({"dose": [2.5] * 28 + [np.nan] * 2, "blank": np.nan}))))
    assert sections(page) == ["summary", "gaps", "distributions", "guards", "shared"]
    summary = text(page, "#summary")
    assert "No model was fitted." in summary and "'blank' is empty at every site" in summary
    assert "30 gaps stayed empty. Too little is known about blank." in summary
    assert text(page, "header dd") == "2"
    assert text(page, card("dose")) == "dose 28 recorded, 2 filled 2.5 100% 100%"
    assert "left empty" in text(page, card("blank"))


def test_column_outside_the_model_is_flagged(show):
    page = show(site_page(alone(patients(80).assign(dose=[2.0, np.nan] * 40))))
    assert "Filled without the model: dose." in text(page, "#summary")


def test_axes_are_legible_at_any_scale(show):
    frame = patients(300)
    z = (frame["weight"] - 75) / 10
    frame = frame.assign(
        far=1e12 + z / 100,
        below=-1e12 + z,
        tiny=1e-9 * (5 + z),
        huge=1e20 * z,
        money=np.round(4e5 + 1e5 * z),
        typo=frame["weight"].fillna(75).mask(frame.index == 0, 7e6),
    )
    page = show(site_page(alone(frame, max_iter=5)))
    for name in frame.columns.drop("sex"):
        ticks = page.eval_on_selector_all(
            f"{card(name)} text",
            "all => all.map(each => [each.textContent, each.getBoundingClientRect().toJSON()])",
        )
        assert len({label for label, _ in ticks}) == len(ticks) >= 2, name
        assert all(left["right"] < right["left"] for (_, left), (_, right) in pairwise(ticks)), name
    assert re.search(r"counts from 999,999,999,999\.9\d", text(page, card("far")))
    assert "e−09" in text(page, card("tiny"))
    assert "1 value beyond the axis" in text(page, card("typo"))


def test_many_levels_are_folded(show):
    frame = patients(1200).assign(code=[f"c{row % 200}" for row in range(1200)])
    levels = rows(show(site_page(alone(frame, max_iter=2))), card("code"))
    assert len(levels) == 6 and levels[-1] == ["195 others", "98%"]


@pytest.mark.slow
def test_wide_table_is_capped_and_says_so(show):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((130, 1000))).add_prefix("v")
    frame = frame.mask(random.random(frame.shape) < 0.2)
    page = show(site_page(alone(frame, max_iter=1)))
    assert len(rows(page, ".map")) == page.locator("figure").count() == 48
    assert frame.isna().sum().idxmax() in [row[0] for row in rows(page, ".map")]
    for section in ("#gaps", "#distributions"):
        assert "Only the 48 columns with the most gaps are drawn, of 1,000." in text(page, section)
    assert "Only the strongest" in text(page, "#patterns")


def test_long_table_stays_small_and_shows_a_lone_gap(show):
    frame = patients(100_000).assign(age=np.arange(100_000) % 70.0)
    frame.loc[75_000, "age"] = np.nan
    content = site_page(alone(frame, max_iter=2))
    page = show(content)
    assert len(content) < 60_000
    assert rows(page, ".map")[-1] == ["age", "1", "<1%"]
    assert page.get_attribute(".map tr:last-child path", "d") == "M90 0h1"


@pytest.mark.parametrize(
    ("value", "step", "expected"),
    [(0.1 + 0.2, 0.1, "0.3"), (2020, 5, "2020"), (-25_000, 5000, "−25,000"), (1.5e-9, 5e-10, "1.5e−09")],
)
def test_ticks_have_just_the_digits_that_differ(value, step, expected):
    assert formats.measure(value, step) == expected
