import numpy as np

from fairminmax.decision.alerts import CellWatch


def rows_to_alert(rng, held_out, rise):
    """For four cells that err a quarter of the time, of which the first then errs more."""
    errors = rng.binomial(held_out, 0.25, 4) / held_out
    watches = CellWatch.for_cells(errors, np.full(4, held_out), 0.8)
    for watch, rate in zip(watches, [0.25 + rise, 0.25, 0.25, 0.25], strict=True):
        watch.see(rng.random(3000) < rate, np.arange(1, 3001))
    return min((watch.raised_at for watch in watches if watch.raised_at), default=np.inf)


def test_unchanged_streams_stay_quiet_and_a_fall_is_seen():
    rng = np.random.default_rng(0)
    assert np.mean([np.isfinite(rows_to_alert(rng, 200, 0)) for _ in range(200)]) <= 0.05
    assert np.median([rows_to_alert(rng, 5000, 0.1) for _ in range(20)]) < 900
