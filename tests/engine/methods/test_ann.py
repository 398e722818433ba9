import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from twinopt import InputError
from twinopt.engine.methods.ann import AdaptiveNetwork
from twinopt.engine.space.space import Space
from twinopt.engine.surrogates.networks import perceptron
from twinopt.engine.surrogates.networks.network import plain_inputs_of
from twinopt.engine.surrogates.networks.perceptron import Perceptron, device_named

BOX = {"x": {"low": 0.0, "high": 1.0, "count": 5}}


def bowl(x):
    return sum((value - 0.3) ** 2 for value in x["x"])


def network(inputs=2, neurons=16, device="cpu"):
    return Perceptron(inputs, neurons, 0.01, torch.device(device), np.random.default_rng(0))


class Watch(TorchDispatchMode):
    """Stands the "meta" device in for a GPU. It notes each operation that computes with a tensor held elsewhere."""

    def __init__(self):
        super().__init__()
        self.strays, self.home = [], 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        # Adam counts its steps in a single number on the processor, whatever the device.
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        devices = {tensor.device.type for tensor in tensors if tensor.dim() or tensor.is_meta}
        name = operation.overloadpacket.__name__
        # A meta tensor holds no numbers, so those that are read back are made up.
        if devices == {"meta"} and name == "_local_scalar_dense":
            return 1.0
        if devices == {"meta"} and name == "_to_copy" and kwargs.get("device") == torch.device("cpu"):
            return torch.zeros(args[0].shape)
        self.home += devices == {"meta"}
        if "cpu" in devices and name not in ("_to_copy", "lift_fresh", "detach"):
            self.strays.append(name)
        return operation(*args, **kwargs)


@pytest.mark.parametrize("form", ["shared", "paper"])
def test_no_tensor_strays_from_the_chosen_device(run, monkeypatch, form):
    monkeypatch.setattr(perceptron, "device_named", {"cuda:1": torch.device("meta")}.get)
    with Watch() as watch:
        trace = run("ann", BOX, bowl, 36, {"device": "cuda:1", "epochs": 2, "form": form})
    assert len(trace.points) == 36
    assert watch.home > 100
    assert watch.strays == []


def test_the_watch_sees_a_stray_tensor():
    with Watch() as watch:
        network().predict(np.zeros((3, 2)))
    assert "addmm" in watch.strays


@pytest.mark.parametrize(
    ("device", "wanted"), [("auto", None), ("cpu", False), ("mps", False), ("cuda", True), ("cuda:1", True)]
)
def test_only_cuda_needs_a_reservation(device, wanted):
    assert AdaptiveNetwork(device=device).wants_gpu() is wanted


def test_pytorch_is_not_imported_before_the_search():
    script = (
        "import sys; from twinopt.engine.methods import method_class; from twinopt.engine.space.space import Space;"
        "method = method_class('ann')(); method.wants_gpu(); method.check(Space.read({'x': (0, 9)}));"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(("gpus", "automatic"), [(0, "cpu"), (1, "cuda")])
def test_auto_takes_a_gpu_if_there_is_one_and_a_missing_one_is_refused(monkeypatch, gpus, automatic):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    assert device_named("auto").type == automatic
    with pytest.raises(InputError, match=f'finds no "cuda:{gpus}"'):
        device_named(f"cuda:{gpus}")


def test_the_history_is_the_same_on_any_threads_and_pytorch_is_left_as_it_was(run):
    state, threads, histories = torch.get_rng_state(), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            histories.append(run("ann", BOX, bowl, 280, {"initial_population": 250}).points.tolist())
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    assert histories[0] == histories[1]
    assert torch.equal(state, torch.get_rng_state())


def test_the_layers_are_those_of_the_paper():
    assert [tuple(weights.shape) for weights, _ in network(15, 32).layers] == [(32, 15), (64, 32), (32, 64), (1, 32)]


def test_the_network_predicts_unseen_points():
    seen, unseen = np.random.default_rng(1).random((2, 150, 2))
    fitted = network()
    fitted.fit(seen, np.sin(3 * seen[:, 0]) * seen[:, 1], 200, 50)
    assert np.abs(fitted.predict(unseen) - np.sin(3 * unseen[:, 0]) * unseen[:, 1]).mean() < 0.03


def test_training_stops_early_when_nothing_is_left_to_learn():
    assert network().fit(np.zeros((2, 2)), np.array([-1.0, 1.0]), 500, 3) < 30


def test_a_choice_has_an_input_for_each_option():
    space = Space.read({"rule": ["a", "b", "c"], "size": (10, 14)})
    assert plain_inputs_of(space, np.array([[2, 1]])).tolist() == [[0.25, 0, 0, 1]]


def test_the_chance_of_selection_is_that_of_algorithm_2():
    rng, method = np.random.default_rng(0), AdaptiveNetwork(selection_sigmas=2)
    picks = np.concatenate([method.select(6, 1, rng) for _ in range(6000)])
    chances = np.exp(np.arange(6) ** 2 / (-2 * 3**2))
    assert np.bincount(picks) / 6000 == pytest.approx(chances / chances.sum(), abs=0.015)


@pytest.mark.parametrize(("costs", "spread"), [([0, 2, 3, 4], 0.16), ([0, 1, 3, 5], 0.2), ([0, 1, 2, 4], 0.25)])
def test_the_spread_adapts_as_in_algorithm_3(costs, spread):
    method = AdaptiveNetwork(success_ratio=0.5, spread_multiplier=0.8)
    assert method.adapt(0.2, np.array(costs), np.array([1, 2, 3, 4])) == pytest.approx(spread)


def test_the_network_picks_better_points_than_chance_does(run):
    def mean_cost(multiple):
        trace = run("ann", BOX, bowl, 60, {"candidate_multiple": multiple, "spread_multiplier": 1})
        return np.mean([bowl(x) for x in trace.experiment.run_log.space.decode(trace.points[20:])])

    assert mean_cost(20) < 0.6 * mean_cost(1)


def test_a_setting_of_the_papers_selects_its_form_and_is_never_ignored():
    given = [{}, {"neurons": 8}, {"candidates": 8}, {"form": "paper"}]
    methods = [AdaptiveNetwork.read(settings) for settings in given]
    assert [method.form for method in methods] == ["shared", "shared", "paper", "paper"]
    assert [AdaptiveNetwork.read(method.model_dump()) for method in methods] == methods
    with pytest.raises(InputError, match='spread has no effect with form = "shared"'):
        AdaptiveNetwork.read({"form": "shared", "spread": 0.5})


def test_the_shared_form_ends_far_nearer_to_the_optimum_than_the_papers(run):
    def least(form):
        trace = run("ann", BOX, bowl, 50, {"form": form})
        return min(bowl(x) for x in trace.experiment.run_log.space.decode(trace.points))

    assert least("shared") < 0.1 * least("paper")
