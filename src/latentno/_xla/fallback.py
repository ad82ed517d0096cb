"""The off switch of the rewrites, and what happens when they fail.

The rewrites rest on parts of JAX that a release may change. They only make programs faster, so a
program can always run as it was written.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from latentno._xla.tracing import Function
from latentno.errors import InputError, warn

SWITCH = "LATENTNO_REWRITES"
_VALUES = dict.fromkeys(("", "1", "on", "true"), True) | dict.fromkeys(("0", "off", "false"), False)
_has_failed = False


def rewrites_enabled() -> bool:
    """Whether a program that is traced now is rewritten. A cache of programs must key on it."""
    value = os.environ.get(SWITCH, "")
    if value.lower() not in _VALUES:
        raise InputError(
            f'the environment variable {SWITCH} is "{value}". Set it to 0 to turn the rewrites '
            "of programs off, or to 1."
        )
    return _VALUES[value.lower()] and not _has_failed


def or_plain(rewritten: Function, plain: Function) -> Function:
    """`rewritten` while the rewrites are on and work, and otherwise `plain`.

    The first failure warns, and turns them off for the rest of the process. An error that `plain`
    raises too is the program's own: it reaches the caller, and the rewrites stay on.
    """

    def chosen(*arguments: Any) -> Any:
        global _has_failed
        if not rewrites_enabled():
            return plain(*arguments)
        try:
            return rewritten(*arguments)
        except Exception as error:
            cause = ": ".join([type(error).__name__, *str(error).splitlines()[:1]])
        # Set first, as `plain` may hold other rewrites.
        had_failed, _has_failed = _has_failed, True
        try:
            results = plain(*arguments)
        except BaseException:
            _has_failed = had_failed
            raise
        if not had_failed:
            warn(
                f"programs cannot be rewritten for speed with JAX {jax.__version__} ({cause}). "
                "They run as written: more slowly, with the same results. Install an older JAX, "
                f"or set {SWITCH}=0 to silence this."
            )
        return results

    return chosen


def optional(rewrite: Callable[[Function], Function]) -> Callable[[Function], Function]:
    """Puts a rewrite that keeps a function's signature under the switch and the fallback."""

    @functools.wraps(rewrite)
    def guarded(function: Function) -> Function:
        return or_plain(rewrite(function), function)

    return guarded
