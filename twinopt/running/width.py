"""`in_flight = "workers"`: as many points in flight as keep the machine's workers busy."""

import dataclasses
from typing import Any

from twinopt.cache.validate import CacheValidator
from twinopt.engine.experiment.plan import Plan
from twinopt.running.plan_key import note_key
from twinopt.running.session import Session
from twinopt.studies.schema import MOST_RUNS


def in_flight_for(workers: int, order: str) -> int:
    """In the order asked, a slow run holds back all that are behind it, so more must be under way."""
    return 1 if workers == 1 else 2 * workers if order == "asked" else workers + 1 + workers // 4


def with_in_flight_for_workers(plan: Plan, session: Session, validator: CacheValidator) -> Plan:
    """The number is stored, so that a resume or a larger budget repeats the search on any machine."""
    in_flight = in_flight_for(session.workers(validator.simulation), plan.order)
    endless = dataclasses.replace(plan, budget=MOST_RUNS, time_limit=None)
    key, kept = note_key(validator.simulation, "width", endless) + plan.seed.to_bytes(8), in_flight

    def keep(notes: dict[bytes, Any]) -> dict[bytes, int]:
        nonlocal kept
        kept = notes.get(key, in_flight)
        return {key: kept}

    session.store.amend(key, keep)
    if kept != in_flight:
        cure = f"give in_flight = {in_flight} to search anew for these workers"
        session.notify(
            f"This study began with {kept} points in flight, and keeps to that to find its runs again; {cure}."
        )
    return dataclasses.replace(plan, in_flight=kept)
