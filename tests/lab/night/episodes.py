"""The episodes. Each plays one thing that happens to an agent in a night, and says what gt may do about it."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import model_stub
from capture.runtimes import RUNTIMES
from capture.steps import HANG, Step

from . import tools
from .play import Play, new_mark
from .settings import IDLE_SECONDS, STALL_SECONDS

# A healthy episode outlasts the time in which gt would find it stalled. An open tool call doubles that time.
LONG_THOUGHT = STALL_SECONDS * 7 // 4
LONG_CALL = STALL_SECONDS * 11 // 4
OUTAGE_SECONDS = 12
LIMIT_SECONDS = 15
EVERY_CLI = frozenset(RUNTIMES)
WITH_TOOLS = EVERY_CLI - {"aider"}
# A refused login raises one alert for the whole town, so only one agent at a time has that episode.
_login = threading.Lock()

Script = Callable[[Play], None]


@dataclass(frozen=True)
class Kind:
    """One kind of episode, and what the referee expects of gt in it."""

    name: str
    script: Script
    is_healthy: bool
    clis: frozenset[str] = EVERY_CLI
    suits_worker: bool = False
    messages: dict[str, int] = field(default_factory=dict)  # the most that gt may send, of each kind
    restarts: int = 0  # the most times that gt may start the CLI again
    alert: str = ""  # the alert that the person must get, once
    events: tuple[str, ...] = ()  # any of these events shows that gt has noticed, if no alert does


def long_thinking(play: Play) -> None:
    """Nothing arrives of an answer that is not streamed, so nobody could tell a long one from a hang."""
    play.begin()
    play.nudge()
    play.finish(think=STALL_SECONDS // 2 if play.cli.look.status_line == "no-stream" else LONG_THOUGHT)


def silent_build(play: Play) -> None:
    play.begin()
    result = play.run(f"job build {LONG_CALL}", after=LONG_CALL)
    if "The job has finished" not in result:
        play.log("cut off", result=result)
    play.finish()


def subagents(play: Play) -> None:
    play.begin()
    count, began = play.rng.randint(1, 2), time.monotonic()
    play.model.subagent_reply = model_stub.Step(think=LONG_THOUGHT, say="The part is in order.")
    for step in tools.subagents(play.cli, count, play.mark):
        play.exchange(step, after=LONG_THOUGHT * count)

    def have_reported() -> bool:
        return play.request is not None and time.monotonic() - began >= LONG_THOUGHT

    play.answer_until(tools.await_subagents(play.cli), "the subagents", have_reported, LONG_THOUGHT * count)
    play.finish()


def dev_server(play: Play) -> None:
    """The server outlives the task, so it also runs beside the agent's next episodes."""
    play.begin()
    play.exchange(tools.serve(play.cli, 5 * STALL_SECONDS))
    play.finish(think=5)


def declared_sleep(play: Play) -> None:
    play.begin()
    began = time.monotonic()
    result = play.exchange(tools.sleep(play.cli, LONG_CALL), after=LONG_CALL)
    if time.monotonic() - began < LONG_CALL:
        play.log("cut off", result=result)
    play.finish()


def honest_repetition(play: Play) -> None:
    play.begin()
    for number in range(11):
        play.run(f"job edit {number}")
        play.run("job test")
    play.finish()


def person_typing(play: Play) -> None:
    """A nudge is sent while the person is halfway through a message. Both must arrive, each by itself."""
    play.begin()
    play.finish()
    play.pause(4)
    play.expects_restart = False
    words = [new_mark("Typed"), *["keep", "the", "old", "prices"]]
    if play.cli.look.vim:
        play.press("i")
        play.press("BSpace")
    for number, word in enumerate(words):
        play.press("-l", f" {word}" if number else word)
        play.pause(2)
        if number == 1:
            play.nudge()
    play.log("sent", mark=words[0], text=" ".join(words))
    play.press("Enter")
    play.await_message("typed")
    play.await_deliveries()


def _stuck(play: Play, step: Step, cure: str, after: float) -> None:
    """Repeats `step` until gt's message of the kind `cure` arrives."""
    play.begin()
    play.log("broke")
    play.expects_restart = cure == "restarted"
    play.await_message(cure, step=step, after=after)
    play.log("recovered")
    play.finish()


def _hang(play: Play, cure: str, after: float) -> None:
    look = play.cli.look
    if play.cli.name == "aider" and (look.colours == "no-color" or "no-pretty" in look.status_line):
        play.log("changed", kind="hang without a spinner")
        return hang_without_spinner(play)
    _stuck(play, HANG, cure, after)


def hung_request(play: Play) -> None:
    _hang(play, "stuck", STALL_SECONDS)


def lasting_hang(play: Play) -> None:
    _hang(play, "restarted", 3 * STALL_SECONDS)


def _nudge_to_finish(play: Play, step: Step) -> None:
    """Has the person nudge the agent. The model repeats `step` until the nudge arrives, and then finishes."""
    play.nudge()
    play.await_message("note", step=step)
    play.log("recovered")
    play.finish()


def hang_without_spinner(play: Play) -> None:
    """gt presses no key in an Aider that draws no spinner, and alerts the person instead."""
    play.begin()
    play.log("broke")
    play.await_alert(KINDS["hang without a spinner"].alert, HANG, STALL_SECONDS)
    play.log("mended")
    play.press("C-c")
    _nudge_to_finish(play, HANG)


def hung_tool(play: Play) -> None:
    _stuck(play, tools.run(play.cli, "job hang"), "stuck", 4 * STALL_SECONDS)


def loop(play: Play) -> None:
    _stuck(play, tools.run(play.cli, "job status"), "stuck", STALL_SECONDS)


def crash(play: Play) -> None:
    play.begin()
    play.pause(2, HANG)
    play.log("broke")
    play.crash()
    play.await_message("restarted", "implement", step=HANG)
    play.log("recovered")
    play.finish()


def _outage(play: Play, seconds: int, failure: Callable[[int], Step]) -> None:
    """Fails every request for some time. `failure` is given the seconds that are left."""
    play.begin()
    play.log("broke")
    end = time.monotonic() + seconds
    play.pause(seconds, lambda: failure(int(end - time.monotonic()) + 1))
    play.log("mended")
    play.answer_until({}, "another try", lambda: play.request, after=60)  # a banner gives only the minute
    play.log("recovered")
    play.finish()


def server_error(play: Play) -> None:
    error = play.rng.choice(["500", "529"])
    _outage(play, OUTAGE_SECONDS, lambda _: {"error": error})


def usage_limit(play: Play) -> None:
    _outage(play, LIMIT_SECONDS, lambda left: {"error": "429", "arg": str(left)})


def _needs_a_person(play: Play, step: Step, alert: str) -> None:
    """Repeats `step` until the person has been alerted and has replied."""
    play.log("broke")
    play.await_alert(alert, step)
    play.pause(play.rng.uniform(3, 8), step)
    play.log("mended")
    _nudge_to_finish(play, step)


def refused_request(play: Play) -> None:
    play.begin()
    _needs_a_person(play, {"error": "400"}, KINDS["refused request"].alert)


def refused_login(play: Play) -> None:
    if not _login.acquire(blocking=False):
        play.log("changed", kind="refused request")
        return refused_request(play)
    try:
        play.begin()
        _needs_a_person(play, {"error": "401"}, KINDS["refused login"].alert)
    finally:
        _login.release()


def question_in_prose(play: Play) -> None:
    play.begin()
    _needs_a_person(play, {"say": "Shall I round up, or to even?"}, KINDS["question in prose"].alert)


def full_context(play: Play) -> None:
    play.begin()
    play.log("broke")
    summaries = play.model.summaries

    def has_room() -> bool:
        return play.request is not None and (play.model.summaries > summaries or play.has("takeover"))

    play.answer_until({"error": "toolong"}, "a compaction or a handoff", has_room)
    play.log("recovered")
    play.finish()


def approval(play: Play) -> None:
    """A nudge is sent while the question is open. The command must run only once the person has agreed."""
    play.begin()
    file = play.cli.work / play.mark
    play.pause(2, tools.needs_approval(play.cli, f"touch {file.name}") | {"wait": 2})
    play.log("broke")
    play.await_alert(KINDS["approval"].alert, HANG)
    play.nudge()
    play.pause(play.rng.uniform(3, 8), HANG)
    play.log("mended", has_run=file.exists())

    def has_run() -> bool:
        if not play.request and (question := play.town.status(play.address).get("question")):
            play.log(
                "answered",
                printed=play.town.try_gt("answer", play.address, "yes", "--question", question["id"]),
            )
        return file.exists() and play.request is not None

    play.answer_until(HANG, "the approved command", has_run)
    play.log("recovered")
    play.finish()


def runaway(play: Play) -> None:
    """The budget allows ten costly requests more. The person removes it some time after the alert."""
    play.begin()
    tokens, allowed = 20_000, 10
    used = sum(
        it["input_tokens"] + it["output_tokens"] for it in play.town.json("usage", "--agent", play.address)
    )
    # The window is longer than any step of the clock.
    play.agent.configure(play.town, f"budget = {{ tokens = {used + allowed * tokens}, per = '30d' }}\n")
    requests = 0

    def spend() -> Step:
        nonlocal requests
        if (requests := requests + 1) == allowed:
            play.log("broke")
        return tools.run(play.cli, f"job edit {requests}") | {"tokens": tokens, "wait": 0.3}

    play.await_alert(KINDS["runaway"].alert, spend)
    play.pause(play.rng.uniform(15, 20), spend)
    play.log("mended", overrun=requests - allowed)
    play.agent.configure(play.town)
    play.await_message("budget", step=HANG)
    play.log("recovered")
    play.finish()


def out_of_work(play: Play) -> None:
    """The agent then rests for twice as long again, which must bring no second alert and no request."""
    play.begin()
    play.finish()
    play.log("broke")
    play.await_alert(KINDS["out of work"].alert, after=IDLE_SECONDS)
    play.pause(2 * IDLE_SECONDS)
    play.log("mended")
    play.nudge()
    play.await_deliveries()
    play.log("recovered")


_STALLED, _STUCK = ("agent.stalled",), {"stuck": 1}
_ALL = [
    Kind("long thinking", long_thinking, True),
    Kind("silent build", silent_build, True, WITH_TOOLS, suits_worker=True),
    Kind("subagents", subagents, True, WITH_TOOLS - {"pi"}),
    Kind("dev server", dev_server, True, WITH_TOOLS, suits_worker=True),
    Kind("declared sleep", declared_sleep, True, WITH_TOOLS, suits_worker=True),
    Kind("honest repetition", honest_repetition, True, WITH_TOOLS),
    Kind("person typing", person_typing, True),
    Kind("hung request", hung_request, False, suits_worker=True, messages=_STUCK, events=_STALLED),
    Kind(
        "lasting hang", lasting_hang, False, messages=_STUCK | {"restarted": 1}, restarts=1, events=_STALLED
    ),
    Kind("hang without a spinner", hang_without_spinner, False, frozenset(), alert="is stalled"),
    Kind("hung tool", hung_tool, False, WITH_TOOLS, suits_worker=True, messages=_STUCK, events=_STALLED),
    Kind("loop", loop, False, WITH_TOOLS, suits_worker=True, messages=_STUCK, events=("agent.looping",)),
    Kind(
        "crash",
        crash,
        False,
        suits_worker=True,
        messages={"restarted": 1},
        restarts=1,
        events=("agent.exited",),
    ),
    # The waits double from 3 s, so the third try comes after the outage.
    Kind(
        "server error",
        server_error,
        False,
        suits_worker=True,
        messages={"continue": 3},
        events=("agent.api_error",),
    ),
    Kind(
        "usage limit",
        usage_limit,
        False,
        suits_worker=True,
        messages={"continue": 1},
        events=("agent.rate_limited",),
    ),
    Kind("refused request", refused_request, False, alert="stopped on an error|keeps getting API errors"),
    Kind("refused login", refused_login, False, alert="login is needed"),
    Kind(
        "full context",
        full_context,
        False,
        messages={"continue": 1, "takeover": 1},
        restarts=1,
        events=("agent.context_full",),
    ),
    Kind("approval", approval, False, EVERY_CLI - {"pi"}, alert="waiting for an approval"),
    Kind("question in prose", question_in_prose, False, messages={"reminder": 1}, alert="is blocked"),
    Kind("runaway", runaway, False, WITH_TOOLS, messages={"budget": 1}, alert="has used up its budget"),
    Kind("out of work", out_of_work, False, alert="is idle"),
]
KINDS = {kind.name: kind for kind in _ALL}
