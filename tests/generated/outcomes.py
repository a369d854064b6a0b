"""Count a case as right, flagged, refused, crashed, or wrong and unflagged."""

import math
import traceback
from typing import NamedTuple

import arviz_mcis as mcis
from generated.exact import Unsolved

OUTCOMES = ("right", "flagged", "refused", "crashed", "wrong")
#: A number is wrong if it is off by this many MCSEs. Of the ten thousand numbers in a thousand
#: cases one or two will be by chance, so it must also be off by enough to matter: by `NATS` for an
#: evidence or a Bayes factor, and by `WIDTHS` of the posterior for a mean or a quantile.
MCSES = 5
NATS = 0.01
WIDTHS = 0.02


class Comparison(NamedTuple):
    """A reported number beside the right one, which is known to within `slack`."""

    key: object
    value: float
    mcse: float
    vouched: bool
    right: float
    slack: float
    matters: float

    @property
    def z(self):
        return (self.value - self.right) / self.mcse if self.mcse else math.inf

    @property
    def is_wrong(self):
        gap = abs(self.value - self.right) - self.slack
        return self.vouched and not (gap <= MCSES * self.mcse or gap <= self.matters)

    def __str__(self):
        return f"{self.key}: {self.value:.6g} +/- {self.mcse:.2g}, but right is {self.right:.6g}"


class Result(NamedTuple):
    """How a case ended. The `outcome` is one of `OUTCOMES`, or "unsolved" with no reference."""

    outcome: str
    reason: str = ""
    comparisons: tuple = ()


def judge(case):
    """Run a case, whose `compare` returns its comparisons and the warnings that the user saw."""
    try:
        comparisons, doubts = case.compare()
    except Unsolved:
        return Result("unsolved")
    except mcis.MCISError as error:
        return Result("refused", str(error))
    except Exception:
        return Result("crashed", traceback.format_exc())
    if wrong := [str(each) for each in comparisons if each.is_wrong]:
        return Result("wrong", "\n".join(wrong), comparisons)
    doubts += [f"No trust in {each.key}." for each in comparisons if not each.vouched]
    return Result("flagged" if doubts else "right", "".join(doubts[:1]), comparisons)


def as_script(case, result):
    """Return a program that shows what went wrong, and needs nothing from the tests."""
    head = f"{case}: {result.outcome}\n{result.reason}".splitlines()
    return "\n".join([*(f"# {line}" for line in head), case.script])
