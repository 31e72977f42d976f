import copy
import io
import math
import pickle

import pytest
import torch

from osga_torch import OSGA

pytestmark = pytest.mark.filterwarnings("error:OSGA's lower model")


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def run(optimizer, loss, steps):
    return [optimizer.step(closure_of(optimizer, loss)).item() for _ in range(steps)]


def kinked(x):
    matrix = torch.arange(240.0).square().sin().view(30, 8)
    return (matrix @ x.float() - torch.arange(30.0).cos()).abs().sum()


def test_awkward_parameters_and_groups():
    odd = [
        torch.zeros(2, 3, 4, 5).to(memory_format=torch.channels_last),
        torch.zeros(3, 4, dtype=torch.float64).T,
        torch.tensor(5.0),
        torch.zeros(0),
    ]
    unused, frozen = torch.full((2,), 7.0, requires_grad=True), torch.full((2,), 7.0)
    targets = [torch.rand(p.requires_grad_().shape) * 3 - 1 for p in odd]
    groups = [{"params": odd[:2], "ub": 0.5}, {"params": [*odd[2:], unused, frozen]}]
    optimizer = OSGA(groups, lb=0, ub=1)
    run(optimizer, lambda: sum((p - t).square().sum() for p, t in zip(odd, targets, strict=True)), 10)
    for p, target, ub in zip(odd, targets, (0.5, 0.5, 1, 1), strict=True):
        torch.testing.assert_close(p.detach().float(), target.clamp(0, ub), atol=2e-3, rtol=0)
    assert odd[0].is_contiguous(memory_format=torch.channels_last)
    assert (unused == 1).all() and (frozen == 7).all()


def test_steps_after_the_optimum_call_the_closure_and_stay():
    x, calls = torch.zeros(3, requires_grad=True), []
    optimizer = OSGA([x], 0, 1)
    run(optimizer, lambda: (x - 2).square().sum(), 5)
    assert run(optimizer, lambda: calls.append(1) or (x - 2).square().sum(), 20) == [3] * 20
    assert len(calls) == 20 and (x == 1).all() and optimizer.status == "converged"
    assert 3 - 1e-4 < optimizer.lower_bound <= 3


@pytest.mark.parametrize("failing_call", [1, 2, 3, 10, 30])
def test_an_interrupt_leaves_the_best_point(failing_call):
    x, values = torch.zeros(8, requires_grad=True), []
    optimizer = OSGA([x], -1, 1)

    def loss():
        if len(values) + 1 == failing_call:
            raise KeyboardInterrupt
        values.append(kinked(x).item())
        return kinked(x)

    with pytest.raises(KeyboardInterrupt):
        run(optimizer, loss, 5)
    interrupted = kinked(x).item()
    assert interrupted == min(values, default=kinked(torch.zeros(8)).item())
    assert run(optimizer, lambda: kinked(x), 10)[-1] < interrupted


@pytest.mark.parametrize("history_size", [0, None])
@pytest.mark.parametrize(
    "loss", [lambda x: (4 * x).cos().sum() + x.sum(), lambda x: (x - torch.rand(8)).square().sum()]
)
def test_a_failed_model_warns_once_and_claims_nothing(loss, history_size):
    x = torch.linspace(-0.3, 0.3, 8).requires_grad_()
    optimizer = OSGA([x], -2, 2, history_size=history_size)
    with pytest.warns(RuntimeWarning, match="not convex") as caught:
        run(optimizer, lambda: loss(x), 40)
    assert len(caught) == 1 and optimizer.lower_bound == -math.inf and optimizer.status != "converged"


def through_a_file(x, optimizer):
    file, twin = io.BytesIO(), x.detach().clone().requires_grad_()
    torch.save(optimizer.state_dict(), file)
    resumed = OSGA([twin])
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return twin, resumed


@pytest.mark.parametrize(
    "duplicate", [through_a_file, lambda *both: copy.deepcopy(both), lambda *both: pickle.loads(pickle.dumps(both))]
)
@pytest.mark.parametrize(("dtype", "history_size"), [(torch.float32, 0), (torch.float32, None), (torch.bfloat16, 3)])
def test_resumes_bit_for_bit(duplicate, dtype, history_size):
    x = torch.zeros(8, dtype=dtype, requires_grad=True)
    optimizer = OSGA([x], torch.full((8,), -0.3), 1, history_size=history_size)
    run(optimizer, lambda: kinked(x), 3)
    twin, resumed = duplicate(x, optimizer)
    assert run(optimizer, lambda: kinked(x), 6) == run(resumed, lambda: kinked(twin), 6)
    assert torch.equal(x, twin) and optimizer.lower_bound == resumed.lower_bound
    assert x.double().min() >= torch.tensor(-0.3).double()
    assert resumed.state_dict()["state"]["osga"]["engine"]["recurrence"]["h"].dtype == torch.float32


def test_wrong_checkpoints_are_refused_and_change_nothing():
    x, other = torch.zeros(8, requires_grad=True), torch.zeros(2, requires_grad=True)
    optimizer, small = OSGA([x], -1, 1), OSGA([other], 0, 1)
    run(optimizer, lambda: kinked(x), 2)
    run(small, other.sum, 1)
    bound, future = optimizer.lower_bound, optimizer.state_dict()
    future["state"]["osga"]["version"] = 99
    for state, message in (
        (future, "version 99"),
        (small.state_dict(), "2 trainable"),
        (torch.optim.Adam([x]).state_dict(), "not from"),
    ):
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    assert optimizer.lower_bound == bound


def test_the_papers_method_keeps_six_vectors():
    x = torch.zeros(1001, requires_grad=True)
    optimizer = OSGA([x], 0, 1, history_size=0)
    run(optimizer, lambda: (x - 0.3).abs().sum(), 3)
    engine = optimizer._solve.engine
    held = [value for part in (engine, engine.recurrence, engine.black_box) for value in vars(part).values()]
    assert sum(isinstance(value, torch.Tensor) for value in held) == 6


def test_reset_new_groups_new_bounds_and_hooks():
    x, y, hooked = torch.zeros(2, requires_grad=True), torch.zeros(2, requires_grad=True), []
    optimizer = OSGA([x], 0, 1)
    optimizer.register_step_post_hook(lambda *_: hooked.append(1))
    run(optimizer, lambda: -x.sum(), 3)
    optimizer.reset()
    assert run(optimizer, x.sum, 3)[-1] == 0
    optimizer.add_param_group({"params": [y], "lb": -2})
    assert run(optimizer, lambda: x.sum() + y.sum(), 3)[-1] == -4
    optimizer.param_groups[1]["lb"] = -3
    assert run(optimizer, lambda: x.sum() + y.sum(), 3)[-1] == -6
    assert len(hooked) == 12


def test_misuse_is_named():
    x = torch.zeros(2, requires_grad=True)
    with pytest.raises(TypeError, match="closure"):
        OSGA([x]).step()
    with pytest.raises(RuntimeError, match="backward"):
        OSGA([x]).step(x.sum)
    with pytest.raises(ValueError, match="lb > ub"):
        OSGA([x], 1, 0)
    with pytest.raises(ValueError, match="whole problem"):
        OSGA([{"params": [x], "mu": 1}])


def test_under_lightning(tmp_path):
    import lightning

    class Fit(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(torch.zeros(3))

        def training_step(self, batch):
            return (self.x - batch).square().sum()

        def configure_optimizers(self):
            return OSGA(self.parameters(), lb=0, ub=1)

    model = Fit()
    trainer = lightning.Trainer(
        max_epochs=8, accelerator="cpu", logger=False, enable_progress_bar=False, default_root_dir=tmp_path
    )
    trainer.fit(model, torch.utils.data.DataLoader([torch.tensor([-1, 0.5, 2])]))
    assert model.x.tolist() == pytest.approx([0, 0.5, 1], abs=1e-3)
    assert trainer.optimizers[0].status == "converged"
