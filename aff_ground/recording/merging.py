"""One estimate for each epoch out of every filter's: each craft as its own filter sees it, or else as another does."""

from collections import deque
from collections.abc import Iterator

from aff_onboard.messages import Message


class Merger:
    def __init__(self, names: tuple[str, ...], patience_epochs: int) -> None:
        """An epoch waits for a filter until another is `patience_epochs` ahead."""
        self._patience = patience_epochs
        self._queues: dict[str, deque[tuple[Message, bool]]] = {name: deque() for name in names}
        self._latest_ns: dict[str, int] = {}
        self._given_ns: int | None = None
        self._in_step = set(names)  # those that had a part in the last epoch given

    def add(self, name: str, message: Message) -> None:
        """Take a filter's `est` message."""
        time_ns = message["time_ns"]
        rewound = name in self._latest_ns and time_ns <= self._latest_ns[name]
        self._latest_ns[name] = time_ns
        self._queues[name].append((message, rewound))

    def is_ahead(self, name: str) -> bool:
        """A restarted filter begins past epochs that the others have yet to answer. Read no more of it for now."""
        return name not in self._in_step and len(self._queues[name]) > self._patience

    def ready(self, awaited: set[str] | None = None) -> Iterator[Message]:
        """The epochs that every awaited filter (by default, all) has answered or gone past."""
        while True:
            heads = self._heads()
            overdue = any(len(q) > self._patience * (1 if n in self._in_step else 8) for n, q in self._queues.items())
            if not heads or not (overdue or heads.keys() >= (self._queues.keys() if awaited is None else awaited)):
                return
            onward = {name: message for name, (message, rewound) in heads.items() if not rewound}
            candidates = onward or {name: message for name, (message, _) in heads.items()}
            self._given_ns = min(message["time_ns"] for message in candidates.values())
            answers = {n: self._queues[n].popleft()[0] for n, m in candidates.items() if m["time_ns"] == self._given_ns}
            first, self._in_step = next(iter(answers.values())), set(answers)
            states = {name: _state(answers.get(name, first), name) for name in self._queues}
            orbit = next(({"orbit": answer["orbit"]} for answer in answers.values() if answer.get("orbit")), {})
            yield first | {"states": states} | orbit | _warnings(list(answers.values()))

    def _heads(self) -> dict[str, tuple[Message, bool]]:
        for queue in self._queues.values():
            while queue and self._given_ns is not None and queue[0][0]["time_ns"] <= self._given_ns and not queue[0][1]:
                queue.popleft()  # given already, from the other filters
            if queue and queue[0][1] and self._given_ns is not None and queue[0][0]["time_ns"] > self._given_ns:
                queue[0] = (queue[0][0], False)  # the others went back in time before it
        return {name: queue[0] for name, queue in self._queues.items() if queue}


def _warnings(answers: list[Message]) -> Message:
    """Every filter's, since each craft's row is its own filter's. Of one craft and key, the first filter's wording."""
    found: list[Message] = []
    for warnings in (answer.get("warnings") for answer in answers):
        if isinstance(warnings, list):
            named = [(w.get("craft"), w.get("key")) for w in found]
            found += [w for w in warnings if isinstance(w, dict) and (w.get("craft"), w.get("key")) not in named]
    return {"warnings": found} if found else {}


def _state(message: Message, name: str) -> object:
    states = message.get("states")
    return states.get(name) if isinstance(states, dict) else None
