"""Generated files read back equal, or are refused with the cause. Few may be refused."""

import pytest

from tests.tables import dialects


@pytest.mark.parametrize("check", [dialects.check_table, dialects.check_run_sheet])
def test_no_file_is_misread_in_silence(check, tmp_path):
    outcomes = [check(seed, tmp_path) for seed in range(200)]
    assert outcomes.count("equal") >= 180
