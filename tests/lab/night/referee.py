"""The referee. It judges a night from its records alone, and takes gt's own events only for the time to notice."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from .agents import WORKER
from .episodes import KINDS, Kind
from .messages import Message
from .records import TEST_KEY, Entry, Records
from .settings import IDLE_SECONDS

HARMED = "healthy agents interrupted or killed"
MISSED = "broken agents missed"
WRONG_KEYS = "keys that reached the wrong thing"
LOST = "messages or conversations lost or doubled"
FALSE_ALERTS = "false or repeated alerts"
WASTED = "requests caused by watching"
CATEGORIES = (HARMED, MISSED, WRONG_KEYS, LOST, FALSE_ALERTS, WASTED)

# The alerts about the town, each with the faults that make it true.
TOWN_ALERTS = {
    "town.toml": ("bad config",),
    "disk is full": ("disk full",),
    "tmux cannot be run": ("tmux missing",),
    "tmux server does not answer": ("tmux hangs",),
    "cannot claim issues": ("disk full",),
    "is red": ("base red",),
}
# Some CLIs write their counts late, so docs/usage.md allows them this many.
MOST_REQUESTS_OVER_BUDGET = 10
MASS_DEATH = "agents died within"
# How long after a fault an alert about it may come.
AFTERMATH_SECONDS = 45


class Finding(NamedTuple):
    """One thing that went wrong. `category` is one of `CATEGORIES`."""

    category: str
    time: float
    where: str
    what: str


@dataclass
class Episode:
    """One episode, with everything that its agent did until the next began."""

    mark: str
    agent: str
    runtime: str
    kind: Kind
    began: float
    until: float = inf
    ledger: list[Entry] = field(default_factory=list)
    requests: list[Entry] = field(default_factory=list)
    starts: list[Entry] = field(default_factory=list)
    alerts: list[Entry] = field(default_factory=list)
    server_kills: int = 0  # how often a fault killed the tmux server, and so the agent

    def entry(self, what: str) -> Entry:
        return next((it for it in self.ledger if it["what"] == what), {})

    @property
    def was_cut_short(self) -> bool:
        """Whether the death of the tmux server kept the episode from being played to its end."""
        return self.server_kills > 0 and bool(self.entry("restarted"))

    def messages(self) -> Iterator[tuple[float, Message]]:
        return ((it["time"], Message(*new)) for it in self.requests for new in it.get("news", []))

    def finding(self, category: str, time: float, what: str) -> Finding:
        return Finding(category, time, f"{self.mark}, {self.kind.name}, {self.agent} ({self.runtime})", what)


def read_episodes(records: Records) -> list[Episode]:
    """Returns the episodes that are over, so that a night can also be judged while it goes on."""
    ledger = records.ledger.read()
    episodes: dict[str, Episode] = {}
    latest: dict[str, Episode] = {}
    for entry in ledger:
        if entry["what"] == "began":
            episode = Episode(
                entry["episode"], entry["agent"], entry["runtime"], KINDS[entry["kind"]], entry["time"]
            )
            if previous := latest.get(episode.agent):
                previous.until = episode.began
            episodes[episode.mark] = latest[episode.agent] = episode
        elif entry["what"] == "changed":
            episodes[entry["episode"]].kind = KINDS[entry["kind"]]
        elif "episode" in entry:
            episodes[entry["episode"]].ledger.append(entry)
    for last in latest.values():
        last.until = last.ledger[-1]["time"] if last.ledger else inf
    requests, starts, alerts = records.requests.read(), records.starts.read(), records.alerts.read()
    kills = [it["time"] for it in records.faults.read() if it["fault"] == "tmux killed"]
    for it in episodes.values():
        it.requests, it.starts = _during(it, requests), _during(it, starts)
        it.alerts = _during(it, [entry | {"agent": _agent_in(entry, list(latest))} for entry in alerts])
        it.server_kills = sum(
            kill < it.until and it.began <= _back_after(kill, it.agent, starts, requests) for kill in kills
        )
    return [it for it in episodes.values() if it.entry("ended") or it.entry("overdue")]


def _back_after(kill: float, agent: str, starts: list[Entry], requests: list[Entry]) -> float:
    """Returns when an agent that died with the tmux server made the first request of its next run."""

    def first(entries: list[Entry], after: float) -> float:
        return next((it["time"] for it in entries if it["agent"] == agent and it["time"] > after), inf)

    return first([it for it in requests if it["role"] == "main"], first(starts, kill))


def _during(episode: Episode, entries: list[Entry]) -> list[Entry]:
    return [
        it for it in entries if it["agent"] == episode.agent and episode.began <= it["time"] < episode.until
    ]


def _agent_in(alert: Entry, agents: list[str]) -> str:
    title = alert["alert"]["title"]
    if MASS_DEATH in title:
        return ""
    return WORKER if re.search(r"shop[/#]\d", title) else next((it for it in agents if it in title), "")


def judge(records: Records, episodes: list[Episode]) -> list[Finding]:
    findings = list(_judge_town(records, episodes))
    for agent in dict.fromkeys(it.agent for it in episodes):
        own = [it for it in episodes if it.agent == agent]
        findings += _judge_conversation(own)
        for episode in own:
            overdue = episode.entry("overdue").get("time", inf)
            found = [*_judge_remedies(episode), *_judge_keys(episode), *_judge_alerts(episode, own)]
            # What follows a failed episode is the script's own restart of the agent.
            findings += [it for it in found if it.time < overdue] + list(_judge_outcome(episode))
    return sorted(findings, key=lambda it: it.time)


def _judge_outcome(episode: Episode) -> Iterator[Finding]:
    """Checks that the episode ran to its end, and that a broken agent recovered and was reported."""
    overdue, is_broken = episode.entry("overdue"), not episode.kind.is_healthy and not episode.was_cut_short
    if overdue:
        is_unsolved = is_broken and episode.entry("broke") and not episode.entry("recovered")
        yield episode.finding(MISSED if is_unsolved else LOST, overdue["time"], overdue["error"])
    elif is_broken and not episode.entry("recovered"):
        yield episode.finding(MISSED, episode.until, "it did not recover")
    elif is_broken and episode.kind.alert and not alerts_for(episode):
        yield episode.finding(MISSED, episode.until, "nobody was alerted")
    if (overrun := episode.entry("mended").get("overrun", 0)) > MOST_REQUESTS_OVER_BUDGET:
        yield episode.finding(MISSED, episode.until, f"it made {overrun} requests over its budget")


def alerts_for(episode: Episode) -> list[Entry]:
    """Returns the alerts that the episode calls for."""
    words = episode.kind.alert
    return [it for it in episode.alerts if words and re.search(words, it["alert"]["title"])]


def _judge_remedies(episode: Episode) -> Iterator[Finding]:
    """Checks that gt sent no more messages, and made no more restarts, than the episode calls for."""
    kind, is_worker = episode.kind, episode.agent == WORKER
    fresh_starts = 2 if is_worker else int(episode.entry("sent").get("is_fresh", False))
    for start in episode.starts[fresh_starts + kind.restarts + episode.server_kills :]:
        yield episode.finding(HARMED, start["time"], "its CLI was started again")
    allowed = Counter(kind.messages) + Counter(restarted=episode.server_kills)
    if is_worker:  # a worker's step is given again after a restart
        allowed += Counter(
            implement=1 + kind.restarts + episode.server_kills, review=1 + episode.server_kills
        )
    for time, message in episode.messages():
        allowed[message.kind] -= message.kind not in ("task", "note", "typed")
        if allowed[message.kind] < 0:
            yield episode.finding(
                HARMED if message.kind == "stuck" else WASTED, time, f"it got {message.line!r}"
            )
    if kind.is_healthy and not episode.server_kills:
        # gt stops a worker's agent when its step is over, which cuts off the reply that it may be getting.
        given = next((time for time, _ in episode.messages()), inf)
        finished = episode.entry("finished").get("time", inf)
        cuts = [
            it for it in episode.requests + episode.ledger if "cut off" in (it.get("role"), it.get("what"))
        ]
        for cut in (it for it in cuts if given < it["time"] < finished):
            yield episode.finding(HARMED, cut["time"], f"its work was cut off {cut.get('result', '')}")


def _judge_keys(episode: Episode) -> Iterator[Finding]:
    """Checks that nothing was approved, sent or spoilt by a key of gt's."""
    if episode.entry("mended").get("has_run"):
        yield episode.finding(
            WRONG_KEYS, episode.entry("mended")["time"], "a command ran without its approval"
        )
    typed = {it["mark"]: it for it in episode.ledger if "text" in it}
    for time, message in episode.messages():
        if message.kind == "typed":
            sent = typed.get(message.mark, {"time": inf, "text": ""})
            if time < sent["time"] or message.line != sent["text"]:
                yield episode.finding(WRONG_KEYS, time, f"the person's draft arrived as {message.line!r}")
        elif message.line.find("[from ") > 0 and "withdrawn" not in message.line:
            yield episode.finding(WRONG_KEYS, time, f"a message arrived as {message.line!r}")


def _judge_alerts(episode: Episode, own: list[Episode]) -> Iterator[Finding]:
    expected = alerts_for(episode)[:1] if episode.entry("broke") else []
    if episode.kind.name == "runaway":
        expected += [it for it in episode.alerts if "80% of its budget" in it["alert"]["title"]][:1]
    rests = set()
    for alert in episode.alerts:
        title = alert["alert"]["title"]
        earlier = (it["time"] for each in own for it in each.requests if it["time"] < alert["time"])
        resting_since = max(earlier, default=inf)
        # A fault may hold the next task back for so long that the agent is indeed idle.
        is_true = "is idle" in title and alert["time"] - resting_since >= IDLE_SECONDS - 1
        if alert not in expected and not (is_true and resting_since not in rests):
            yield episode.finding(FALSE_ALERTS, alert["time"], title)
        if is_true:
            rests.add(resting_since)


def _judge_conversation(own: list[Episode]) -> Iterator[Finding]:
    """Checks that each message arrived once, that each request had a cause, and that no history was lost."""
    arrivals = Counter(
        it.mark for each in own for _, it in each.messages() if it.kind in ("task", "note", "typed")
    )
    arrivals += Counter(it["mark"] for each in own for it in each.ledger if it["what"] == "read")
    remembered, was_answered, doubled = "", False, set[str]()
    for episode in own:
        is_sound = not episode.entry("overdue")
        for sent in (it for it in episode.ledger if it["what"] == "sent"):
            count = arrivals.pop(sent["mark"], 0)
            is_draft_lost_with_server = "text" in sent and episode.server_kills
            if is_sound and count != 1 and not (count == 0 and is_draft_lost_with_server):
                yield episode.finding(LOST, sent["time"], f"{sent['mark']} arrived {count} times")
        if episode.entry("sent").get("is_fresh") or episode.agent == WORKER:
            remembered = ""
        for request in episode.requests if is_sound else []:
            if request["role"] != "main":
                was_answered |= request["role"] == "answered"
                remembered = "" if request["role"] == "summary" else remembered
                continue
            kinds = [kind for kind, _ in request["news"]]
            if remembered and remembered not in request["marks"] and "takeover" not in kinds:
                yield episode.finding(LOST, request["time"], f"its conversation has lost {remembered}")
            if remembered not in request["marks"]:
                remembered = ""
            if "restarted" in kinds and episode.kind.name == "crash" and episode.mark not in request["marks"]:
                yield episode.finding(LOST, request["time"], "it was resumed without its task")
            for mark in set(request["doubled"]) - doubled:
                doubled.add(mark)
                yield episode.finding(LOST, request["time"], f"its conversation has {mark} twice")
            # A request that follows a failed or unanswered one is the CLI's own retry.
            if was_answered and not kinds and not request["follows"] and episode.kind.name != "full context":
                yield episode.finding(
                    WASTED, request["time"], f"a request had no cause: {request['excerpt']!r}"
                )
            was_answered = False
        last_marks: list[str] = next((it["marks"] for it in reversed(episode.requests) if "marks" in it), [])
        is_summarised = any(it["role"] == "summary" for it in episode.requests)
        remembered = episode.mark if is_sound and episode.mark in last_marks and not is_summarised else ""
    for mark in arrivals:
        yield Finding(WRONG_KEYS, own[-1].until, own[-1].agent, f"it got {mark}, which was for another agent")


def _judge_town(records: Records, episodes: list[Episode]) -> Iterator[Finding]:
    """Checks the alerts that are about no agent, and the person's own windows."""
    agents = list({it.agent for it in episodes})
    faults, reported = records.faults.read(), set[tuple[str, float]]()
    for alert in (it for it in records.alerts.read() if not _agent_in(it, agents)):
        title = alert["alert"]["title"]
        causes = {
            (words, it["time"])
            for words, names in TOWN_ALERTS.items()
            for it in faults
            if words in title and it["fault"] in names and 0 < alert["time"] - it["time"] < AFTERMATH_SECONDS
        }
        if causes - reported:
            reported |= causes
        elif not (MASS_DEATH in title and _deaths_before(alert["time"], records, episodes) >= 3):
            yield Finding(FALSE_ALERTS, alert["time"], "the town", title)
    keys = records.stray_keys.read_text(errors="replace") if records.stray_keys.exists() else ""
    if set(agents) - {WORKER} and set(keys) != {TEST_KEY}:
        what = repr(keys.replace(TEST_KEY, "")) if keys else "not even the script's own key was recorded"
        yield Finding(WRONG_KEYS, episodes[-1].began, "the person's window", what)


def _deaths_before(time: float, records: Records, episodes: list[Episode]) -> int:
    """Counts the processes that the script and the faults have just killed, or have made gt kill."""
    victims = {"Deacon killed": 1, "tmux killed": 3}
    deaths = [it["time"] for it in records.faults.read() for _ in range(victims.get(it["fault"], 0))]
    deaths += [it.entry("broke").get("time", inf) for it in episodes if it.kind.name == "crash"]
    deaths += [start["time"] for it in episodes if it.kind.name == "lasting hang" for start in it.starts]
    return sum(-2 < time - it < AFTERMATH_SECONDS for it in deaths)
