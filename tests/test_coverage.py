import numpy as np
import pytest
from support import chimap, qsmprep, sidecar, table, tools, truth

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("order", ["truncate-first", "background-first"])
def test_coverage_cuts_a_slab_around_the_pallidum(simulated, tmp_path, order):
    study = simulated("--voxel-size", 2)
    flags = ["--coverage", 48, "--truncation-order", order, "--atlas", "none", "--no-report", "--nprocs", 1]
    assert qsmprep(study, tmp_path, "participant", *flags) == 0
    chi, pallidum = chimap(tmp_path, method="hybrid"), np.isin(truth(study, "dseg") % 100, (5, 6))
    slices = np.flatnonzero(chi.any(axis=(0, 1)))
    assert len(slices) == {"truncate-first": 22, "background-first": 24}[order]
    assert slices.mean() == pytest.approx(np.argwhere(pallidum)[:, 2].mean(), abs=1.5)
    assert chi[pallidum].mean() == pytest.approx(
        truth(study)[pallidum].mean() - truth(study)[chi != 0].mean(), rel=0.15
    )
    assert "slab of 48 mm" in sidecar(tmp_path, method="hybrid")["Warnings"][0]


def test_the_sweep_shows_what_a_slab_costs(simulated, tmp_path):
    flags = ["--coverage", 32, 48, 128, "--inversion", "hybrid", "tkd", "--nprocs", 1]
    assert tools("coverage", simulated("--voxel-size", 2), tmp_path, *flags) == 0
    rows = table(tmp_path / "coverage.tsv")
    assert len(rows) == 3 * 2 * 2 * 3
    error = rows[rows.order == "truncate-first"].groupby(["method", "coverage_mm"]).error_percent.mean()
    assert error["tkd", 32] < error["tkd", 48] < -5 < error["tkd", 128]
    assert error["tkd", 48] < error["hybrid", 48] and abs(error["hybrid", 48]) < 10
    assert (tmp_path / "coverage.png").read_bytes().startswith(b"\x89PNG")
