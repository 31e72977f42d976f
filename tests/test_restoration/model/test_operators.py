import numpy as np
import pytest
import torch
from support import LOPSIDED, convolve

from restoration import InputError, RestorationWarning
from restoration.kernels import select_backend
from restoration.model.operators import blur_operator
from restoration.psf.given import make_psf

RNG = np.random.default_rng(0)
CASES = {
    "asymmetric, awkward size": ((13, 17), LOPSIDED),
    "asymmetric, fast size": ((15, 20), LOPSIDED),
    "separable": ((11, 77), np.outer([1, 4, 2, 1], [1, 2, 5, 9, 3, 1]) / 168),
    "larger than the image": ((3, 4), RNG.dirichlet(np.ones(30)).reshape(6, 5)),
    "separable and larger": ((2, 3), np.ones((4, 6)) / 24),
    "volume": ((5, 7, 9), RNG.dirichlet(np.ones(24)).reshape(2, 3, 4)),
    "signal": ((19,), np.array([0.1, 0.2, 0.4, 0.3])),
}


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("boundary", ["periodic", "reflect", "unknown"])
@pytest.mark.parametrize("case", CASES)
def test_equals_scipy_and_has_an_exact_adjoint(case, boundary, backend):
    shape, psf = CASES[case]
    scene = np.add(shape, psf.shape) - 1 if boundary == "unknown" else shape
    x, r = (torch.rand(2, *[1] * (3 - len(size)), *size, dtype=torch.float64) for size in (scene, shape))
    operator = blur_operator(make_psf(psf), boundary, select_backend(backend, x).image, r)
    forward, back = torch.empty_like(r), torch.empty_like(x)
    operator.forward(x, forward)
    operator.adjoint(r, back)
    np.testing.assert_allclose(
        forward[1].reshape(shape), convolve(x[1].numpy().reshape(scene), psf, boundary), atol=1e-12
    )
    assert (forward * r).sum().item() == pytest.approx((x * back).sum().item(), rel=1e-12)


def test_named_psfs():
    assert make_psf("uniform:9").weights == pytest.approx(np.full((1, 9, 9), 1 / 81))
    gaussian = make_psf("gaussian:5,7").weights[0]
    assert gaussian.shape == (7, 7) and gaussian[0, 3] / gaussian[3, 3] == pytest.approx(np.exp(-9 / 50))
    assert 1 / make_psf("disk:10").weights.max() == pytest.approx(100 * np.pi, rel=0.01)
    assert make_psf("motion:5,0").weights == pytest.approx(np.full((1, 1, 5), 0.2))
    rising = make_psf("motion:9,45").weights[0]
    assert rising[1, -2] > 0 == rising[1, 1]


def test_a_zero_margin_is_trimmed_without_a_shift():
    padded, plain = make_psf(np.pad(LOPSIDED * 700, 20)), make_psf(LOPSIDED)
    assert padded.centre == plain.centre and padded.weights == pytest.approx(plain.weights)


def test_a_psf_saved_for_an_fft_is_named():
    with pytest.warns(RestorationWarning, match="far from its centre"):
        make_psf(np.fft.ifftshift(np.pad(make_psf("gaussian:1").weights[0], 12)))


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (spec, "bad PSF spec")
        for spec in ("blob:3", "uniform", "uniform:2.5", "gaussian:-1", "disk:1,2", "disk:1e9", "motion:nan")
    ]
    + [(np.zeros((3, 3)), "all zero"), ([[np.nan]], "NaN"), ([[1, -2]], "positive sum"), (np.ones((2,) * 4), "axes")],
)
def test_bad_psfs(psf, message):
    with pytest.raises(InputError, match=message):
        make_psf(psf)
