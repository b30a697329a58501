"""Which hypotheses the evidence calls for, and which others could stand in for them (Baarda's identification)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from aff_onboard.estimation.coupled.watch.evidence import Evidence, Freed
from aff_onboard.estimation.model.hypothesis import Hypothesis

# As logarithms. Beforehand, any one mistake is taken to be 10,000 times less likely than the file; and the same mistake
# on a further craft, 100 times. A cause is named once it is 1,000 times likelier than any rival.
AGAINST_A_MISTAKE, _AGAINST_ANOTHER_CRAFT, TO_STAND_OUT = math.log(1e4), math.log(1e2), math.log(1e3)
_MOST_MOVES = 4  # bounds the work; each adds, drops or swaps one kind of mistake


@dataclass(frozen=True, slots=True)
class Ranking:
    log_odds: float  # of the best set, over the trial's own model
    best: Freed
    named: Freed  # those of its foremost kind that have no rival
    # The rest of that kind, and what could stand in for them; each with the likeliest set that it is in.
    rivals: dict[int, Freed]


def ranked(evidence: Evidence, hypotheses: Sequence[Hypothesis], against: float = AGAINST_A_MISTAKE) -> Ranking:
    """A search from the file itself, which moves to the best neighbouring set until there is none better."""
    nouns = [hypothesis.noun for hypothesis in hypotheses]
    crafts = [hypothesis.craft for hypothesis in hypotheses]
    kinds = [frozenset(k for k, other in enumerate(nouns) if other == noun) for noun in dict.fromkeys(nouns)]
    moves = list(dict.fromkeys([*(frozenset([k]) for k in range(len(nouns))), *kinds]))

    def log_odds(freed: Freed, of_interest: float = -math.inf) -> float:
        kind_count = len({nouns[k] for k in freed})
        prior = -against * min(kind_count, 1) - AGAINST_A_MISTAKE * max(kind_count - 1, 0)
        prior -= _AGAINST_ANOTHER_CRAFT * (len(freed) - kind_count)
        return evidence.log_likelihood(freed, of_interest - prior) + prior

    def foremost(freed: Freed) -> Freed:
        """Beside a true cause, a trial's second-order errors may pass for small others. So only one kind is named: that
        which the set could least do without. A second real one will show again once the filter allows for the first.
        """
        return freed & min((kind for kind in kinds if kind & freed), key=lambda k: log_odds(freed - k), default=freed)

    def neighbours(freed: Freed) -> list[Freed]:
        """With one more, or one less, or with another in place of the foremost, or of one craft's part in that."""
        first = foremost(freed)
        alike = (
            freed - {k} | {j}
            for k in first
            for j in range(len(nouns))
            if nouns[j] == nouns[k] or crafts[j] in ("", crafts[k])
        )
        others = (base | move for base in (freed, freed - first) for move in moves)
        return list(dict.fromkeys([*(freed - move for move in moves), *others, *alike]))

    best, most = frozenset[int](), log_odds(frozenset())
    for _ in range(_MOST_MOVES):
        here = best
        for freed in neighbours(here):
            if (odds := log_odds(freed, most)) > most:
                best, most = freed, odds
        if best == here:
            break
    kind = foremost(best)
    # A set that only leaves one out is no rival: that one has already paid for being there.
    others = [freed for freed in neighbours(best) if (best - freed) & kind and freed - best]
    odds_of = {freed: log_odds(freed, most - TO_STAND_OUT) for freed in others}
    close = [f for f in sorted(others, key=odds_of.__getitem__, reverse=True) if odds_of[f] > most - TO_STAND_OUT]
    # Of a whole kind, every craft's must earn its place.
    close = [f for f in close if len(f - best) == 1 or all(odds_of[f] > log_odds(f - {k}) for k in f - best)]
    rivals = {k: best for k in sorted(kind) if any(k not in freed for freed in close)}
    for freed in close:
        rivals |= {k: freed for k in sorted(freed - best) if k not in rivals}
    return Ranking(most, best, kind.difference(rivals), rivals)
