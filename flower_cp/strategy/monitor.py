"""Following heavy hitters over many rounds."""

from __future__ import annotations

import json
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, Unpack

import numpy as np

from flower_cp.domains import Domain, HashedText, Vocabulary
from flower_cp.errors import InputError, check_choice, check_number, check_whole
from flower_cp.files import PathLike, check_writable
from flower_cp.mechanisms.sketch import Sketch
from flower_cp.prefixes import HashedKeys, Spelling
from flower_cp.recovery.decode import decode
from flower_cp.recovery.estimate import Estimate
from flower_cp.strategy import outcomes, watchlist
from flower_cp.strategy.alerts import Tracker
from flower_cp.strategy.collector import Collector
from flower_cp.strategy.exchange import Exchange
from flower_cp.strategy.feed import Feed, Listener
from flower_cp.strategy.outcomes import log
from flower_cp.strategy.schedule import Schedule
from flower_cp.strategy.search import Search
from flower_cp.strategy.settings import Options, Settings
from flower_cp.strategy.store import Checkpoint, Store
from flower_cp.strategy.watchlist import OpenText
from flower_cp.wire.model import TICKETS

_MOST_WINDOW = 1000
_SEARCH_TICKETS = TICKETS // 2
_WINDOW_KEYS = ("users", "rest", "detectable", "summary", "items")


class MonitorStrategy(Collector):
    """Publishes the heavy hitters of each round and of a sliding window, with alerts.

    Parameters
    ----------
    domain : Integers, Vocabulary, HashedText or OpenText
        The possible items.
    epsilon : float
        The privacy loss of one answer.
    threshold : float
        The share whose crossing raises ``entered`` and ``left``.
    window : int
        The number of rounds that are pooled.
    schedule : str
        "every-round", "rotating" or "memoized". See docs/monitoring.md.
    rotation : int, optional
        When rotating, each user answers once in this many rounds; by default ``window``.
    budget : float, optional
        Stop before any user's total would pass this. Nodes enforce their own too.
    interval : float
        Seconds from the start of one round to the start of the next.
    on_round : callable, optional
        Called with each round's result, as it is written to ``output``.
    state : path, optional
        An SQLite file from which a killed monitor resumes.
    periods : sequence of str, optional
        Labels for the rounds, in place of their numbers.
    **options
        See docs/reference.md. ``output`` is a JSON Lines file.

    Attributes
    ----------
    estimate, window_estimate : Estimate or None
        Of the latest round, and of the window that it ends.
    stopped : str or None
        Why the monitor ended early, if it did.
    """

    def __init__(
        self,
        domain: Domain | OpenText,
        epsilon: float,
        *,
        threshold: float = 0.01,
        window: int = 6,
        schedule: str = "every-round",
        rotation: int | None = None,
        budget: float | None = None,
        interval: float = 0.0,
        on_round: Listener | None = None,
        state: PathLike | None = None,
        periods: Sequence[str] = (),
        **options: Unpack[Options],
    ) -> None:
        settings = Settings.of(epsilon, options)
        window = check_whole("window", window, 1, _MOST_WINDOW)
        self._schedule = Schedule.checked(schedule, rotation, window, settings.epsilon)
        self._spelling = None
        if isinstance(domain, OpenText):
            self._spelling = Spelling.checked(domain.max_bytes, domain.ids)
            domain = HashedKeys(self._spelling)
        elif isinstance(domain, HashedText) and not domain.listed_size:
            raise InputError(
                "A monitor needs candidates: use HashedText([...]) or OpenText()."
            )
        if self._schedule.memoized:
            settings = self._memoizable(settings)
        super().__init__(settings)
        self._fresh_mechanism(domain)
        self._domain = domain
        self._budget = (
            None if budget is None else check_number("budget", budget, 0, 1e12)
        )
        self._interval = check_number("interval", interval, 0, 1e9)
        self._periods = periods
        threshold = check_number("threshold", threshold, 1e-9, 1)
        sides = np.zeros(domain.listed_size, dtype=np.int8)
        self._tracker = Tracker(threshold, window, self._schedule.memoized, sides)
        self._sketches: deque[Sketch] = deque(maxlen=window)
        self._round = 0
        self._search: Search | None = None
        self._tally: Counter[str] | None = None
        self._members: set[int] = set()
        self._found: list[int] = []
        self._alerts: list[dict[str, Any]] = []
        self.window_estimate: Estimate | None = None
        self.stopped: str | None = None
        self._store = None
        if state is not None:
            self._store = Store(check_writable("state", state), self._identity())
            self._restore(*self._store.open(self._checkpoint()))
        self._feed = Feed(settings.output, on_round, self._store)
        self._caught_up = False

    def history(self) -> list[dict[str, Any]]:
        """Return the result of every round that the state file holds."""
        return list(map(json.loads, self._store.results())) if self._store else []

    def _rounds(self, num_rounds: int) -> Iterator[int]:
        """Go on from the last round, until ``num_rounds`` have been published in all."""
        self._catch_up()
        self._finished, self.stopped = False, None
        due = time.monotonic()
        for number in range(self._round + 1, num_rounds + 1):
            time.sleep(max(0.0, due - time.monotonic()))
            due = time.monotonic() + self._interval
            yield number

    def _ask(self, nodes: list[int]) -> Exchange | None:
        self._catch_up()
        if (
            self._budget is not None
            and self._schedule.spent(self._round + 1) > self._budget
        ):
            self._stop(f"the privacy budget of epsilon {self._budget:g} has ended.")
            return None
        if self._tally is None or not self._members:
            self._members = set(nodes)
        if self._spelling is not None and self._search is None:
            self._search = Search(self._spelling, 0, _SEARCH_TICKETS, verify=False)
        if self._search is not None and not self._search.done:
            domain, start, stop = self._search.step()
            mechanism = self._fresh_mechanism(domain)
        else:
            domain, stop = self._domain, TICKETS
            start = self._search.start if self._search else 0
            # One seed throughout lets sketches add, and memoized users keep their bit.
            mechanism = self._settings.mechanism_for(domain, self._seed)
        turn = self._schedule.turn(self._round, start, stop)
        return self._open(
            domain, mechanism, turn, [n for n in nodes if n in self._members]
        )

    def _absorb(self, sketch: Sketch, participation: Counter[str]) -> bool:
        if outcomes.refused_for_good(participation):
            # Nothing was spent or saved, so a later run asks this same query.
            self._step -= 1
            self.participation = participation
            self._stop(outcomes.advice(participation)[0])
            return True
        self._tally = outcomes.worst_of(self._tally, participation)
        if self._search is not None and not self._search.done:
            self._search.absorb(sketch)
            self._save(None)
            return False
        self.participation, self._tally = self._tally, None
        result = self._end_round(sketch)
        self._save((sketch, result))
        self._feed.publish(result)
        return True

    def _end_round(self, sketch: Sketch) -> dict[str, Any]:
        self._round += 1
        previous = self.window_estimate
        if self._search is not None:
            self._renew_watchlist(self._search)
            previous, self._search = None, None
        if previous is None and self._sketches:
            previous = self._decode(self._sketches)
        self._sketches.append(sketch)
        current = self._decode([sketch])
        pooled = self._decode(self._sketches) if len(self._sketches) > 1 else current
        self._alerts = self._raise_alerts(current, pooled, previous)
        self._found = [
            column
            for each in (current, pooled)
            if self._spelling and each._findings
            for column in each._findings.columns.tolist()
        ]
        privacy = self._schedule.guarantee(self._round)
        current = self._described(current, sketch.mechanism, privacy)
        self.estimate = current if current.users else None
        self.window_estimate = pooled
        labelled, window = self._round <= len(self._periods), pooled.to_dict()
        return current.to_dict() | {
            "round": self._round,
            "period": self._periods[self._round - 1] if labelled else str(self._round),
            "threshold": self._tracker.threshold,
            "alerts": self._alerts,
            "window": {"rounds": len(self._sketches)}
            | {key: window[key] for key in _WINDOW_KEYS},
        }

    def _raise_alerts(
        self, current: Estimate, pooled: Estimate, previous: Estimate | None
    ) -> list[dict[str, Any]]:
        if current._evidence is None or pooled._evidence is None:
            return []
        before = previous._evidence if previous else None
        raised = self._tracker.update(current._evidence, pooled._evidence, before)
        columns = np.array([column for column, _ in raised], dtype=np.int64)
        labels, cut = self._domain.labels(columns).tolist(), self._domain.cut(columns)
        return [
            {"item": label, "kind": kind} | ({"cut": True} if is_cut else {})
            for label, is_cut, (_, kind) in zip(labels, cut, raised, strict=True)
        ]

    def _decode(self, sketches: Sequence[Sketch]) -> Estimate:
        total = sum(list(sketches)[1:], sketches[0])
        if self._schedule.memoized:
            # Repeated answers are worth no more than one round's, so they are averaged.
            rounds = max(1, sum(sketch.users > 0 for sketch in sketches))
            total = Sketch(total.mechanism, total.counts / rounds)  # type: ignore[arg-type]
        rate = self._settings.false_discovery_rate
        return self._gated(
            self._domain,
            total.users,
            lambda: decode(total, domain=self._domain, false_discovery_rate=rate),
        )

    def _renew_watchlist(self, search: Search) -> None:
        assert isinstance(self._domain, HashedKeys)
        discovered = search.candidates(watchlist.NEWCOMERS)
        keys = watchlist.renew(
            list(self._domain.keys), self._found, discovered, self._tracker
        )
        self._domain = HashedKeys(search.spelling, keys)

    def _metrics(self) -> dict[str, int | float]:
        if self.stopped:
            return {"users": 0, "stopped": 1} | {
                f"nodes-{c}": n for c, n in self.participation.items()
            }
        kinds = Counter(f"alerts-{alert['kind']}" for alert in self._alerts)
        return super()._metrics() | {"alerts": len(self._alerts)} | kinds

    def _stop(self, reason: str) -> None:
        self._finished = True
        self.stopped = f"The monitor stopped after round {self._round:,}: {reason}"
        log.warning(self.stopped)

    def _catch_up(self) -> None:
        if not self._caught_up:
            self._feed.catch_up()
            self._caught_up = True

    def _memoizable(self, settings: Settings) -> Settings:
        if self._spelling is not None:
            raise InputError(
                "Discovery asks new questions, which cannot be memoized: "
                "use HashedText([...]), or the rotating schedule."
            )
        check_choice(
            "mechanism, when memoized,",
            settings.mechanism,
            ("auto", "one-bit", "symmetric"),
        )
        # A user keeps one row for good, so the node picks it and sends it with the bit.
        return replace(settings, mechanism="symmetric")

    def _identity(self) -> dict[str, Any]:
        """Return the settings that a saved state depends on."""
        mechanism = self._settings.mechanism_for(self._domain, 0)
        listed = (
            self._domain.candidates
            if isinstance(self._domain, HashedText)
            else self._domain
        )
        return {
            "domain": listed.fingerprint.hex()
            if isinstance(listed, Vocabulary)
            else self._domain.size,
            "max_bytes or ids": list(self._spelling or ()),
            "epsilon": mechanism.epsilon,
            "mechanism": [
                mechanism.name,
                mechanism.groups,
                mechanism.bits,
                mechanism.matrix,
                mechanism.bands,
            ],
            "schedule": [self._schedule.name, self._schedule.rotation],
            "threshold": self._tracker.threshold,
            "window": self._tracker.window,
        }

    def _checkpoint(self) -> Checkpoint:
        keys = self._domain.keys if isinstance(self._domain, HashedKeys) else ()
        progress = {
            "collection": self._collection.hex(),
            "seed": self._seed,
            "round": self._round,
            "recent": list(self._tracker.recent.items()),
            "search": self._search and asdict(self._search),
            "tally": self._tally,
            "keys": [key.hex() for key in keys],
            "found": self._found,
        }
        return Checkpoint(self._step, progress, self._tracker.sides)

    def _save(self, ended: tuple[Sketch, dict[str, Any]] | None) -> None:
        if self._store is not None:
            self._store.save(self._checkpoint(), ended)

    def _restore(self, checkpoint: Checkpoint, sketches: list[Sketch]) -> None:
        saved = checkpoint.progress
        self._step, self._tracker.sides = checkpoint.step, checkpoint.sides
        self._collection = bytes.fromhex(saved["collection"])
        self._seed, self._round, self._found = (
            saved["seed"],
            saved["round"],
            saved["found"],
        )
        self._tracker.recent = {column: tuple(sums) for column, sums in saved["recent"]}
        self._search = saved["search"] and Search(**saved["search"])
        self._tally = None if saved["tally"] is None else Counter(saved["tally"])
        if self._spelling is not None:
            self._domain = HashedKeys(
                self._spelling, list(map(bytes.fromhex, saved["keys"]))
            )
        self._sketches.extend(sketches)
