"""Gradients through solutions against finite differences; and the other habits of torch code."""

import pytest
import torch
from support import blocks

from osga_torch import minimize
from restoration import InputError, PsfField, RestorationWarning, TotalVariation, deblur, denoise, inpaint, reconstruct
from restoration.transforms import AddNoise, Blur, Restore

F64 = torch.float64
CLEAN = torch.tensor(blocks((12, 13)))
NOISY = CLEAN + 0.05 * torch.randn(12, 13, dtype=F64, generator=torch.Generator().manual_seed(0))
PSF = torch.tensor([[1, 2, 0], [3, 20, 4], [0, 2, 1]], dtype=F64)


def agrees_with_differences(solution, *given, step=2e-6):
    """Along one random direction for each argument, of one random sum of the solution."""
    leaves = [torch.as_tensor(one, dtype=F64).clone().requires_grad_() for one in given]
    result = solution(*leaves)
    weights = torch.randn_like(result)
    gradients = torch.autograd.grad((weights.conj() * result).real.sum(), leaves)
    for number, (leaf, gradient) in enumerate(zip(leaves, gradients, strict=True)):
        direction = torch.randn_like(leaf) * (leaf != 0)
        with torch.no_grad():
            ahead, behind = (
                solution(*leaves[:number], leaf + k * direction, *leaves[number + 1 :]) for k in (step, -step)
            )
        expected = (weights.conj() * (ahead - behind)).real.sum().item() / (2 * step)
        assert (gradient * direction).sum().item() == pytest.approx(expected, rel=0.01), number


EXACT = {"tol": 1e-14, "max_iter": 3000, "differentiable": True}


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"regularizer": "atv"}, marks=pytest.mark.slow),
        pytest.param({"boundary": "reflect"}, marks=pytest.mark.slow),
        pytest.param({"boundary": "periodic", "loss": "poisson"}, marks=pytest.mark.slow),
    ],
)
def test_deblur_by_the_data_lam_the_psf_and_active_bounds(options):
    def solution(y, lam, psf, lower, upper):
        return deblur(y, psf, lam, bounds=(lower, upper), **EXACT, **options).image

    agrees_with_differences(solution, NOISY.abs(), 0.02, PSF, 0.3, 0.7)


@pytest.mark.slow
def test_denoise_and_inpaint_in_colour_and_in_a_batch():
    agrees_with_differences(
        lambda y, lams: denoise(y, lams, **EXACT).image, torch.stack([NOISY, 1 - NOISY]), [0.03, 0.1]
    )
    colour, gaps = torch.stack([NOISY, NOISY.flip(0), CLEAN], -1), torch.eye(12, 13, dtype=torch.bool)
    agrees_with_differences(lambda y, lam: inpaint(y, gaps, lam, **EXACT).image, colour, 0.05)


@pytest.mark.slow
def test_reconstruct_by_the_operators_own_tensors():
    def solution(y, lam, gains):
        return reconstruct(
            torch.fft.fft2(y, norm="ortho"),
            lambda x: gains * torch.fft.fft2(x, norm="ortho"),
            lam,
            **EXACT | {"max_iter": 1500},
        ).image

    agrees_with_differences(solution, NOISY, 0.03, 1 + 0.1 * torch.rand(12, 13))


@pytest.mark.parametrize("jac", [False, True])
def test_minimize_by_its_bounds_and_the_tensors_inside(jac):
    def solution(matrix, target, lower, upper):
        def fun(x):
            misfit = matrix @ x - target
            return (misfit.cosh().sum(), matrix.T @ misfit.sinh()) if jac else misfit.cosh().sum()

        return minimize(fun, torch.zeros(6, dtype=F64), lower, upper, jac=jac, differentiable=True).x

    agrees_with_differences(solution, torch.randn(10, 6), torch.randn(10), -0.15, torch.full((6,), 0.2), step=1e-3)


def test_minimize_says_when_it_rests_on_a_kink():
    centre = torch.tensor([0.2, 3.0], requires_grad=True)
    with pytest.warns(RuntimeWarning, match="kink"):
        minimize(lambda x: (x - centre).square().sum() + x.abs().sum(), torch.ones(2), differentiable=True)


def test_memory_does_not_grow_with_the_iterations():
    def saved(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            denoise(NOISY.clone().requires_grad_(), 0.05, max_iter=iterations, differentiable=True)
        return sum(sizes)

    assert 0 < saved(200) == saved(20)


def test_whatever_cuts_a_graph_says_so():
    y, lam = NOISY.clone().requires_grad_(), torch.tensor(0.1, requires_grad=True)
    for cut in (
        lambda: denoise(y, 0.1, max_iter=1),
        lambda: deblur(NOISY, PSF, lam, max_iter=1),
        lambda: Restore(lam=0.1, max_iter=1)(y),
        lambda: AddNoise("poisson", 9)(y),
        lambda: reconstruct(NOISY, lambda x: lam * x, 0.1, max_iter=1),
        lambda: minimize(lambda x: (x - lam).square().sum(), torch.zeros(2)),
        lambda: minimize(lambda x: x.square().sum(), torch.zeros(2), lam),
    ):
        with pytest.warns((RestorationWarning, RuntimeWarning), match="differentiable=True"):
            cut()
    with pytest.raises(InputError, match="not learned"):
        denoise(y, regularizer="learned", differentiable=True)
    assert Restore(lam=lam, max_iter=5, differentiable=True)(NOISY).requires_grad


def test_blur_passes_gradients_to_the_image_and_the_psf():
    x, psf = NOISY[:5, :6].clone().requires_grad_(), (PSF[:2] + 1).requires_grad_()
    assert torch.autograd.gradgradcheck(Blur(PsfField(torch.rand(2, 2, 3, 3))), x)
    assert torch.autograd.gradcheck(Blur(PSF), x) and torch.autograd.gradcheck(lambda x, k: Blur(k)(x), (x, psf))
    assert torch.allclose(Blur(psf)(x), Blur(psf.detach())(x))


@pytest.mark.parametrize("kind", ["itv", "atv"])
def test_total_variation_under_torchs_transforms(kind):
    tv, x = TotalVariation(kind), NOISY[:4, :5].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(tv(x), x)
    assert torch.allclose(tv(x * (0.6 + 0.8j)), tv(x)) and torch.allclose(torch.func.grad(tv)(x), gradient)
    assert torch.allclose(torch.vmap(tv)(torch.stack([x, 3 * x])), torch.stack([tv(x), 3 * tv(x)]))
    assert torch.allclose(
        torch.autograd.grad(torch.compile(tv, fullgraph=True, backend="aot_eager")(x), x)[0], gradient
    )
    assert torch.autograd.gradgradcheck(tv, x)


def test_a_list_has_one_entry_for_each_image():
    batch, psfs, lams = torch.stack([NOISY, CLEAN])[:, None].repeat(1, 2, 1, 1), [PSF, torch.eye(3)], [1e-3, 0.1]
    alone = torch.stack([deblur(*one, max_iter=5).image for one in zip(batch, psfs, lams, strict=True)])
    assert torch.equal(deblur(batch, psfs, lams, max_iter=5).image, alone)
    assert torch.equal(
        deblur(batch, torch.stack(psfs)[:, None], torch.tensor(lams, dtype=F64), max_iter=5).image, alone
    )
    assert torch.equal(deblur(batch[0], PSF[None, None], 1e-3, max_iter=5).image, alone[0])
    assert (
        deblur(batch[0], [PSF] * 3, 0.1, max_iter=1).psf.ndim
        == deblur(batch[0], [PSF.tolist()] * 2, 0.1, max_iter=1).psf.ndim
        == 3
    )
    for wrong in ({"psf": PSF, "lam": [0.1] * 3}, {"psf": ["disk:1"] * 3}):
        with pytest.raises(InputError, match="length 3, but the batch has 4"):
            deblur(batch, **wrong)
