"""The names, signatures, defaults, flags and JSON keys that the user docs of a release show, and nothing else."""

import importlib
import inspect
import json

import numpy as np
import pytest
import torch

from osga_torch import OSGA, Status, minimize
from restoration import InputError, RestorationWarning, deblur
from restoration.cli.arguments import parse

ANY = object()  # A default whose effect is promised, and not its spelling.

SIGNATURES = {
    "osga_torch.OSGA": lambda params, lb=None, ub=None, *, distributed=True: None,
    "osga_torch.minimize": lambda fun, x0, lb=None, ub=None, *, max_iter=None, max_eval=None, tol=None, jac=False,
    callback=None, differentiable=False, **options: None,
    "osga_torch.solve_subproblem": lambda gamma, h, x0, q0, lb=None, ub=None, method="active-set": None,
    "restoration.deblur": lambda y, psf, lam="auto", *, noise="gaussian", loss=None, regularizer="itv",
    boundary="unknown", mask=None, bounds="auto", channel_axis=None, spacing=None, solver=ANY, max_iter=None,
    tol=None, backend="auto", callback=None, gamma=None, offset=None, region=None, amount=1,
    differentiable=False: None,
    "restoration.denoise": lambda y, lam="auto", *, spatial_dims=2, **options: None,
    "restoration.inpaint": lambda y, mask, lam="auto", **options: None,
    "restoration.restore": lambda y, psf="auto", **options: None,
    "restoration.restore_file": lambda path, output=None, psf="auto", *, mask=None, channel_axis=None, reference=None,
    figure=None, save_psf=None, dtype=None, series=None, device="auto", tile=None, workers=None, scheduler=None,
    force=False, **options: None,
    "restoration.reconstruct": lambda y, operator, lam, *, x0=None, regularizer="itv", loss="l2", bounds=None,
    spatial_dims=2, max_iter=None, tol=None, solver="auto", differentiable=False: None,
    "restoration.PsfField": lambda psfs: None,
    "restoration.psnr": lambda x, truth: None,
    "restoration.isnr": lambda x, y, truth: None,
    "restoration.ssim": lambda x, truth, channel_axis=None: None,
    "restoration.TotalVariation": lambda kind="itv", spatial_dims=2, channel_axis=None: None,
    "restoration.transforms.Blur": lambda psf, boundary="reflect": None,
    "restoration.transforms.AddNoise": lambda noise="gaussian", level=0.01: None,
    "restoration.transforms.Restore": lambda psf=None, lam="auto", **options: None,
}  # fmt: skip
CHOICES = {
    "--noise": "gaussian salt-pepper poisson auto",
    "--loss": "l2 l1 poisson",
    "--regularizer": "itv atv l1 l2 roughness learned auto",
    "--boundary": "unknown periodic reflect",
    "--gamma": "none srgb pq hlg auto 2.2",
    "--offset": "auto 100",
    "--dtype": "uint8 uint16 float32 float64",
    "--solver": "osga admm primal-dual mfista psga psga2 drpd1 drpd2 osga-paper"
    " richardson-lucy multiplicative unrolled auto",
    "--backend": "auto torch numba triton",
}
FLAGS = (
    "a.png -o b.png --output b.png --mask m.png --lam 1 --bounds 0,1 --spacing 1,1 --channel-axis 0 --max-iter 1"
    " --tol 1 --device cpu --tile 8 --workers 1 --reference c.png --figure f.png --json --force --quiet",
    "a.png --mask m.png --scheduler tcp://127.0.0.1:1",
    "a.png --mask m.png --series 0 --save-psf p.txt --region 0,0,8,8 --amount 0.5",
    "--image camera --mask m.png --level 0.1 --seed 1",
)
JSON_KEYS = "objective lower_bound lam bounds motion n_iter status message solver backend seconds output"
JSON_KEYS += " noise regularizer gamma changed"


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_calls_still_bind_and_mean_the_same(name):
    module, attribute = name.rsplit(".", 1)
    now = inspect.signature(getattr(importlib.import_module(module), attribute)).parameters
    released = inspect.signature(SIGNATURES[name]).parameters
    for place, old in enumerate(released.values()):
        assert now[old.name].kind == old.kind
        assert old.default in (old.empty, ANY) or now[old.name].default == old.default
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == old.name
    added = [now[key] for key in now if key not in released]
    assert all(new.default is not new.empty or new.kind == new.VAR_KEYWORD for new in added)


def test_the_optimizer_takes_each_documented_option():
    options = {"history_size": 0, "f_target": 0.0, "q0": 1.0, "mu": 0.0, "subproblem": "root"}
    options |= {"delta": 0.9, "alpha_max": 0.7, "kappa": 0.5, "kappa_prime": 0.5}
    assert OSGA([torch.ones(2, requires_grad=True)], **options).status == "running"
    assert minimize(lambda x: x @ x, [1.0], max_iter=20, **options).fun < 1


def test_results_statuses_and_errors():
    restored, minimised = deblur(np.eye(8), "disk:1", 0.1, max_iter=1), minimize(lambda x: x @ x, [1.0], max_iter=1)
    fields = "image objective lower_bound lam bounds motion n_iter status message solver backend history"
    assert {"psf", "field", "noise", "regularizer", "gamma", "changed", "confidence"} <= set(dir(restored))
    assert restored.solver == "osga" and "success" in dir(minimised)
    assert {"step", "lower_bound", "status", "success", "reset"} <= set(dir(OSGA))
    assert set(fields.split()) <= set(dir(restored))
    assert {"x", "fun", "lower_bound", "eta", "n_iter", "n_eval", "status", "message", "history"} <= set(dir(minimised))
    for status in ("running", "converged", "stalled", "settled", "target", "max_iter", "max_eval", "callback"):
        assert Status[status.upper()] == status
    assert issubclass(InputError, ValueError) and issubclass(RestorationWarning, UserWarning)


@pytest.mark.parametrize(
    "command", ["restore", "deblur --psf disk:1", "denoise --spatial-dims 3", "inpaint --spatial-dims 2"]
)
def test_released_flags_still_parse(command):
    choices = [f"a.png --mask m.png {flag} {value}" for flag, values in CHOICES.items() for value in values.split()]
    assert all(parse(f"{command} {flags}".split()).command == command.split()[0] for flags in (*FLAGS, *choices))
    assert parse(["reproduce", "-o", "d", "--quick", "--fingerprint", "f.png", "--force", "--quiet"]).quick
    assert parse(["view", "a.png", "--port", "8000", "--no-browser"]).port == 8000


@pytest.mark.parametrize(
    ("command", "psf", "solver"), [("deblur --psf disk:1", "disk:1", "osga"), ("denoise", [[1]], "admm")]
)
def test_the_commands_defaults_and_json_keys(osga, command, psf, solver):
    y = np.random.default_rng(0).random((20, 24), np.float32)
    np.save("a.npy", y)
    summary = json.loads(osga(*command.split(), "a.npy", "--reference", "a.npy", "--figure", "f.png", "--json")[1])
    assert {*JSON_KEYS.split(), "psnr", "isnr", "ssim", "input", "figure"} <= set(summary)
    expected = deblur(y, psf, noise="gaussian", regularizer="itv", boundary="unknown", solver=solver)
    assert (summary["solver"], summary["output"]) == (solver, "a-restored.npy")
    assert np.array_equal(np.load("a-restored.npy"), expected.image)


@pytest.mark.parametrize(
    "spec", ["uniform:3", "gaussian:1", "gaussian:5,3", "disk:2", "motion:5,30", "motion:auto", "auto",
             "widefield:1.4,520", "widefield:1.2,520,1.33", "confocal:1.4,520", "confocal:1.2,520,1.33"],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::restoration.RestorationWarning")
def test_released_psf_specs(spec):
    assert deblur(np.eye(8), spec, 0.1, spacing=(0.1, 0.1), max_iter=1).psf.sum() == pytest.approx(1)
