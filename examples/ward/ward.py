"""Patients pass through triage, treatment and discharge, and queue for the staff of each."""

import heapq
import random

STAGES = {"triage": 9, "treatment": 32, "discharge": 14}  # mean minutes
PATIENTS = 1500


def simulate(x, seed):
    rng, clock, ready = random.Random(seed), 0.0, []
    for patient in range(PATIENTS):
        clock += rng.expovariate(1 / 6)
        ready.append((clock, patient))
    waited = 0.0
    for stage, minutes in STAGES.items():
        # Drawn for each patient beforehand, so that all designs meet the same patients.
        needs = [rng.expovariate(1 / minutes) for _ in range(PATIENTS)]
        free, done = [0.0] * x[stage], []
        for arrival, patient in sorted(ready):
            begin = max(arrival, free[0])
            heapq.heapreplace(free, begin + needs[patient])
            waited += begin - arrival
            done.append((begin + needs[patient], patient))
        ready = done
    return {"wait": waited / PATIENTS}
