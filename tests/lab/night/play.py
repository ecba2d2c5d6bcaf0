"""The object through which an episode plays both the model and the person, for one agent."""

import itertools
import os
import re
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty
from random import Random
from typing import Any

import model_stub
from capture.steps import HANG, Step
from capture.waiting import CaptureError

from . import tools
from .agents import Agent
from .messages import MARK, Message
from .model import Model, OpenRequest
from .records import Entry
from .town import Town

# How long gt gets to do its part, besides any threshold that must pass first. After the death of the tmux server,
# it restarts only one agent every 10 s.
PATIENCE_SECONDS = 150
_numbers = itertools.count(1)

# The model's reply to a request, or a function that makes a new one each time.
Reply = Step | Callable[[], Step]


class Overdue(CaptureError):
    """Something that the episode waited for did not happen."""


class Restarted(Exception):
    """The agent was restarted in the middle of an episode that has no restart."""


def new_mark(kind: str) -> str:
    return f"{kind}-{next(_numbers)}"


class Play:
    """One episode of one agent. It writes what it does to the ledger."""

    def __init__(self, town: Town, agent: Agent, model: Model, rng: Random, kind: str) -> None:
        self.town, self.agent, self.model, self.rng = town, agent, model, rng
        self.cli = agent.cli
        self.mark = new_mark("Job")
        self.address = agent.name
        self.request: OpenRequest | None = None
        self.expects_restart = False
        self._alerts_before = len(town.records.alerts.read())
        self._server = ""  # the pid of the tmux server that got the first key
        self._undelivered: set[str] = set()
        self.log("began", kind=kind, runtime=self.cli.name)

    def log(self, what: str, **fields: object) -> None:
        self.town.records.ledger.add(agent=self.agent.name, episode=self.mark, what=what, **fields)

    # The model's side

    def has(self, *kinds: str) -> bool:
        """Returns whether the open request brings a new message of one of these kinds."""
        return self.request is not None and any(it.kind in kinds for it in self.request.news)

    def reply(self, step: Reply) -> None:
        if self.request:
            fields: dict[str, Any] = step() if callable(step) else step
            self.request.replies.put(model_stub.Step(**fields))
        self.request = None

    def answer_until(self, step: Reply, what: str, is_over: Callable[[], object], after: float = 0) -> None:
        """Answers every request with `step`, until `is_over`. The time limit begins `after` seconds from now."""
        deadline = time.monotonic() + after + PATIENCE_SECONDS
        while not is_over():
            if time.monotonic() > deadline:
                raise Overdue(f"waited in vain for {what}")
            self.reply(step)
            self._receive()

    def _receive(self) -> None:
        with suppress(Empty):
            self.request = self.model.open_requests.get(timeout=0.2)
            self._undelivered -= {it.mark for it in self.request.news}
            is_restarted = self.has("restarted", "implement", "context lost")
            self._read_unsaved_messages()
            if is_restarted and not self.expects_restart:
                raise Restarted

    def _read_unsaved_messages(self) -> None:
        """Reads the mail that a resume prompt names, if a message that was sent has not reached the model."""
        news = self.request.news if self.request and self._undelivered else []
        for command in re.findall(
            r"gt mail read [\w-]+", " ".join(it.line for it in news if it.kind == "restarted")
        ):
            for mark in self._undelivered & set(MARK.findall(self.run(command))):
                self._undelivered.remove(mark)
                self.log("read", mark=mark)
                news.append(Message("note" if mark.startswith("Note") else "task", mark))
            if self.request:
                self.request.news += news

    def await_message(self, *kinds: str, step: Reply | None = None, after: float = 0) -> None:
        """Answers with `step` until a message of one of these kinds arrives."""
        self.reply(step := step or {"say": "Ready."})
        self.answer_until(step, f"the message {' or '.join(kinds)}", lambda: self.has(*kinds), after)

    def exchange(self, step: Step, after: float = 0) -> str:
        """Replies, waits for the next request, and returns the tool's result in it."""
        self.reply(step)
        self.answer_until(step, "the next request", lambda: self.request, after)
        return self.request.result if self.request else ""

    def run(self, command: str, after: float = 0) -> str:
        return self.exchange(tools.run(self.cli, command), after)

    def pause(self, seconds: float, step: Reply | None = None) -> None:
        end = time.monotonic() + seconds
        self.answer_until(step or {"say": "Ready."}, "a pause", lambda: time.monotonic() > end, seconds)

    # The work

    def begin(self) -> None:
        """Gives the agent a task or an issue, and returns with its first request open."""
        self.expects_restart = True
        if self.agent.is_worker:
            self.town.tell_stage_manager("issue")
            self.await_message("implement")
            assert self.request
            self.address = f"shop/{re.findall(r'[0-9]+', self.request.news[-1].line)[0]}"
        else:
            options = ["--fresh"] if self.rng.random() < 0.1 else []
            options += [] if self.agent.has_tools else ["--check", "true"]
            self.log("sent", mark=self.mark, is_fresh="--fresh" in options)
            self._undelivered.add(self.mark)
            self.town.gt("task", "add", self.address, f"Please do {self.mark}", *options)
            self.answer_until({"say": "Ready."}, "the task", lambda: self.mark not in self._undelivered)
        self.expects_restart = False
        if self.agent.has_tools:
            self.run(f"job status {self.mark}")

    def finish(self, think: int = 0) -> None:
        """Has the model end its work, after thinking for this many seconds, and then waits for any late messages."""
        self.expects_restart = True
        thinking: Step = {"think": think}
        if self.agent.is_worker:
            self.exchange(tools.run(self.cli, f"job write work-{self.issue}") | thinking, think)
            return self._see_to_merge()
        if self.agent.has_tools:
            done = tools.run(self.cli, f"gt done -m {self.mark}")
            result = self.exchange(done | thinking, think)
            self.answer_until(done | {"wait": 2}, "gt done", lambda: self._is_done(result))
            thinking = {}
        self.reply({"say": f"Finished {self.mark}."} | thinking)
        self.answer_until({"say": "Finished."}, "the task to end", self._has_no_task, think)
        self.await_deliveries()

    def _is_done(self, first_result: str) -> bool:
        results = first_result + (self.request.result if self.request else "")
        return bool(re.search(r"is done|no task", results))

    def _has_no_task(self) -> bool:
        time.sleep(0.8)
        tasks = self.town.json("task", "list")
        return all(it["status"] == "done" for it in tasks if self.mark in it["text"].split())

    def await_deliveries(self) -> None:
        self.answer_until({"say": "Noted."}, "a message", lambda: not self._undelivered)
        self.reply({"say": "Noted."})

    @property
    def issue(self) -> int:
        return int(self.address.removeprefix("shop/"))

    def _see_to_merge(self) -> None:
        """Ends the step and the review that follows it. gt stops the agent of a step as soon as that is over."""

        def is_merged() -> bool:
            time.sleep(0 if self.request else 1)
            workers = [] if self.request else self.town.json("worker", "list")
            return any(it["issue"] == self.issue and it["status"] == "merged" for it in workers)

        self.log("finished")
        done = tools.run(self.cli, "gt done -m 'It is in order'") | {"wait": 1}
        self.answer_until(done, "the merge", is_merged, after=60)

    # The person's side

    def nudge(self) -> None:
        mark = new_mark("Note")
        self.log("sent", mark=mark)
        self._undelivered.add(mark)
        self.town.gt("nudge", self.address, f"{mark} go on")

    def press(self, *keys: str) -> None:
        """Presses keys in the agent's pane. If a fault has killed its server, it waits for the restart instead."""
        with suppress(CaptureError):
            self._server = self._server or self.town.tmux("display-message", "-p", "#{pid}")
            if self.town.tmux("display-message", "-p", "#{pid}") == self._server:
                self.town.tmux("send-keys", "-t", f"=gt-{self.address}:^", *keys)
                return
        self.answer_until(HANG, "its restart", lambda: False)

    def crash(self) -> None:
        pid = [it["pid"] for it in self.town.records.starts.read() if it["agent"] == self.agent.name][-1]
        self.expects_restart = True
        with suppress(ProcessLookupError):  # a fault has just killed the tmux server
            os.kill(pid, signal.SIGKILL)

    def await_alert(self, words: str, step: Reply | None = None, after: float = 0) -> None:
        """Answers with `step` until the notifier has had an alert about this agent with `words` in its title."""

        def is_awaited(entry: Entry) -> bool:
            title = entry["alert"]["title"]
            return bool(re.search(words, title)) and self.address in title

        def has_arrived() -> bool:
            return any(map(is_awaited, self.town.records.alerts.read()[self._alerts_before :]))

        self.answer_until(step or {"say": "Ready."}, f"an alert that it {words}", has_arrived, after)
