"""A café from opening to closing. Guests pay at a till, and then wait for their drink. Times are in minutes."""

import random

import simpy


def simulate(x, seed, guests_per_hour=70, hours=8):
    env, rng, waits = simpy.Environment(), random.Random(seed), []
    tills = simpy.Resource(env, x["tills"])
    baristas = simpy.Resource(env, x["baristas"])
    machines = simpy.Resource(env, x["machines"])

    def guest(paying, brewing, finishing):
        came = env.now
        with tills.request() as till:
            yield till
            yield env.timeout(paying)
        with baristas.request() as barista:
            yield barista
            with machines.request() as machine:
                yield machine
                yield env.timeout(brewing)
            yield env.timeout(finishing)
        waits.append(env.now - came - paying - brewing - finishing)

    def door():
        while env.now < 60 * hours:
            yield env.timeout(rng.expovariate(guests_per_hour / 60))
            env.process(guest(rng.uniform(0.3, 1.2), rng.uniform(1, 2), rng.expovariate(1 / 1.5)))

    env.process(door())
    env.run()
    return {"wait": sum(waits) / len(waits), "longest_wait": max(waits)}
