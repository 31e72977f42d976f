import warnings

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

from osga_torch import OSGA, minimize

pytestmark = pytest.mark.filterwarnings("error:OSGA")
INPUTS = torch.arange(120.0).square().sin().view(30, 4)
TARGETS = INPUTS @ torch.tensor([0.2, 0.9, 0.5, 0.7])


def run(optimizer, loss, steps=5):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return [optimizer.step(closure).item() for _ in range(steps)]


def misfit(model):
    return (model(INPUTS)[:, 0] - TARGETS).abs().sum()


def test_autocast_serves_no_stale_weights():
    model = torch.nn.Linear(4, 1)
    with torch.autocast("cpu"):
        run(OSGA(model.parameters(), 0, 1), lambda: (model(INPUTS)[:, 0] - TARGETS).square().sum(), 10)
    assert model.weight[0].tolist() == pytest.approx([0.2, 0.9, 0.5, 0.7], abs=0.02)


def test_inference_mode():
    x = torch.zeros(2, requires_grad=True)
    with torch.inference_mode():
        assert minimize(lambda x: (x - 0.5).square().sum(), torch.zeros(2), 0, torch.ones(2)).fun < 1e-10
        assert run(OSGA([x], 0, 1), lambda: (x - 0.5).square().sum())[-1] < 1e-10


def test_a_bound_changed_in_place():
    x, lb = torch.ones(2, requires_grad=True), torch.zeros(2)
    optimizer = OSGA([x], lb, [None, 2])
    run(optimizer, x.sum)
    lb[0] = 0.25
    run(optimizer, x.sum)
    assert x.tolist() == [0.25, 0]


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_distributed_checkpoint_resumes_bit_for_bit(tmp_path):
    model, twin = torch.nn.Linear(4, 1), torch.nn.Linear(4, 1)
    optimizer, resumed = (OSGA(one.parameters(), 0, 1) for one in (model, twin))
    run(optimizer, lambda: misfit(model), 2)
    dcp.save({"optimizer": get_optimizer_state_dict(model, optimizer)}, checkpoint_id=tmp_path)
    state = {"optimizer": get_optimizer_state_dict(twin, resumed)}
    dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(twin, resumed, state["optimizer"])
    assert run(resumed, lambda: misfit(twin)) == run(optimizer, lambda: misfit(model))


def test_keys_that_do_nothing_and_schedulers_are_named():
    x = torch.zeros(2, requires_grad=True)
    for key in ("lr", "momentum"):
        with pytest.warns(UserWarning, match=f"ignores the group key '{key}'"):
            OSGA([{"params": [x], key: 1}])
    with pytest.raises(TypeError, match="no learning rate"):
        torch.optim.lr_scheduler.ExponentialLR(OSGA([{"params": [x], "name": "mine"}]), 0.9)


@pytest.mark.slow
def test_lightnings_gradient_accumulation_is_named(tmp_path):
    import lightning

    class Fit(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(torch.zeros(1))

        def training_step(self, batch):
            return (self.x - batch).square().sum()

        def configure_optimizers(self):
            return OSGA(self.parameters())

    options = {"logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path, "accelerator": "cpu"}
    with pytest.warns(RuntimeWarning, match="accumulate_grad_batches"):
        trainer = lightning.Trainer(max_epochs=1, accumulate_grad_batches=2, **options)
        trainer.fit(Fit(), torch.utils.data.DataLoader([1.0, 3.0]))


def test_values_and_answers_from_numpy_and_lists():
    with warnings.catch_warnings(action="error"):
        linear = minimize(lambda x: (0.1 * x.item(), [0.1]), torch.ones(1).double(), -5, 5, jac=True)
    assert linear.lower_bound == pytest.approx(-0.5, abs=1e-14)
    assert minimize(lambda x: (np.float32(x @ x), 2 * x.numpy()), np.ones(2, np.float32), jac=True).success
    for answer in (np.True_, torch.tensor(True)):
        kinked = minimize(lambda x: (INPUTS @ x - 1).abs().sum(), torch.zeros(4), callback=lambda _, a=answer: a)
        assert kinked.status == "callback"


def test_complex_parameters_without_bounds():
    matrix, target = torch.randn(9, 4, dtype=torch.complex128), torch.randn(9, dtype=torch.complex128)
    z = torch.zeros(4, dtype=torch.complex128, requires_grad=True)
    optimizer, best = OSGA([z]), torch.linalg.lstsq(matrix, target).solution

    def closure():
        optimizer.zero_grad()
        (loss := (matrix @ z - target).abs().square().sum()).backward()
        return loss

    step = torch.compile(optimizer.step, backend="eager")
    for _ in range(10):
        step(closure)
    assert optimizer.success and "convex" in optimizer.message and torch.allclose(z, best, atol=1e-4)
    assert torch.allclose(minimize(lambda z: (matrix @ z - target).abs().square().sum(), 0 * best).x, best, atol=1e-4)


@pytest.mark.parametrize("size", [2, 20, 100])
@pytest.mark.parametrize("first", [0, 1.5])
def test_a_minimum_of_zero_at_the_origin_is_a_success(size, first):
    weights, centre = torch.arange(1.0, size + 1).double(), first * torch.eye(size)[0]
    result = minimize(lambda w: weights @ (w - centre).square(), torch.ones_like(weights), -2, 3)
    assert result.success and result.fun < 1e-18
