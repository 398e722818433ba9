"""An outbreak in a town, day by day, by chance."""

import numpy as np

PEOPLE, DAYS = 20_000, 70


def simulate(x, seed):
    rng = np.random.default_rng(seed)
    susceptible, ill, in_hospital = PEOPLE - 100, 100, 0
    outputs = {"cases": [], "beds": []}
    for _ in range(DAYS):
        # Only the product of contacts and risk matters, and the result will say so.
        cases = rng.binomial(susceptible, 1 - np.exp(-x["contacts"] * x["risk"] * ill / PEOPLE))
        over = rng.binomial(ill, x["recovery"])
        in_hospital += rng.binomial(over, x["admitted"]) - rng.binomial(in_hospital, 0.1)
        susceptible, ill = susceptible - cases, ill + cases - over
        outputs["cases"].append(cases)
        outputs["beds"].append(in_hospital)
    return outputs
