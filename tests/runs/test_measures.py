import pandas as pd
import pytest

from fkjax.runs.measures import power_limits


def test_the_limits_of_power_are_exact_and_leave_out_failed_trials():
    summary = pd.DataFrame({"trials": 40, "failed": 8, "power": [0.0, 1.0]})
    edge = 0.025 ** (1 / 32)
    assert power_limits(summary.loc[0]) == pytest.approx((0, 1 - edge))
    assert power_limits(list(summary.itertuples())[1]) == pytest.approx((edge, 1))
