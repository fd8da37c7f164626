import collections
import types

import numba
import pytest

from fpfpipe.stages.jit import fingerprint

MODULE = """
import enum
import numpy as np
from typing import NamedTuple
from numba.extending import register_jitable
from fpfpipe.stages.jit import inner, kernel

LIMIT = 1.5
TABLE = np.arange(5000.0)
UNUSED = 7

class Flag(enum.IntEnum):
    BAD = 4

class Pair(NamedTuple):
    low: float
    high: float

@register_jitable
def plain(x):
    return x + 11

def make(power):
    @inner
    def raised(x):
        return x ** power
    return raised

cubed = make(3)

@inner
def countdown(n, step=1):
    return 0 if n <= 0 else countdown(n - step)

@kernel(boundscheck=False)
def top(x):
    def nested():
        return LIMIT
    return nested() + TABLE[0] + Flag.BAD + Pair(x, x).low + plain(x) + cubed(x) + countdown(x) + other.SCALE
"""


def fingerprint_of(text, scale=1.0):
    other = types.ModuleType("other")
    other.SCALE = scale
    names = {"__name__": "made_up", "other": other}
    exec(text, names)
    return fingerprint.of_kernel(names["top"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("LIMIT = 1.5", "LIMIT = 2.5"),
        ("np.arange(5000.0)", "np.arange(5000.0); TABLE[2500] = 0"),
        ("BAD = 4", "BAD = 8"),
        ("low: float\n    high: float", "high: float\n    low: float"),
        ("x + 11", "x - 11"),
        ("make(3)", "make(4)"),
        ("step=1", "step=2"),
        ("boundscheck=False", "boundscheck=True"),
    ],
)
def test_an_edit_to_anything_that_a_kernel_holds_changes_its_fingerprint(old, new):
    assert fingerprint_of(MODULE.replace(old, new)) != fingerprint_of(MODULE)


def test_a_constant_of_another_module_counts():
    assert fingerprint_of(MODULE, scale=2.0) != fingerprint_of(MODULE)


def test_other_edits_leave_it_alone():
    edited = "\n\n# moved down\n" + MODULE.replace("UNUSED = 7", "def unused(): return 8")
    assert fingerprint_of(edited) == fingerprint_of(MODULE)


def test_the_order_of_an_arguments_fields_counts():
    kinds = [numba.typeof((collections.namedtuple("Pair", names)(1.0, 2.0), 0)) for names in ("a b", "b a")]
    assert str(kinds[0]) == str(kinds[1])
    assert fingerprint.of_signature(kinds[:1]) != fingerprint.of_signature(kinds[1:])
