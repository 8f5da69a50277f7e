import itertools

import numpy as np
import pytest
from scipy import ndimage

import cslsm


def tiny(shots=3, ratio=3, size=4):
    rng = np.random.default_rng(0)
    masks = rng.random((ratio, size, size))
    masks /= masks.max()
    a = np.kron(np.eye(shots), np.hstack([np.diag(m.ravel()) for m in masks]))
    b = a @ rng.random(shots * ratio * size**2)
    return b.reshape(shots, size, size), masks, a


def differences(depth, pixels, boundary):
    step = np.eye(depth) - np.roll(np.eye(depth), 1, axis=0)
    return np.kron(step if boundary == "periodic" else step[1:], np.eye(pixels))


@pytest.mark.parametrize("boundary", ["periodic", "free"])
@pytest.mark.parametrize("sweep", ["sequential", "red-black"])
@pytest.mark.parametrize("gamma", [0, 0.3])
@pytest.mark.parametrize(("count", "ratio"), [(3, 3), (2, 3), (1, 2), (1, 1)])
def test_tikhonov_reaches_the_directly_solved_minimiser(count, ratio, gamma, sweep, boundary):
    shots, masks, a = tiny(count, ratio)
    d = differences(count * ratio, 16, boundary)
    expected = np.linalg.solve(
        a.T @ a + 2 * 0.05 * np.eye(a.shape[1]) + gamma * d.T @ d, a.T @ shots.ravel()
    )
    result = cslsm.reconstruct(
        shots,
        masks,
        denoiser="tikhonov",
        rho=0.4,
        lam=0.05,
        gamma=gamma,
        sweep=sweep,
        boundary=boundary,
        tol=0,
        max_iter=200,
        threads=1,
    )
    np.testing.assert_allclose(result.volume.ravel(), expected, atol=1e-4)


def test_the_paper_preset_is_algorithm_1_as_printed():
    shots, masks, a = tiny()
    rho, lam, gamma, depth = 0.0068, 0.0018, 0.0010, 9

    def denoise(image, sigma):
        return ndimage.gaussian_filter(image, 1 + sigma)

    start = np.random.default_rng(1).random((depth, 4, 4))
    u, v, d = start.copy(), start.copy(), np.zeros_like(start)
    for _ in range(3):
        for n in range(depth):
            g = (rho * (v[n] + d[n]) + gamma * (u[n - 1] + u[(n + 1) % depth])) / (rho + 2 * gamma)
            u[n] = denoise(g, np.sqrt(lam / (rho + 2 * gamma)))
        right = a.T @ shots.ravel() + rho * (u - d).ravel()
        v = np.linalg.solve(a.T @ a + rho * np.eye(u.size), right).reshape(u.shape)
        d = d + v - u

    paper = cslsm.Settings(denoiser="tv", preset="paper").resolved()
    solver = cslsm.Solver(shots, masks, paper, denoiser=denoise, init=start, scale=1)
    for _ in range(3):
        solver.step()
    for got, expected in ((solver.u, u), (solver.v, v), (solver.d, d)):
        np.testing.assert_allclose(got, expected, atol=1e-5)


@pytest.mark.parametrize("boundary", ["periodic", "free"])
@pytest.mark.parametrize("denoiser", ["tikhonov", "tv"])
def test_the_lagrangian_falls_as_the_theorem_says(denoiser, boundary):
    shots, masks, a = tiny(size=6)
    lipschitz, lam, gamma = np.linalg.norm(a, 2) ** 2, 0.2, 0.5
    rho, d_matrix = 2.1 * lipschitz, differences(9, 36, boundary)
    solver = cslsm.Solver(
        shots,
        masks,
        denoiser=denoiser,
        rho=rho,
        lam=lam,
        gamma=gamma,
        scale=1,
        boundary=boundary,
        sweep="sequential",
    )
    states = []
    for _ in range(12):
        line = solver.step()
        u, v, d = (x.astype(float) for x in (solver.u, solver.v, solver.d))
        slopes = [np.diff(u, axis=axis, append=u.take([-1], axis)) for axis in (1, 2)]
        psi = np.sum(u**2) if denoiser == "tikhonov" else np.hypot(*slopes).sum()
        value = np.sum((a @ v.ravel() - shots.ravel()) ** 2) / 2 + lam * psi
        value += gamma / 2 * np.sum((d_matrix @ u.ravel()) ** 2)
        value += rho / 2 * (np.sum((v - u + d) ** 2) - np.sum(d**2))
        assert line.lagrangian == pytest.approx(value, rel=1e-5)
        assert line.primal_residual == pytest.approx(np.linalg.norm(v - u), rel=1e-3)
        states.append((value, u.ravel(), v.ravel()))

    for (before, u0, v0), (after, u1, v1) in itertools.pairwise(states):
        bound = (rho + 2 * gamma) / 2 * np.sum((u1 - u0) ** 2) + rho / 2 * np.sum((v1 - v0) ** 2)
        bound += (0.5 - lipschitz / rho) * np.sum((a @ (v1 - v0)) ** 2)
        assert after - before <= -bound + 1e-5
    assert solver.result().theorem_holds
    solver.update(rho=1.9 * lipschitz)
    assert not solver.result().theorem_holds


def test_the_run_stops_at_the_first_small_change(shots, masks, truth):
    result = cslsm.reconstruct(shots, masks, denoiser="tv", tol=0.01, truth=truth)
    changes = [line.change for line in result.history]
    assert result.converged
    assert changes[-1] < 0.01 <= min(changes[:-1])
    assert result.history[-1].psnr == pytest.approx(cslsm.psnr(truth, result.volume))
    assert len(cslsm.reconstruct(shots, masks, denoiser="tv", tol=0, max_iter=70).history) == 70


@pytest.mark.parametrize("denoiser", ["tikhonov", "tv", "ffdnet", "volumetric"])
@pytest.mark.parametrize("gain", [1e-9, 4000])
def test_units_of_shots_and_masks_do_not_matter(shots, masks, denoiser, gain):
    plain = cslsm.reconstruct(shots, masks, denoiser=denoiser).volume
    scaled = cslsm.reconstruct(gain * shots, masks * np.uint8(255), denoiser=denoiser).volume
    assert cslsm.psnr(plain, scaled / gain) > 55


@pytest.mark.parametrize("denoiser", ["tikhonov", "tv", "volumetric"])
def test_threads_do_not_change_the_result(shots, masks, denoiser):
    one, three = (
        cslsm.reconstruct(shots, masks, denoiser=denoiser, threads=n).volume for n in (1, 3)
    )
    np.testing.assert_array_equal(one, three)


def test_a_results_settings_repeat_it(shots, masks):
    first = cslsm.reconstruct(shots, masks, denoiser="tv", gamma=0)
    np.testing.assert_array_equal(
        cslsm.reconstruct(shots, masks, first.settings).volume, first.volume
    )


def test_an_update_carries_on_from_the_current_state(shots, masks):
    solver = cslsm.Solver(
        shots, masks, denoiser="tikhonov", rho=0.3, lam=0.01, gamma=0.1, tol=0, max_iter=200
    )
    before = solver.run().volume
    solver.update(rho=1.0)  # ρ does not move the minimiser
    assert not solver.done
    assert solver.step().change < 1e-5
    solver.update(lam=0.1)
    expected = cslsm.reconstruct(shots, masks, solver.settings).volume
    np.testing.assert_allclose(solver.run().volume, expected, atol=1e-4)
    assert np.abs(expected - before).max() > 0.01


def test_a_new_denoiser_brings_its_defaults_and_a_bad_update_changes_nothing(shots, masks):
    solver = cslsm.Solver(shots, masks, denoiser="tv", rho=0.02)
    solver.step()
    solver.update(denoiser="ffdnet")
    assert (solver.settings.rho, solver.settings.lam) == (
        0.02,
        cslsm.Settings(denoiser="ffdnet").resolved().lam,
    )
    for bad in ({"rho": -1}, {"denoiser": "nothing"}, {"dark": 3}):
        with pytest.raises(cslsm.InputError):
            solver.update(**bad)
    assert solver.settings.denoiser == "ffdnet"
    assert solver.step().iteration == 2


@pytest.mark.parametrize("wild", [lambda x, s: 30 * x, lambda x, s: x * np.nan])
def test_divergence_stops_the_run_with_advice(shots, masks, wild):
    with pytest.raises(cslsm.DivergenceError, match=r"diverged.*Raise ρ"):
        cslsm.reconstruct(shots, masks, denoiser=wild)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b, m: (b[:, 1:], m), "47×56 pixels, but the masks are 48×56"),
        (lambda b, m: (m, b), "swapped"),
        (lambda b, m: (np.where(b > 1, np.nan, b), m), "NaN"),
        (lambda b, m: (b, 0 * m), "all closed"),
        (lambda b, m: (b, 2.0 * m - 1), "closed must be 0"),
        (lambda b, m: (b + 1j, m), "real numbers"),
        (lambda b, m: (b[:0], m), "shape"),
        (lambda b, m: ("shots.tif", m), "read_stack"),
        (lambda b, m: (np.array([b, b]), m), "reconstruct_recording"),
        (lambda b, m: (np.broadcast_to(b[0], (10**7, 48, 56)), m), "GB of memory"),
    ],
)
def test_bad_data_is_refused_by_its_cause(shots, masks, change, message):
    with pytest.raises(cslsm.InputError, match=message):
        cslsm.reconstruct(*change(shots, masks), denoiser="tv")


def test_a_truth_or_init_that_does_not_fit_is_refused(shots, masks, truth):
    for keywords, message in (
        ({"truth": truth[1:]}, "19×48×56"),
        ({"init": truth[1:]}, "init"),
    ):
        with pytest.raises(cslsm.InputError, match=message):
            cslsm.Solver(shots, masks, denoiser="tv", **keywords)


def test_a_truth_in_other_units_is_scored_after_a_gain_that_is_named(shots, masks, truth):
    plain = cslsm.reconstruct(shots, masks, denoiser="tv", truth=truth)
    with pytest.warns(cslsm.AcquisitionWarning, match="gain of 0.00392"):
        scaled = cslsm.reconstruct(shots, masks, denoiser="tv", truth=255 * truth)
    assert scaled.history[-1].psnr == pytest.approx(plain.history[-1].psnr, abs=0.01)


def test_the_state_may_be_replaced_by_arrays_of_any_layout(shots, masks):
    plain, edited = (cslsm.Solver(shots, masks, denoiser="tv", max_iter=2) for _ in range(2))
    edited.u, edited.v = np.asfortranarray(edited.u), edited.v.astype(float)
    np.testing.assert_array_equal(edited.run().volume, plain.run().volume)
