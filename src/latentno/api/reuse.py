"""What one training leaves in the cache for the next: its plan, and its traced programs."""

import json
from collections.abc import Callable

import jax
import numpy as np

from latentno._xla.fallback import rewrites_enabled
from latentno.io.problem_files import Problem
from latentno.io.runs.cache import Cache, Entry
from latentno.io.runs.folder import own_samples, plan_fields
from latentno.models.plan import Plan
from latentno.models.settings import Settings, merge
from latentno.recipes.factory import plan_for
from latentno.training.programs import Recall


def recalled_plan(cache: Cache, problem: Problem, settings: Settings) -> Plan:
    key = [({}, "plan"), _problem_entry(problem), ({}, settings.model_dump())]
    entry = cache.recall(key, lambda: _plan_entry(plan_for(problem, settings)))
    assert entry
    # A new plan goes through JSON too, so that its numbers have the types of a recalled one's.
    tables, fields = json.loads(json.dumps(entry[1]))
    return Plan(merge(tables), arrays=dict(entry[0]), **fields)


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
