"""Which hypotheses the evidence calls for, and which others could stand in for them (Baarda's identification)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from aff_onboard.estimation.coupled.watch.evidence import Evidence, Freed
from aff_onboard.estimation.model.hypothesis import Hypothesis

# As logarithms. Beforehand, any one mistake is taken to be 10,000 times less likely than the file; and the same mistake
# on a further craft, 100 times. A cause is named once it is 1,000 times likelier than any rival.
AGAINST_A_MISTAKE, _AGAINST_ANOTHER_CRAFT, TO_STAND_OUT = math.log(1e4), math.log(1e2), math.log(1e3)
_MOST_MOVES = 8  # bounds the work; each adds, drops or swaps one kind of mistake


@dataclass(frozen=True, slots=True)
class Ranking:
    log_odds: float  # of the best set, over the trial's own model
    best: Freed
    named: Freed  # those of its foremost kind that have no rival
    rivals: dict[
        int, Freed
    ]  # the rest of that kind, and what could stand in for them; each with the likeliest set that it is in


def ranked(evidence: Evidence, hypotheses: Sequence[Hypothesis]) -> Ranking:
    """A search from the file itself, which moves to the best neighbouring set until there is none better."""
    nouns = [hypothesis.noun for hypothesis in hypotheses]
    kinds = [frozenset(k for k, other in enumerate(nouns) if other == noun) for noun in dict.fromkeys(nouns)]
    moves = list(dict.fromkeys([*(frozenset([k]) for k in range(len(nouns))), *kinds]))

    def log_odds(freed: Freed, of_interest: float = -math.inf) -> float:
        kind_count = len({nouns[k] for k in freed})
        against = AGAINST_A_MISTAKE * kind_count + _AGAINST_ANOTHER_CRAFT * (len(freed) - kind_count)
        return evidence.log_likelihood(freed, of_interest + against) - against

    def neighbours(freed: Freed) -> list[Freed]:
        fewer = [freed, *(freed - move for move in moves if move & freed)]
        return list(dict.fromkeys([*fewer, *(rest | move for rest in fewer for move in moves)]))

    best, most = frozenset[int](), log_odds(frozenset())
    for _ in range(_MOST_MOVES):
        here = best
        for freed in neighbours(here):
            if (odds := log_odds(freed, most)) > most:
                best, most = freed, odds
        if best == here:
            break
    # One kind of cause at a time: the one that the best set could least do without. Beside a true cause, a trial's
    # second-order errors may pass for small others; a real one will show again once the filter allows for the first.
    kind = min((kind for kind in kinds if kind & best), key=lambda kind: log_odds(best - kind), default=best)
    # A set that only leaves one out is no rival: that one has already paid for being there.
    others = [freed for freed in neighbours(best) if (best - freed) & kind and freed - best]
    odds_of = {freed: log_odds(freed, most - TO_STAND_OUT) for freed in others}
    close = [f for f in sorted(others, key=odds_of.__getitem__, reverse=True) if odds_of[f] > most - TO_STAND_OUT]
    close = [freed for freed in close if all(odds_of[freed] > log_odds(freed - {k}) for k in freed - best)]
    rivals = {k: best for k in sorted(best & kind) if any(k not in freed for freed in close)}
    for freed in close:
        rivals |= {k: freed for k in sorted(freed - best) if k not in rivals}
    return Ranking(most, best, (best & kind).difference(rivals), rivals)
