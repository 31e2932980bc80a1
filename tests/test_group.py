"""The group level, on tables with known values and on a simulated study."""

import json
import re

import numpy as np
import pytest
from scipy import stats
from support import assert_valid_bids, data, in_browser, new_dataset, one, qsmprep, table, tools

from qsmprep.anatomy.datafiles import template_grid
from qsmprep.dataset.derivatives import ScanOutputs
from qsmprep.dataset.records import ScanRecord
from qsmprep.dataset.tables import write_table

GROUPS, AGES = ["addict", "control"] * 4, [31.5, 44, 28.25, 39, 52, 36.5, 47, 25]
VALUES = np.random.default_rng(0).normal(0.05, 0.005, (8, 3)) + np.outer(np.array(GROUPS) == "addict", (0.04, 0, 0))
CLEAN = "participant_id\tgroup\tage\n" + "".join(f"sub-0{n + 1}\t{GROUPS[n]}\t{AGES[n]}\n" for n in range(8))
QUESTION = ("group", "--group-column", "group", "--no-report")


def add_scan(out, scan, values, method="tv", **facts):
    outputs = ScanOutputs(out, scan)
    rows = zip((1, 2, 101), ("putamen_L", "caudate_L", "putamen_R"), values, strict=True)
    write_table(
        outputs.stats("CIT168", method), [{"index": index, "name": name, "mean": value} for index, name, value in rows]
    )
    outputs.chimap(method, ".json").write_text(json.dumps({"Reference": "brain", "BrainVolumeMl": 1400.0, **facts}))


@pytest.fixture
def folders(tmp_path):
    (new_dataset(tmp_path / "in") / "participants.tsv").write_text(CLEAN)
    for number, values in enumerate(VALUES, 1):
        add_scan(tmp_path / "out", f"sub-0{number}", values)
    return tmp_path / "in", tmp_path / "out"


def comparison(out):
    return table(out / "group/seg-CIT168_desc-tv_comparison.tsv")


def test_the_table_is_welchs_test_of_the_tidy_values(folders):
    assert qsmprep(*folders, *QUESTION) == 0
    tidy = table(folders[1] / "group/regional_values.tsv")
    values = tidy.pivot(index=["group", "participant_id"], columns="index", values="mean")
    np.testing.assert_allclose(
        comparison(folders[1]).p,
        stats.ttest_ind(values.loc["addict"], values.loc["control"], equal_var=False).pvalue,
        rtol=1e-6,
    )
    assert comparison(folders[1]).difference[0] == pytest.approx(0.04, abs=0.01)
    assert list(comparison(folders[1]).columns[:7]) == ["name", "difference", "ci_low", "ci_high", "t", "p", "q"]


SPREADSHEETS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "commas": CLEAN.replace("\t", ",").encode(),
    "semicolons and decimal commas": CLEAN.replace("\t", ";").replace(".", ",").encode(),
    "blank rows and a title": ("My study\n\n" + CLEAN.replace("\nsub-04", "\n\t\t\n\nsub-04")).encode(),
    "spaces and case": CLEAN.replace("\t", " \t ")
    .replace("addict", "Addict", 1)
    .replace("group", "GROUP")
    .replace("sub-02", "SUB-02")
    .encode(),
    "ids as numbers": CLEAN.replace("sub-0", "").encode(),
}


@pytest.mark.parametrize("form", SPREADSHEETS)
def test_every_spreadsheet_form_gives_the_same_table(folders, form):
    assert qsmprep(*folders, *QUESTION, "--covariates", "Age") == 0
    expected = comparison(folders[1])
    (folders[0] / "participants.tsv").write_bytes(SPREADSHEETS[form])
    assert qsmprep(*folders, *QUESTION, "--covariates", "Age") == 0
    np.testing.assert_allclose(comparison(folders[1])[["difference", "p"]], expected[["difference", "p"]])


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("\t44", "\t4,400", "line 3, column age"),
        ("\t44", "\t44 years", "line 3, column age"),
        ("sub-02", "sub-01", "repeats line 2"),
        ("\t44", "\t44\t7", "line 3"),
    ],
)
def test_an_ambiguous_cell_is_named(folders, capsys, old, new, said):
    (folders[0] / "participants.tsv").write_bytes(CLEAN.replace(old, new).encode("cp1252"))
    assert qsmprep(*folders, *QUESTION, "--covariates", "age") == 65
    assert said in capsys.readouterr().err


def test_accents_match_in_any_encoding_and_normal_form(folders):
    composed, decomposed = "t\u00e9moin", "te\u0301moin"
    for content, asked in (
        (CLEAN.replace("control", composed).encode("cp1252"), decomposed),
        (CLEAN.replace("control", decomposed, 2).replace("control", composed).encode(), composed),
    ):
        (folders[0] / "participants.tsv").write_bytes(content)
        assert qsmprep(*folders, *QUESTION, "--reference-group", asked) == 0
        assert set(zip(comparison(folders[1]).contrast, comparison(folders[1]).n_reference, strict=True)) == {
            (f"addict - {composed}", 4)
        }


def test_one_protocol_with_two_phase_signs_is_not_pooled(folders, capsys):
    def signs(source, odd_scanner):
        for number, values in enumerate(VALUES, 1):
            sign, scanner = ("negative", odd_scanner) if number == 3 else ("positive", "A")
            add_scan(folders[1], f"sub-0{number}", values, PhaseSign=sign, PhaseSignSource=source, Scanner=scanner)
        return qsmprep(*folders, *QUESTION), "".join(capsys.readouterr())

    code, printed = signs("data", "A")
    assert code == 65 and "negative in sub-03" in printed
    code, printed = signs("--phase-sign", "A")
    assert code == 0 and "different phase signs" in printed
    code, printed = signs("data", "B")
    assert code == 0 and "different phase signs" not in printed


@pytest.mark.parametrize("facts", [{"Reference": "csf"}, {"BackgroundRemoval": "pdf"}, {"method": "tkd"}])
def test_different_methods_or_references_are_not_pooled(folders, capsys, facts):
    one(folders[1], "sub-03*stats.tsv").unlink()
    add_scan(folders[1], "sub-03", VALUES[2], **facts)
    assert qsmprep(*folders, *QUESTION) == 65
    assert "sub-03" in capsys.readouterr().err
    assert not (folders[1] / "group").exists()
    assert qsmprep(*folders, *QUESTION, "--exclude", "03") == 0


def test_everyone_left_out_is_named(folders, tmp_path, capsys):
    (folders[0] / "participants.tsv").write_text(
        CLEAN.replace("sub-02\tcontrol", "sub-02\tn/a") + "sub-09\taddict\t30\n"
    )
    ScanRecord("sub-01", error="The file is truncated.").save(folders[1])
    add_scan(folders[1], "sub-10", VALUES[0])
    (tmp_path / "exclude.txt").write_text("# moved\r\nsub-03 motion\r\n", encoding="utf-16")
    assert qsmprep(*folders, *QUESTION, "--exclude", tmp_path / "exclude.txt") == 0
    printed = capsys.readouterr().out
    assert all(
        text in printed
        for text in ("sub-01: failed", "sub-02: group is n/a", "sub-03: excluded", "sub-09: missing", "sub-10: not in")
    )
    assert (comparison(folders[1]).n[0], comparison(folders[1]).n_reference[0]) == (2, 3)
    assert qsmprep(*folders, *QUESTION, "--exclude", "sub-77") == 64


def test_sessions_files_give_a_paired_comparison(tmp_path):
    root, out = new_dataset(tmp_path / "in"), tmp_path / "out"
    (root / "participants.tsv").write_text(CLEAN)
    for number in range(4):
        subject = f"sub-0{number + 1}"
        (root / subject).mkdir()
        (root / subject / f"{subject}_sessions.tsv").write_text("Session_ID;Drug\n1;placebo\nses-02;active\n")
        add_scan(out, f"{subject}_ses-01", VALUES[number])
        add_scan(out, f"{subject}_ses-02", VALUES[number + 4])
    assert qsmprep(root, out, "group", "--group-column", "drug", "--no-report") == 0
    np.testing.assert_allclose(comparison(out).t, stats.ttest_rel(VALUES[4:], VALUES[:4]).statistic, rtol=1e-6)


def test_a_formula_tests_group_by_session(tmp_path, capsys):
    root, out = new_dataset(tmp_path / "in"), tmp_path / "out"
    (root / "participants.tsv").write_text(CLEAN)
    change = np.random.default_rng(1).normal(0, 0.002, (8, 3)) + 0.01 * (np.array(GROUPS) == "addict")[:, None]
    for number in range(8):
        add_scan(out, f"sub-0{number + 1}_ses-pre", VALUES[number])
        add_scan(out, f"sub-0{number + 1}_ses-post", VALUES[number] + change[number])
    assert qsmprep(root, out, "group", "--formula", "Group * session", "--no-report") == 0
    rows = comparison(out).set_index("contrast").loc["(addict - control) x (ses-post - ses-pre)"]
    np.testing.assert_allclose(rows.t, stats.ttest_ind(change[::2], change[1::2]).statistic, rtol=1e-4)
    printed = capsys.readouterr().out
    assert "value ~ group + session + group:session + (1 | person)" in printed and "6 degrees of freedom" in printed


def test_a_group_that_goes_with_the_scanner_is_warned_of(folders, capsys):
    def printed(teslas, *options):
        for number, tesla in enumerate(teslas):
            add_scan(folders[1], f"sub-0{number + 1}", VALUES[number], MagneticFieldStrength=tesla)
        assert qsmprep(*folders, *QUESTION, *options) == 0
        return capsys.readouterr().out

    assert "confounded with field strength (addict: 4 with 7; control: 4 with 3)" in printed([7, 3] * 4)
    assert not re.search("confounded|pooled", printed([2.89, 3] * 4))
    assert "Scans at 3 and 7 T are pooled" in printed([7] * 4 + [3] * 4)
    sites = (f"{line}\t{site}\n" for line, site in zip(CLEAN.splitlines(), ["site", *"11112222"], strict=True))
    (folders[0] / "participants.tsv").write_text("".join(sites))
    assert not re.search("confounded|pooled", text := printed([7] * 4 + [3] * 4, "--site-column", "site"))
    assert "value ~ group + site" in text


def test_another_question_leaves_the_first_ones_files(folders):
    assert qsmprep(*folders, *QUESTION) == 0
    before = {path: path.read_bytes() for path in (folders[1] / "group").iterdir()}
    assert qsmprep(*folders, "group", "--group-column", "age", "--analysis-label", "age") == 0
    assert all(path.read_bytes() == content for path, content in before.items())
    assert set(table(one(folders[1] / "group/analysis-age", "*comparison.tsv")).contrast) == {"per unit of age"}
    assert [path.name for path in folders[1].glob("group*.html")] == ["group-age.html"]


def test_both_sides_and_r2star_get_the_same_test(folders):
    assert qsmprep(*folders, *QUESTION, "--r2star") == 65
    for number, values in enumerate(VALUES, 1):
        rows = zip((1, 101), ("putamen_L", "putamen_R"), values[::2], (300, 100), strict=True)
        write_table(
            ScanOutputs(folders[1], f"sub-0{number}").stats("CIT168", "tv"),
            [{"index": i, "name": name, "mean": v, "r2star": 500 * v, "voxels": n} for i, name, v, n in rows],
        )
    assert qsmprep(*folders, *QUESTION, "--r2star", "--both-sides") == 0
    together = VALUES[:, ::2] @ (0.75, 0.25)
    for name, scale in (("hemi-both", 1), ("meas-R2star_hemi-both", 500)):
        (row,) = table(folders[1] / f"group/seg-CIT168_desc-tv_{name}_comparison.tsv").itertuples()
        assert row.name == "putamen"
        assert row.difference == pytest.approx(scale * (together[::2].mean() - together[1::2].mean()), rel=1e-4)


def test_tables_with_the_former_regions_pool_with_todays(folders):
    for number, (first, second, _) in enumerate(VALUES):
        rows = [{"index": 7, "name": "substantia_nigra_compacta" + "_pbp_vta" * (number > 3) + "_L", "mean": first}]
        rows += [{"index": 21, "name": "thalamus_L", "mean": second}] * (number > 3)
        write_table(ScanOutputs(folders[1], f"sub-0{number + 1}").stats("CIT168", "tv"), rows)
    assert qsmprep(*folders, *QUESTION) == 0
    counts = comparison(folders[1]).set_index("name").n
    assert dict(counts) == {"substantia_nigra_compacta_pbp_vta_L": 4, "thalamus_L": 2}


def test_the_report_sorts_flags_outliers_and_keeps_text_as_text(folders):
    (folders[0] / "participants.tsv").write_text(CLEAN.replace("addict", "=1+<img src=x>$a^$"))
    add_scan(folders[1], "sub-05", VALUES[4], BrainVolumeMl=700.0)
    (folders[1] / "sub-05.html").touch()
    assert qsmprep(*folders, "group", "--group-column", "group") == 0
    page = in_browser(
        folders[1] / "group.html",
        """const [results, quality] = document.querySelectorAll("table");
           const column = i => [...results.tBodies[0].rows].map(r => r.cells[i].textContent);
           const button = results.querySelectorAll("th button")[1];
           button.click(); const rising = column(1).map(Number); button.click();
           return {rising, falling: column(1).map(Number), contrast: document.querySelector("h3").textContent,
                   dots: document.querySelectorAll("circle").length,
                   images: [...document.images].map(i => i.naturalWidth > 500),
                   flagged: [...quality.querySelectorAll(".marked")]
                       .map(c => c.parentElement.querySelector("a").getAttribute("href"))}""",
    )
    assert page["rising"] == sorted(page["rising"]) == page["falling"][::-1]
    assert page["contrast"] == "=1+<img src=x>$a^$ - control"
    assert (page["dots"], page["images"], page["flagged"]) == (8 * 3, [True] * 3, ["sub-05.html"])
    assert comparison(folders[1]).contrast[0].startswith("'=")


@pytest.mark.slow
def test_the_demo_finds_its_planted_effects(tmp_path, capsys):
    assert tools("demo", tmp_path, "--subjects", 4) == 0
    out = tmp_path / "qsmprep"
    differences = table(out / "group/seg-CIT168_desc-hybrid_comparison.tsv").set_index("name").difference
    assert differences["putamen_L"] > 0.01 and differences["putamen_R"] > 0.01
    assert differences["caudate_L"] < -0.005 and differences["caudate_R"] < -0.005
    cortex = table(out / "group/seg-cortex_desc-hybrid_comparison.tsv").set_index("name").difference
    assert set(cortex.nlargest(2).index) == {"precentral_L", "precentral_R"}
    assert "Warning for sub-05: The head moved" in (printed := capsys.readouterr().out)
    assert "Left out sub-05" in printed
    putamen = tuple(np.rint(np.linalg.inv(template_grid(2)[1]) @ (-26, 1, 0, 1))[:3].astype(int))
    addicts, controls = (data(one(out, f"group-{name}_*stat-mean*")) for name in ("addict", "control"))
    assert addicts[putamen] > controls[putamen] > 0.02
    shown = in_browser(out / "group.html", "return [...document.images].map(i => i.naturalWidth > 500)")
    assert shown == [True] * len(list(out.glob("group/*.png"))) and len(shown) >= 7
    assert_valid_bids(out)
