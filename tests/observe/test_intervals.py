import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_ctrl.observe.history.intervals import coarsen, join, select, total
from edge_ctrl.observe.history.packing import DamagedBlockError, pack, unpack


def random_rows(seed, count=40):
    rng = np.random.default_rng(seed)
    good = rng.random((count, 3)) < 0.7
    v_pu = np.where(good, rng.normal(1, 0.03, good.shape), np.nan)
    return {
        "start_s": 1.8e9 + np.arange(count),
        "good_s": good * rng.uniform(0.5, 1.5, (count, 1)),
        "v_pu": v_pu,
        "v_high_pu": v_pu + 0.01,
        "v_low_pu": v_pu - 0.01,
        "p_kw": np.where(good[:, :2], rng.uniform(0, 9, (count, 2)), np.nan),
    }


@settings(max_examples=25)
@given(st.integers(0, 1000), st.floats(0.5, 30), st.integers(0, 40))
def test_merging_in_any_stages_keeps_sums_means_and_extremes(seed, step_s, cut):
    rows = random_rows(seed)
    whole = total(join([coarsen(select(rows, part), step_s) for part in (slice(cut), slice(cut, None))]))
    weight_s = rows["good_s"].sum(axis=0)
    assert whole["good_s"][0] == pytest.approx(weight_s)
    assert whole["v_pu"][0] == pytest.approx(np.nansum(rows["v_pu"] * rows["good_s"], axis=0) / weight_s)
    assert whole["p_kw"][0] == pytest.approx(
        np.nansum(rows["p_kw"] * rows["good_s"][:, :2], 0) / weight_s[:2]
    )
    assert list(whole["v_high_pu"][0]) == list(np.nanmax(rows["v_high_pu"], axis=0))
    assert list(whole["v_low_pu"][0]) == list(np.nanmin(rows["v_low_pu"], axis=0))


def test_a_block_comes_back_with_exact_times_and_single_precision_values():
    rows = random_rows(1)
    rows["start_s"] += 0.123
    back = unpack(pack(rows))
    assert list(back["start_s"]) == list(rows["start_s"])
    for name, column in rows.items():
        np.testing.assert_allclose(back[name], column, rtol=1e-7)


def test_a_changed_or_cut_block_is_noticed():
    packed = pack(random_rows(1))
    for damaged in (packed[:-9], packed[:200] + bytes([packed[200] ^ 1]) + packed[201:], b""):
        with pytest.raises(DamagedBlockError):
            unpack(damaged)
