"""Peers that choose each run's level of fidelity. Both use one seed throughout, and know what each level costs."""

import numpy as np

from benchmarks.peers.trial import SpentError, Trial

FIRST_SHORT_RUNS, FIRST_REAL_RUNS, CANDIDATES = 16, 4, 512


class Account:
    """Makes runs for as long as the budget, in real runs, has room for them."""

    def __init__(self, trial: Trial) -> None:
        ((self._name, self.levels),) = trial.problem.fidelity.items()
        self._trial, self.left = trial, float(trial.points)

    def cost(self, position: np.ndarray, level: int) -> float:
        trial = self._trial
        if (price := level / self.levels[-1]) > self.left:
            raise SpentError
        self.left -= price
        outputs = trial.problem.run(x := trial.point(position), 10**6 * trial.seed, **{self._name: level})
        return float(trial.problem.scores(x[None], {name: np.array([[own]]) for name, own in outputs.items()})[0, 0])


def hyperband(trial: Trial) -> np.ndarray:
    """Optuna's TPE with its Hyperband pruner. A run that goes on to the real level pays only for the rest."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    box, account = trial.box, Account(trial)
    short, real = account.levels
    pruner = optuna.pruners.HyperbandPruner(short, real)
    study = optuna.create_study(
        study_name=str(trial.seed), sampler=optuna.samplers.TPESampler(seed=trial.seed), pruner=pruner
    )
    while account.left >= 1:
        asked = study.ask()
        position = np.array([asked.suggest_float(f"x{i}", box.outer_low[i], box.outer_high[i]) for i in range(box.n)])
        asked.report(account.cost(position, short), short)
        if asked.should_prune():
            study.tell(asked, state=optuna.trial.TrialState.PRUNED)
        else:
            account.left += short / real
            study.tell(asked, account.cost(position, real))
    return np.array(list(study.best_params.values()))


def botorch(trial: Trial) -> np.ndarray:
    """BoTorch's multi-fidelity process and max-value entropy search. It picks the best run point by the mean."""
    import torch
    from botorch.acquisition.cost_aware import InverseCostWeightedUtility
    from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import AffineFidelityCostModel, SingleTaskMultiFidelityGP
    from botorch.optim import optimize_acqf_mixed
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(trial.seed)
    torch.set_num_threads(1)
    box, n, account = trial.box, trial.box.n, Account(trial)
    real, shares = account.levels[-1], [level / account.levels[-1] for level in account.levels]
    sobol = torch.quasirandom.SobolEngine(n + 1, scramble=True, seed=trial.seed)
    inputs = sobol.draw(FIRST_SHORT_RUNS + FIRST_REAL_RUNS, dtype=torch.float64)
    inputs[:FIRST_SHORT_RUNS, n], inputs[FIRST_SHORT_RUNS:, n] = shares

    def gain(row: torch.Tensor) -> float:
        return -account.cost(box.at(row[:n].numpy()), round(float(row[n]) * real))

    def at_real_level(rows: torch.Tensor) -> torch.Tensor:
        return torch.cat([rows[..., :n], torch.ones_like(rows[..., n:])], dim=-1)

    gains, utility = (
        list(map(gain, inputs)),
        InverseCostWeightedUtility(AffineFidelityCostModel({n: 1.0}, fixed_cost=0)),
    )
    while True:
        model = SingleTaskMultiFidelityGP(
            inputs, torch.tensor(gains, dtype=torch.float64)[:, None], data_fidelities=[n]
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if not (affordable := [{n: share} for share in shares if share <= account.left]):
            return box.at(inputs[model.posterior(at_real_level(inputs)).mean.argmax(), :n].numpy())
        candidates = sobol.draw(CANDIDATES, dtype=torch.float64)
        search = qMultiFidelityLowerBoundMaxValueEntropy(
            model, candidates, cost_aware_utility=utility, project=at_real_level
        )
        bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, n + 1)
        row = optimize_acqf_mixed(search, bounds, 1, 4, affordable, raw_samples=128, options={"maxiter": 50})[
            0
        ].detach()
        gains.append(gain(row[0]))
        inputs = torch.cat([inputs, row])
