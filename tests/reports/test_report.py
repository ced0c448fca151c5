"""The two files, read back with other programs' parsers."""

import base64
import dataclasses
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import documents
import matplotlib
import pypdf
import pytest

from ampbench.dsp.errors import InputError
from ampbench.reports import Point, write_report


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "

    def pictures(self):
        sources = [link.split(",")[1] for link in self.links if "svg" in link[:20]]
        return [ElementTree.fromstring(base64.b64decode(source)) for source in sources]


def written(document, folder):
    html, pdf = write_report(document, folder)
    return Page(html), [page.extract_text() for page in pypdf.PdfReader(pdf).pages]


def squeezed(text):
    return re.sub(r"\s", "", text)


def without_traces(document):
    points = [Point(point.label, point.row) for point in document.points]
    return dataclasses.replace(document, points=points)


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    document = documents.sweep(ibo_db=(12, 0), predistortion=["none"], nominal=True)
    return written(document, tmp_path_factory.mktemp("report"))


def test_both_files_hold_the_same_parts_in_order(full):
    parts = ["1 of 1 limit met", "Lowest EVM", "Limits", "+0.750", "Conditions", "EVM against IBO"]
    parts += ["ACPR against IBO", "BER against Es/N0", "Constellation", "Eye", "Spectrum", "CCDF"]
    parts += ["AM/AM", "AM/PM", "Equaliser convergence", "Equaliser response", "EVM in time"]
    parts += ["Error spectrum", "Results", "< 3.70e-5", "Definitions"]
    for text in (full[0].text, " ".join(full[1])):
        places = [squeezed(text).index(squeezed(part)) for part in parts]
        assert places == sorted(places)


def test_the_html_needs_nothing_else(full):
    assert all(link.startswith("data:") for link in full[0].links)
    assert not full[0].tags & {"script", "iframe"}
    assert "url(" not in full[0].text and "@import" not in full[0].text


def test_every_page_says_simulated_and_nominal(full):
    assert len(full[1]) > 2
    assert all("SIMULATED · NOMINAL LEVELS" in page for page in full[1])
    assert "dBm, nominal" in full[0].text


def test_a_calibrated_measurement_carries_neither_mark(tmp_path):
    html, pdf = written(documents.document(simulated=False), tmp_path)
    assert not re.search("simulated|nominal", html.text + " ".join(pdf), re.IGNORECASE)


@pytest.mark.parametrize(
    "text",
    [
        r"$5 to $9 \frac{ #panic() *b* _i_ @r // `c` ]",
        '_<script>x</script> {{ 7*7 }} &amp; "q" -- ~',
        "Усилитель Ωμέγα Łódź",
    ],
)
def test_a_user_s_text_stays_text(text, tmp_path):
    points = [Point(text, documents.row(ibo) | {"case": text}) for ibo in (3, 6)]
    points += [Point("", documents.row(3) | {"case": "other"})]
    points = [Point(p.label, {k: p.row[k] for k in ("ibo_db", "case", "mer_db")}) for p in points]
    texts = {"title": text, "warnings": [text], "conditions": {text: {text: text}}}
    document = documents.document(kind="other", points=points, swept=["ibo_db", "case"], **texts)
    with matplotlib.rc_context({"text.usetex": True}):
        html, pdf = written(document, tmp_path)
    assert "script" not in html.tags
    assert html.text.count(text) >= 7 and squeezed("".join(pdf)).count(squeezed(text)) >= 7
    assert text in list(html.pictures()[0].itertext())


def test_scripts_without_a_font_and_undecodable_names_do_no_harm(tmp_path):
    names = ["增幅器 مضخم 🛰", "bad\udcff\x00\x1bname"]
    rows = [{"gain_db": x, "x_db": x, "case": name} for name in names for x in (1, 2)]
    points = [Point("", row) for row in rows]
    document = documents.document(title=names[1], kind="new", points=points, swept=["x_db", "case"])
    html, _ = written(document, tmp_path)
    assert names[0] in html.text and "bad���name" in html.text
    assert names[0] in list(html.pictures()[0].itertext())


def test_a_very_long_title_leaves_the_verdict_on_the_first_page(tmp_path):
    _, pdf = written(documents.document(title="W" * 5000), tmp_path)
    assert len(pdf) == 1 and "PASS" in pdf[0]
    assert max(len(line) for line in pdf[0].splitlines() if set(line) == {"W"}) < 50


def test_two_thousand_rows_stay_small_and_say_what_was_left_out(tmp_path):
    document = documents.sweep(ibo_db=[step / 10 for step in range(100)], esn0_db=range(10))
    html, pdf = written(without_traces(document), tmp_path)
    assert " 1999 " in html.text and "8 of 200 curves" in html.text
    assert "of 2,000 rows" in " ".join(pdf) and len(pdf) < 12
    assert all(path.stat().st_size < 3e6 for path in tmp_path.iterdir())


def test_an_old_report_is_replaced_and_nothing_else_is_left(tmp_path):
    write_report(documents.document(title="First"), tmp_path / "new")
    html, _ = written(documents.document(title="Second"), str(tmp_path / "new"))
    assert "Second" in html.text
    assert {path.name for path in (tmp_path / "new").iterdir()} == {"report.html", "report.pdf"}


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"Cannot write .*report\.html"):
        write_report(documents.document(), tmp_path / "file")
