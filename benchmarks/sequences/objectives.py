"""Objectives as Optuna's users write them. Each is free of noise, and has its optimum at 0."""

import math


def hartmann(trial):
    """Hartmann's function of three variables, which has four valleys."""
    x = [trial.suggest_float(f"x{i}", 0, 1) for i in range(3)]
    widths = [(3, 10, 30), (0.1, 10, 35), (3, 10, 30), (0.1, 10, 35)]
    centres = [(0.3689, 0.117, 0.2673), (0.4699, 0.4387, 0.747), (0.1091, 0.8732, 0.5547), (0.0381, 0.5743, 0.8828)]
    return 3.86278 - sum(
        depth * math.exp(-sum(w * (a - c) ** 2 for w, a, c in zip(width, x, centre, strict=True)))
        for depth, width, centre in zip((1, 1.2, 3, 3.2), widths, centres, strict=True)
    )


def rosenbrock(trial):
    x = [trial.suggest_float(f"x{i}", -2, 3) for i in range(5)]
    return sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(4))


def mixed(trial):
    """Log scales, integers and choices, where the best rate goes with the batch."""
    batch = trial.suggest_categorical("batch", [16, 32, 64, 128, 256, 512])
    rate = math.log10(trial.suggest_float("rate", 1e-6, 1, log=True) * 64 / batch)
    width = math.log2(trial.suggest_int("width", 8, 1024, log=True) / 200)
    kind = {"a": 0.4, "b": 0, "c": 1}[trial.suggest_categorical("kind", ["a", "b", "c"])]
    share, depth = trial.suggest_float("share", 0, 0.9, step=0.05), trial.suggest_int("depth", 1, 12)
    misses = (rate + 3.4) ** 2 / 2 + width**2 / 6 + abs(math.log2(batch / 128)) / 8
    return misses + kind + 2 * (share - 0.2) ** 2 + (depth - 4) ** 2 / 30


def rules(trial):
    """The best rule is the worst on average, and is good only at narrow settings of its own."""
    rule, base = trial.suggest_categorical("rule", ["push", "conwip", "kanban"]), trial.suggest_float("speed", 0, 1)
    base = 3 * (base - 0.7) ** 2
    if rule == "push":
        return base + 1.5
    if rule == "conwip":
        return base + 1 + abs(trial.suggest_int("cap", 1, 30) - 12) / 15
    cards, size = trial.suggest_int("cards", 1, 30), trial.suggest_float("size", 0, 1)
    return base + 6 * math.hypot((cards - 23) / 30, size - 0.2)


# With the standard deviation of the noise that the benchmark adds.
OBJECTIVES = {
    "hartmann": (hartmann, 0),
    "rosenbrock": (rosenbrock, 0),
    "mixed": (mixed, 0),
    "mixed-noisy": (mixed, 0.1),
    "rules-noisy": (rules, 0.05),
}
