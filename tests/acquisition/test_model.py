import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cslsm
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.model import ForwardModel

SHUTTERS = [None, "center-out", "top-down", "bottom-up"]


@st.composite
def models(draw):
    shots, ratio, rows, columns = (draw(st.integers(1, 5)) for _ in range(4))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    microscope = Microscope(
        rolling_shutter=draw(st.sampled_from(SHUTTERS)), reverse_masks=draw(st.booleans())
    )
    masks = rng.random((ratio, rows, columns), np.float32)
    masks = masks if draw(st.booleans()) else np.rint(masks)
    delay = microscope.row_timing.delays(rows, ratio)
    order = microscope.row_timing.mask_order(
        np.arange(shots * ratio + math.ceil(delay.max())), ratio
    )
    return ForwardModel(masks, order, delay, rng.random((shots, rows, columns)) > 0.1), rng


def matrix_of(model):
    basis = np.eye(math.prod(model.shape), dtype=np.float32).reshape(-1, *model.shape)
    return np.array([model.forward(e).ravel() for e in basis], float).T


@given(models())
def test_adjoint_identity(case):
    model, rng = case
    x, y = rng.random(model.shape, np.float32), rng.random(model.valid.shape, np.float32)
    assert np.vdot(model.forward(x), y) == pytest.approx(np.vdot(x, model.adjoint(y)), rel=1e-5)


@given(models())
def test_leverage_is_the_diagonal_of_the_damped_projection(case):
    a = matrix_of(model := replace(case[0], delay=np.floor(case[0].delay)))
    expected = np.diag(a.T @ np.linalg.solve(a @ a.T + 0.01 * np.eye(len(a)), a))
    found = model.leverage(range(model.shape[0]), slice(None), slice(None), 0.01)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-5)


@given(models(), st.sampled_from([1e-3, 0.1, 10]))
def test_woodbury_step_equals_a_dense_solve(case, rho):
    model, rng = case
    u, v, d = rng.random((3, *model.shape), np.float32)
    b, a, old_d = (
        rng.random(model.valid.shape, np.float32) * model.valid,
        matrix_of(model),
        d.copy(),
    )
    expected = np.linalg.solve(
        a.T @ a + rho * np.eye(u.size), a.T @ b.ravel() + rho * (u - d).ravel()
    )

    sums = model.data_step(b, (u, v, d), rho, threads=2)

    np.testing.assert_allclose(v.ravel(), expected, atol=2e-4)
    np.testing.assert_allclose(d, old_d + v - u, atol=1e-5)
    assert sums.misfit == pytest.approx(np.sum((a @ expected - b.ravel()) ** 2), rel=1e-3, abs=1e-9)


def test_squared_norm_is_the_largest_eigenvalue():
    masks = np.random.default_rng(0).random((3, 4, 4), np.float32)
    model = ForwardModel(masks, np.arange(9) % 3, np.zeros(4), np.ones((3, 4, 4), bool))
    assert model.squared_norm == pytest.approx(np.linalg.norm(matrix_of(model), 2) ** 2, rel=1e-5)


@given(models())
def test_the_weighted_step_equals_a_dense_solve(case):
    model, rng = case
    u, v, d, std = rng.random((4, *model.shape), np.float32)
    b, noise = rng.random((2, *model.valid.shape), np.float32) * model.valid
    a, s, c = matrix_of(model), std.ravel() ** 2 + 0.01, (u - d).ravel()
    exposure = matrix_of(replace(model, masks=np.ones_like(model.masks)))
    slack = 0.3 * exposure @ s / len(model.masks) + noise.ravel() + ~model.valid.ravel()
    expected = c + s * (a.T @ np.linalg.solve(a * s @ a.T + np.diag(slack), b.ravel() - a @ c))

    model.data_step(b, (u, v, d), 0.3, variances=(std, 0.1, noise))

    np.testing.assert_allclose(v.ravel(), expected, atol=2e-4)


@pytest.mark.parametrize("readout", [1, 0.53])
@pytest.mark.parametrize("shutter", SHUTTERS)
def test_each_row_integrates_from_its_own_start(shutter, readout):
    rng, ratio, rows = np.random.default_rng(0), 5, 23
    slices, masks = rng.random((25, rows, 6), "f4"), rng.random((ratio, rows, 6), "f4")
    expected = np.zeros((4, rows, 6))
    for y, shot, n in np.ndindex(rows, 4, 25):
        share = {
            None: 0,
            "center-out": abs(y - (rows - 1) / 2) / (rows / 2),
            "top-down": y / rows,
            "bottom-up": (rows - 1 - y) / rows,
        }[shutter]
        opens = (shot + readout * share) * ratio
        overlap = max(min(n + 1, opens + ratio) - max(n, opens), 0)
        expected[shot, y] += overlap * masks[n % ratio, y] * slices[n, y]

    delay = Microscope(rolling_shutter=shutter, readout=readout).row_timing.delays(rows, ratio)
    model = ForwardModel(masks, np.arange(25) % ratio, delay, np.ones((4, rows, 6), bool))
    np.testing.assert_allclose(model.forward(slices), expected, atol=1e-5)


@pytest.mark.parametrize("two_way", [False, True])
@pytest.mark.parametrize("shutter", SHUTTERS)
def test_the_simulator_integrates_in_continuous_time(shutter, two_way):
    def specimen(depth, sweep):  # a quadratic, whose slab means the spline inverts exactly
        return (1 + np.clip(sweep, 0, 2)) * (0.2 + depth**2)

    edges, timing = np.linspace(0, 1, 11), {"period": 11.3, "skip_slices": 3.4}
    slabs = 0.2 + np.diff(edges**3) / (3 * 0.1)
    movie = np.array([(1 + n) * slabs for n in range(3)])[..., None, None] * np.ones((7, 2))
    masks = np.random.default_rng(0).random((5, 7, 2))
    scan = {"scan": "sine", "bidirectional": True} if two_way else {}
    shots = cslsm.simulate(movie, masks, rolling_shutter=shutter, readout=0.9, **timing, **scan)

    delay = Microscope(rolling_shutter=shutter, readout=0.9).row_timing.delays(7, 5)
    for shot, y in np.ndindex(shots.shape[:2]):
        time = 5 * shot + delay[y] + (np.arange(5000) + 0.5) / 1000
        sweep, share = np.divmod((time - 3.4) / 11.3, 1)
        depth = (1 - np.cos(np.pi * (sweep + share))) / 2 if two_way else share
        light = specimen(depth, sweep) @ masks[time.astype(int) % 5, y] / 1000 / masks.max()
        np.testing.assert_allclose(shots[shot, y], light, atol=4e-3)


def test_forward_model_reproduces_the_video_benchmark(data):
    meas, mask, orig = (
        cslsm.read_stack(f"{data}/sci/traffic48_cacti.mat:{n}") for n in ("meas", "mask", "orig")
    )
    np.testing.assert_allclose(cslsm.simulate(orig, mask), meas, atol=1e-2)


def test_masks_are_the_documented_draw_and_have_cells():
    expected = np.random.default_rng(3).random((4, 9, 10)) < 0.5
    np.testing.assert_array_equal(cslsm.random_masks(4, (9, 10), seed=3), expected)
    coarse = cslsm.random_masks(4, (90, 91), cell=3, open_fraction=0.25)
    np.testing.assert_array_equal(coarse[:, ::3], coarse[:, 2::3])
    assert coarse.mean() == pytest.approx(0.25, abs=0.03)


def test_shot_noise_has_the_variance_of_its_photons():
    shots = cslsm.simulate(np.ones((2, 200, 200)), np.ones((2, 200, 200)), photons=50, read_noise=3)
    assert shots.var() * 50**2 == pytest.approx(100 + 3**2, rel=0.03)
