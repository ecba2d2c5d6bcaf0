"""The model of one agent: the stub's server, which hands each request of the conversation to the script."""

import json
import re
import threading
from collections import Counter
from dataclasses import dataclass, field
from queue import SimpleQueue

from capture.steps import SUBTASK
from model_stub import Handler, Order, Step, Stub
from stub_requests import Json, Request, text_of

from . import messages
from .messages import Message
from .records import Log

# Words from each CLI's own request for a summary, with which it compacts a conversation.
SUMMARY = re.compile(r"(?i)(create|write|provide|generate|produce)[^.]{0,60}summary|state_snapshot|summarize")
# The model's summary, which a later request quotes.
SHORT_VERSION = "The work so far is in order."
# A CLI tells the model in these ways that a subagent or a background command has ended, or that it seems to loop.
NOTIFICATION = re.compile(
    r"<(task|system|subagent)[-_]notification>|(?i:background (command|task|shell)|potential loop)"
)
LONGEST_EXCERPT = 300


@dataclass
class OpenRequest:
    """A request of the main conversation, which waits for the script's reply."""

    news: list[Message]  # the messages that no earlier request had
    result: str  # the result of the last tool call, if the request follows one
    replies: SimpleQueue[Step] = field(default_factory=SimpleQueue)


class Model(Stub):
    """The server. It answers side requests and subagents by itself, and logs every request."""

    def __init__(self, agent: str, log: Log) -> None:
        super().__init__(0, log.path)
        self.RequestHandlerClass = ModelHandler
        self.agent, self.requests = agent, log
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.chat_model = ""  # the model of the conversation, for a CLI that offers no tools
        self.open_requests: SimpleQueue[OpenRequest] = SimpleQueue()
        self.subagent_reply = Step()
        self.summaries = 0
        self._history: Counter[Message] = Counter()  # the messages in the last request of the conversation
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def choose(self, req: Request) -> Order:
        texts = [_user_text(turn) for turn in req.turns]
        last_reply = max((n for n, turn in enumerate(req.turns) if _is_reply(turn)), default=-1)
        newest = "\n".join(texts[last_reply + 1 :])
        with self.lock:
            history = Counter(it for text in texts for it in messages.find(text))
            # A new conversation may begin with the same words as the last one did.
            is_restart = bool(self._history - history)
            known = Counter(
                {it: n for it, n in self._history.items() if not (is_restart and it.kind == "takeover")}
            )
            news = list((Counter(messages.find(newest)) & (history - known)).elements())
            role = self._role(req, texts, history, news)
            if role == "main":
                self._history = history
            self.summaries += role == "summary"
        entry: Json = {"agent": self.agent, "role": role, "excerpt": newest[-LONGEST_EXCERPT:]}
        if role != "main":
            self.requests.add(**entry)
            if role == "summary" and not req.schema:
                return Order("say", SHORT_VERSION)
            return self.subagent_reply.as_order() if role == "subagent" else super().choose(req)
        results = [json.dumps(turn) for turn in req.turns[last_reply + 1 :] if _has_result(turn)]
        self.requests.add(
            **entry,
            news=news,
            result="".join(results)[:LONGEST_EXCERPT],
            follows="tool" if results else "notification" if NOTIFICATION.search(newest) else "",
            doubled=[
                it.mark for it, count in history.items() if count > 1 and it.kind in ("task", "note", "typed")
            ],
            marks=sorted(set(messages.MARK.findall(json.dumps(req.turns)))),
        )
        request = OpenRequest(news, "\n".join(results))
        self.open_requests.put(request)
        return request.replies.get().as_order()

    def _role(self, req: Request, texts: list[str], history: Counter[Message], news: list[Message]) -> str:
        """Tells the main conversation's requests from a subagent's, a request for a summary, and any other."""
        is_conversation = (
            req.model == self.chat_model if self.chat_model else bool(req.tools) and not req.schema
        )
        last_text = next((text for text in reversed(texts) if text), "")
        goes_on = req.after_tool or (is_conversation and (news or SHORT_VERSION in last_text))
        if SUMMARY.search(last_text) and not goes_on:
            return "summary"
        if not is_conversation:
            return "summary" if self.chat_model else "side"
        return "subagent" if not history and any(SUBTASK in text for text in texts) else "main"

    def record(self, req: Request, order: Order) -> None:
        """Does nothing, since `choose` has logged the request before the script answered it."""

    def charge(self, req: Request, order: Order) -> None:
        self.requests.add(agent=self.agent, role="answered")


class ModelHandler(Handler):
    """A handler that also logs a reply on which the CLI hung up."""

    server: Model

    def answer(self, req: Request) -> None:
        try:
            super().answer(req)
        except ConnectionError:
            self.server.requests.add(agent=self.server.agent, role="cut off")


def _is_reply(turn: Json) -> bool:
    return turn.get("role") in ("assistant", "model") or turn.get("type", "").endswith("_call")


def _parts(turn: Json) -> list[Json]:
    parts = turn.get("content") or turn.get("parts") or []
    return [{"text": parts}] if isinstance(parts, str) else parts


def _has_result(turn: Json) -> bool:
    in_parts = any(part.get("type") == "tool_result" or "functionResponse" in part for part in _parts(turn))
    return in_parts or turn.get("role") == "tool" or turn.get("type", "").endswith("call_output")


def _user_text(turn: Json) -> str:
    """Returns what the user says in a turn. A Codex subagent gets its task as an `agent_message`."""
    if turn.get("type") == "agent_message":
        return json.dumps(turn)
    return text_of(_parts(turn)) if turn.get("role") == "user" else ""
