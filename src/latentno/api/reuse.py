"""What one training leaves in the cache for the next: its shortlist, and its traced programs."""

import json
from collections.abc import Callable

import jax
import numpy as np

from latentno._xla.fallback import rewrites_enabled
from latentno.io.problem_files import Problem
from latentno.io.runs.cache import Cache, Entry
from latentno.io.runs.folder import own_samples, plan_fields
from latentno.models.candidates import Candidate, Goal, Outlook, Shortlist
from latentno.models.plan import Plan
from latentno.models.settings import Settings, merge
from latentno.recipes.factory import shortlist_for
from latentno.training.programs import Recall


def recalled_shortlist(
    cache: Cache, problem: Problem, settings: Settings, steps: float
) -> Shortlist:
    def compute() -> Entry:
        goal, candidates = shortlist_for(problem, settings, steps)
        entries = [_plan_entry(candidate.plan) for candidate in candidates]
        arrays = {f"{i}/{k}": v for i, entry in enumerate(entries) for k, v in entry[0].items()}
        notes = [[*entry[1], c.outlook] for entry, c in zip(entries, candidates, strict=True)]
        return arrays, [goal, notes]

    key = [({}, ["shortlist", steps]), _problem_entry(problem), ({}, settings.model_dump())]
    entry = cache.recall(key, compute)
    assert entry
    # A new one goes through JSON too, so that its numbers have the types of a recalled one's.
    goal, listed = json.loads(json.dumps(entry[1]))
    candidates = []
    for index, (tables, fields, outlook) in enumerate(listed):
        own = (name for name in entry[0] if name.startswith(f"{index}/"))
        arrays = {name.partition("/")[2]: entry[0][name] for name in own}
        plan = Plan(merge(tables), arrays=arrays, **fields)
        candidates.append(Candidate(plan, Outlook(*outlook)))
    return Shortlist(Goal(*goal), candidates)


def program_recall(cache: Cache, problem: Problem, plan: Plan) -> Recall:
    """For a training without labels, whose programs follow from the problem and the plan."""
    options = sorted((name, repr(value)) for name, value in jax.config.values.items())
    hardware = [(device.platform, device.device_kind) for device in jax.devices()]
    key = [
        ({}, ["programs", options, hardware, rewrites_enabled()]),
        _problem_entry(problem),
        _plan_entry(plan),
    ]

    def recall(trace: Callable[[], list[bytearray] | None]) -> list[bytearray] | None:
        def compute() -> Entry | None:
            if (programs := trace()) is None:
                return None
            return {str(i): np.frombuffer(p, np.uint8) for i, p in enumerate(programs)}, None

        entry = cache.recall(key, compute)
        return [bytearray(entry[0][name]) for name in sorted(entry[0])] if entry else None

    return recall


def _problem_entry(problem: Problem) -> Entry:
    return own_samples(problem), problem.table.model_dump()


def _plan_entry(plan: Plan) -> Entry:
    return plan.arrays, [plan.settings.model_dump(exclude_none=True), plan_fields(plan)]
