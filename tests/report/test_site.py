"""Every built page, opened in a real browser."""

import json
import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

import pytest
from playwright.sync_api import expect, sync_playwright

from rbds.report.build import render

CHROMIUM = (
    os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
)
pytestmark = pytest.mark.skipif(
    not CHROMIUM, reason="no chromium on PATH; install it, or set CHROMIUM"
)

INSPECT = """async () => {
  await window.MathJax?.startup?.promise;
  const all = selector => [...document.querySelectorAll(selector)];
  const prose = document.querySelector("article")?.cloneNode(true);
  prose?.querySelectorAll("pre, code, .math").forEach(node => node.remove());
  return {
    faults: [
      ...all('mjx-merror, [mathcolor="red"]').map(node => "maths error: " + node.textContent),
      ...all(".math:not(:has(mjx-container))").map(() => "raw TeX"),
      ...all("img").filter(node => !node.naturalWidth).map(node => "broken image: " + node.src),
      ...all("article img").filter(node => !node.alt.includes(" ")).map(() => "no alt text"),
      ...(prose?.textContent.match(/\\$[^$]+\\$|\\{glue/g) ?? []).map(text => "markup: " + text),
    ],
    links: all("a[href]").map(node => node.href),
    anchors: all("[id]").map(node => node.id),
  };
}"""


def faults_of(pages):
    """Everything wrong with these pages. Outside requests are noted, and never sent."""
    faults, found = [], {}

    def only_local(route):
        if route.request.url.startswith("file:"):
            return route.continue_()
        faults.append(f"outside request: {route.request.url}")
        return route.abort()

    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        tab.route("**/*", only_local)
        for path in pages:
            tab.goto(path.as_uri())
            found[path] = tab.evaluate(INSPECT)
    for path, page in found.items():
        faults += [f"{path.name}: {fault}" for fault in page["faults"]]
        for link in (urlparse(href) for href in page["links"] if href.startswith("file:")):
            goal = Path(url2pathname(link.path))
            lost = (
                link.fragment
                and goal in found
                and unquote(link.fragment) not in found[goal]["anchors"]
            )
            if lost or not goal.exists():
                faults.append(f"{path.name}: broken link: {link.geturl()}")
    return faults


@pytest.fixture(scope="module")
def site(root, tmp_path_factory):
    render(root, folder := tmp_path_factory.mktemp("site"))
    return folder / "_build/html"


def test_every_page_is_sound(site):
    pages = sorted(site.glob("book/*/*.html"))
    assert len(pages) > 25 and faults_of(pages) == []


def test_planted_faults_are_found(site):
    planted = r"""<span class="math">\(\nosuch\)</span><img src="gone.png"><a href="#gone">a</a>
        <script src="http://127.0.0.1:9/never-sent.js"></script></article>"""
    page = site / "book/pages/planted.htm"
    sound = (site / "book/pages/proofs.html").read_text("utf-8")
    page.write_text(sound.replace("</article>", planted), "utf-8")
    report = " ".join(faults_of([page]))
    assert all(
        kind in report for kind in ("maths error", "broken image", "#gone", "outside request")
    )


@contextmanager
def opened(**options):
    """A browser tab that sends no outside request."""
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=CHROMIUM).new_page(**options)
        tab.route(lambda url: not url.startswith("file:"), lambda route: route.abort())
        yield tab


# How many there are in each moving figure.
SLIDERS = {"reverse_diffusion": [1], "algorithm": [1, 2], "errors": [2], "adjoint": [2]}
PHONE = {"width": 390, "height": 844}


@pytest.mark.parametrize("viewport", [PHONE, {"width": 1366, "height": 800}])
def test_each_slider_changes_its_picture(site, viewport):
    with opened(viewport=viewport) as tab:
        for name, counts in SLIDERS.items():
            tab.goto((site / f"book/chapters/{name}.html").as_uri())
            expect(tab.locator(".moving input")).to_have_count(sum(counts))
            for figure in tab.locator("figure:has(.moving)").all():
                expect(figure.locator("img")).to_have_count(0)
                for slider in figure.locator("input").all():
                    pictures = set()
                    for key in ("Home", "ArrowRight", "End"):
                        slider.press(key)
                        tab.evaluate("new Promise(requestAnimationFrame)")
                        marks = figure.locator(".role-mark path")
                        pictures.add(marks.evaluate_all("all => all.map(n => n.outerHTML).join()"))
                    assert len(pictures) == 3 and all(pictures), name


def test_without_scripts_each_moving_figure_is_a_still_picture(site):
    with opened(java_script_enabled=False) as tab:
        for name, counts in SLIDERS.items():
            path = site / f"book/chapters/{name}.html"
            script = re.search(r"MOVING_FIGURES = (.*);</script>", path.read_text("utf-8"))
            tab.goto(path.as_uri())
            alts = list(json.loads(script[1]))
            assert len(alts) == len(counts)
            assert all(tab.get_by_alt_text(alt).bounding_box()["height"] > 100 for alt in alts)


TOO_WIDE = """async () => {
  await window.MathJax?.startup?.promise;
  await document.fonts.ready;
  const edge = document.querySelector("article").getBoundingClientRect().right + 2;
  const parts = document.querySelectorAll("article :is(table:not(.dataframe) tr, mjx-math, img)");
  return [...parts]
    .filter(node => !node.closest("details.numbers") && node.getBoundingClientRect().right > edge)
    .map(node => (node.closest(".math") ?? node).textContent.slice(0, 60));
}"""


def test_no_equation_or_table_runs_off_a_phone(site):
    with opened(viewport=PHONE) as tab:
        faults = {}
        for path in sorted(site.glob("book/*/*.html")):
            tab.goto(path.as_uri())
            faults[path.stem] = tab.evaluate(TOO_WIDE)[:3]
        assert {name: found for name, found in faults.items() if found} == {}
        tab.evaluate(
            "document.querySelector('article').innerHTML += "
            "'<table><tr><td>' + 'wide'.repeat(40) + '</td></tr></table>'"
        )
        assert tab.evaluate(TOO_WIDE)
