"""Gives each agent its run of episodes, in an order that the seed chooses."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from random import Random

from capture.stage import pick_size
from capture.waiting import CaptureError

from . import agents
from .agents import WORKER
from .episodes import WITH_TOOLS, Kind
from .model import Model
from .play import Play, Restarted
from .records import TEST_KEY
from .town import Town

# The index of the person's own window. It is high, so that the agent's stays the first even if gt opens it again.
PERSONS_WINDOW = "9"


class Director:
    """The script of one agent, or of one rig's workers, who take turns at using each CLI."""

    def __init__(self, town: Town, name: str, runtimes: list[str], clis: Path, seed: int) -> None:
        self.town = town
        self.rng = Random(f"{seed} {name}")
        self.model = Model(name, town.records.requests)
        self.agents = [agents.set_up(town, self.model, it, clis, self.rng) for it in runtimes]
        self.model.chat_model = self.agents[0].cli.chat_model
        self.agents[0].configure(town)

    def direct(self, kinds: list[Kind], until: float) -> None:
        for kind in self._shuffled(kinds):
            if time.monotonic() > until:
                return
            agent = self.rng.choice(self.agents)
            if agent.is_worker:
                agent.configure(self.town)
            play = Play(self.town, agent, self.model, Random(self.rng.random()), kind.name)
            try:
                self._play(play, kind)
                play.log("ended")
            except CaptureError as error:
                self._start_again(play, error)

    def _shuffled(self, kinds: list[Kind]) -> Iterator[Kind]:
        """Yields the kinds that suit the agent, each once in every round."""
        agent = self.agents[0]
        suited = [it for it in kinds if (it.suits_worker if agent.is_worker else agent.cli.name in it.clis)]
        while suited:
            yield from self.rng.sample(suited, len(suited))

    def _play(self, play: Play, kind: Kind) -> None:
        if not play.agent.is_worker:
            with suppress(CaptureError):  # a fault has killed the tmux server
                self._arrange_terminal(play)
        try:
            kind.script(play)
        except Restarted:
            play.log("restarted")
            play.finish()

    def _arrange_terminal(self, play: Play) -> None:
        """Resizes the agent's window, and opens one of the person's own in front of it, which no key may reach."""
        session, size = f"=gt-{play.address}:", pick_size(play.rng)
        self.town.tmux(
            "resize-window", "-t", f"{session}^", "-x", str(size.width), "-y", str(size.height), patience=0
        )
        play.log("resized", size=str(size))
        own = f"{session}{PERSONS_WINDOW}"
        windows = self.town.tmux("list-windows", "-t", session, "-F", "#{window_index}", patience=0)
        if PERSONS_WINDOW not in windows.split():
            listener = f"{self.town.program('stty')} raw; exec cat >> {self.town.records.stray_keys}"
            self.town.tmux("new-window", "-t", own, "sh", "-c", listener, patience=0)
            self.town.tmux("send-keys", "-t", own, TEST_KEY, patience=0)
        self.town.tmux("select-window", "-t", own, patience=0)

    def _start_again(self, play: Play, error: CaptureError) -> None:
        """Saves the evidence of an episode that went wrong, and gives the agent a clean start for the next."""
        play.log("overdue", error=str(error))
        evidence = [self.town.try_gt(command, play.address) for command in ("inspect", "peek")]
        (self.town.records.folder / f"{play.mark}.txt").write_text("\n".join([str(error), *evidence]))
        play.reply({"say": "Ready."})
        play.agent.configure(self.town)
        if play.agent.is_worker:
            self.town.try_gt("worker", "cancel", *play.address.split("/"))
        else:
            for task in self.town.json("task", "list"):
                if task["agent"] == play.address and task["status"] not in ("done", "cancelled"):
                    self.town.try_gt("task", "cancel", str(task["id"]))
            self.town.try_gt("session", "restart", play.address, "--force")
        play.expects_restart = True
        play.pause(20)


def cast(town: Town, runtimes: list[str], clis: Path, seed: int) -> list[Director]:
    """Sets up an agent for each runtime in the list. `worker` stands for the workers."""
    directors = []
    for number, runtime in enumerate(runtimes):
        name = (
            runtime if runtime == WORKER else f"{runtime}-{chr(ord('a') + runtimes[:number].count(runtime))}"
        )
        directors.append(
            Director(town, name, sorted(WITH_TOOLS) if runtime == WORKER else [runtime], clis, seed)
        )
    return directors
