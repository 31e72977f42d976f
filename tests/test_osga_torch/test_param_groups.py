"""`OSGA` keeps torch.optim's contract: edits to `param_groups` act, and `state_dict` changes nothing."""

import copy
import io

import numpy as np
import pytest
import torch

from osga_torch import OSGA, Simplex

MATRIX = torch.arange(60.0).square().sin().view(15, 4).double()


def fitting(**options):
    """Return two parameters, their optimizer with one group for each, and a function that takes some steps."""
    a, b = (torch.full((2,), 2.0, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = OSGA([{"params": [a]}, {"params": [b]}], **options)

    def closure():
        optimizer.zero_grad()
        (loss := (MATRIX @ torch.cat([a, b]) - 1).abs().sum()).backward()
        return loss

    return a, b, optimizer, lambda steps=1: [optimizer.step(closure).item() for _ in range(steps)][-1]


def test_edited_options_act_and_must_agree():
    *_, optimizer, run = fitting(f_target=25.0)
    reached = run(3)
    assert optimizer.status == "target"
    optimizer.param_groups[0]["f_target"] = None
    with pytest.raises(ValueError, match="same in every group"):
        run()
    optimizer.param_groups[1]["f_target"] = None
    assert optimizer.status == "running" and run(3) < reached


def test_edited_constraints_act_in_any_form_and_are_saved():
    a, b, optimizer, run = fitting()
    first, second = optimizer.param_groups
    first["lb"], second["ub"] = np.array([3.0, 4.0]), [None, -1]
    run()
    first["lb"][0], second["ub"][1] = 6, -2
    run()
    assert a[0] >= 6 and b[1] <= -2
    second.update(ub=None, domain=Simplex(3))
    run()
    assert b.sum().item() == pytest.approx(3)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True)["param_groups"][0]["lb"].tolist() == [6, 4]


@pytest.mark.parametrize("frozen", [1, 2])
def test_a_checkpoint_of_a_frozen_model_does_not_disturb_the_run(frozen):
    *tensors, optimizer, run = fitting(lb=-3, ub=3)
    *_, undisturbed = fitting(lb=-3, ub=3)
    run(2)
    bound = optimizer.lower_bound
    for tensor in tensors[:frozen]:
        tensor.requires_grad_(False)
    saved, twin = optimizer.state_dict(), copy.deepcopy(optimizer)
    if frozen == 2:
        optimizer.load_state_dict(saved)
        assert twin.lower_bound == optimizer.lower_bound == bound
    for tensor in tensors:
        tensor.requires_grad_()
    assert run(2) == undisturbed(4)


def test_a_copy_notices_a_bound_that_is_edited_before_its_first_step():
    *_, optimizer, run = fitting(lb=1, ub=3)
    run(2)
    twin = copy.deepcopy(optimizer)
    twin.param_groups[0]["lb"] = -3
    assert optimizer.lower_bound > -np.inf and twin.lower_bound == -np.inf


def test_parameters_that_are_set_from_outside_are_the_new_start():
    a, _, optimizer, run = fitting(history_size=0, lb=-99, ub=99)
    best = run(5)
    with torch.no_grad():
        a.copy_(a.clone())
        assert optimizer.lower_bound > -np.inf
        a.fill_(90)
    assert run() > 10 * best


@pytest.mark.parametrize("key", ["weight_decay", "maximize", "Bounds", "lbs", "lower", "L1"])
def test_a_key_that_asks_for_another_problem_is_refused(key):
    with pytest.raises(ValueError, match=key):
        OSGA([{"params": [torch.zeros(1, requires_grad=True)], key: 1}])
    *_, optimizer, run = fitting()
    optimizer.param_groups[0].update(weight_decay=0.0, maximize=False, name="mine")
    run()
    optimizer.param_groups[1][key] = 1
    with pytest.raises(ValueError, match=key):
        run()


def test_an_older_checkpoint_with_such_a_key_still_opens():
    *_, optimizer, run = fitting()
    stored = optimizer.state_dict()
    stored["state"]["osga"]["version"], stored["param_groups"][0]["weight_decay"] = 2, 0.1
    with pytest.warns(UserWarning, match="dropped"):
        optimizer.load_state_dict(stored)
    assert run(2) < 25
