import os
from pathlib import Path

os.environ["NIPYPE_NO_ET"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"

import pytest
from filelock import FileLock
from hypothesis import settings
from support import RawScan, tools

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    if "QSMPREP_REAL_DATA" not in os.environ:
        pytest.skip("QSMPREP_REAL_DATA is not set to the folder of real scans")
    return Path(os.environ["QSMPREP_REAL_DATA"])


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Simulates a study once for all test processes."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared

    def simulate(*flags):
        root = shared / ("study" + "_".join(map(str, flags)))
        with FileLock(f"{root}.lock"):
            if not root.exists():
                assert tools("simulate", root, *flags, "--nprocs", 1) == 0
        return root

    return simulate


@pytest.fixture(scope="session")
def small_study(simulated):
    return simulated("--voxel-size", 3, "--echo-times", 0.004, 0.009, 0.014, 0.019)


@pytest.fixture(scope="session")
def head(small_study):
    return RawScan.read(small_study)
