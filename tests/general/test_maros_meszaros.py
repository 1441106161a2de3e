"""A quick part of the Maros-Meszaros set, against its reference slopes."""

import json

import pytest

from benchmarks.common import DATA_SETTING, data_folder
from benchmarks.maros_meszaros import run_ours

FOLDER = data_folder("maros_meszaros")
pytestmark = pytest.mark.skipif(
    FOLDER is None, reason=f"{DATA_SETTING} does not name the data folder"
)

WITH_SLOPES = (
    "CONT-050 CVXQP3_S DUALC1 GOULDQP2 HS53 KSIP PRIMALC2 QBANDM QPCBOEI2 QSHIP04S STADAT3"
)
WITHOUT = "AUG3D LISWET1 QCAPRI QFFFFF80 QSCFXM1 QSCSD6 QSHARE1B YAO"


@pytest.mark.parametrize("name", f"{WITH_SLOPES} {WITHOUT}".split())
def test_is_solved_accurately_with_the_right_slope(name):
    run = run_ours(FOLDER / f"{name}.mat")
    assert run.status == "SOLVED" and run.within(1e-6)
    if name in WITH_SLOPES.split():
        if not (FOLDER / "slopes.json").exists():
            pytest.skip("the data folder has no reference slopes")
        assert run.slope_is(json.loads((FOLDER / "slopes.json").read_text())[name])
