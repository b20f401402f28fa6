import numpy as np

from fairminmax.encoders.table.feature_map import FeatureMap


def expand(features, rows):
    return features(np.array(rows, dtype=np.float32))


def test_ramps_span_the_number_and_level_off_outside_its_range():
    values = np.random.default_rng(0).lognormal(size=(500, 1)).astype(np.float32)
    features = FeatureMap.fit(values, [0])
    ramps = expand(features, values)
    np.testing.assert_allclose(ramps.mean(0), 0, atol=1e-5)
    residual = np.linalg.lstsq(ramps, values - values.mean())[1]
    assert residual < 1e-6
    np.testing.assert_allclose(*expand(features, [[values.max()], [1e30]]), atol=1e-6)


def test_labels_add_knots_at_a_spike_and_none_for_noise():
    rng = np.random.default_rng(0)
    values = rng.integers(100, size=(5000, 1)).astype(np.float32)
    noise = rng.random(5000) < 0.1
    plain = FeatureMap.fit(values, [0])
    assert FeatureMap.fit(values, [0], labels=noise).width == plain.width
    spike = values[:, 0] == 42
    ramps = expand(FeatureMap.fit(values, [0], labels=noise | spike), values)
    assert np.linalg.lstsq(ramps, spike - spike.mean())[1] < 1e-6


def test_gaps_get_an_indicator_and_unseen_levels_get_none():
    matrix = np.array([[1, 0], [3, 1], [np.nan, 1], [2, 1]], dtype=np.float32)
    features = FeatureMap.fit(matrix, [0, 2], "standard")
    np.testing.assert_allclose(expand(features, [[np.nan, -1]]), [[0, 0.75, -0.25, -0.75]])
