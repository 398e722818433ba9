"""`in_flight = "workers"`: as many points in flight as keep the machine's workers busy."""

import dataclasses
from typing import Any

from twinopt.engine.experiment.plan import Plan
from twinopt.running.admission import Admission
from twinopt.running.plan_key import note_key
from twinopt.running.venue import Venue
from twinopt.studies.schema import MOST_RUNS


def width_for(workers: int, order: str) -> int:
    """In the order asked, a slow run holds back all that are behind it, so more must be under way."""
    return 1 if workers == 1 else 2 * workers if order == "asked" else workers + 1 + workers // 4


def following_workers(plan: Plan, venue: Venue, admission: Admission) -> Plan:
    """The number is stored, so that a resume or a larger budget repeats the search on any machine."""
    width = width_for(venue.workers(admission.simulation), plan.order)
    endless = dataclasses.replace(plan, budget=MOST_RUNS, time_limit=None)
    key, kept = note_key(admission.simulation, "width", endless) + plan.seed.to_bytes(8), width

    def keep(notes: dict[bytes, Any]) -> dict[bytes, int]:
        nonlocal kept
        kept = notes.get(key, width)
        return {key: kept}

    venue.store.amend(key, keep)
    if kept != width:
        cure = f"give in_flight = {width} to search anew for these workers"
        venue.tell(f"This study began with {kept} points in flight, and keeps to that to find its runs again; {cure}.")
    return dataclasses.replace(plan, in_flight=kept)
