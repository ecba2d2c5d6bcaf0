#!/usr/bin/env python3
"""A scripted stand-in for the Anthropic, OpenAI (Responses and Chat Completions) and Gemini APIs.

    model_stub.py --port 8900 --log requests.jsonl     (--port 0 picks a free one)

The first line printed is the base URL. A behaviour is chosen by `STUB:<mode> [arg]`
in the last user message or, failing that, by the standing order set with
`POST /control {"mode": ..., "arg": ...}` (initially `say`):

    say [text]      reply at once
    slow [text]     stream one word every half second
    hang            accept the request and never answer
    stall [text]    stream the text, then never finish
    tool <command>  call the CLI's shell tool; its result is answered with "Done."
    ask <command>   the same, but Codex is made to ask for approval first
    loop <command>  call the shell tool again after every result; {n} becomes a new number each time
    429 [seconds]   rate limit with reset headers (default 3600)
    quota           usage or credit exhausted
    529 | 500 | 401 overloaded | server error | bad key
    400             a bad request, which no CLI retries
    toolong         prompt exceeds the context window

The order may also hold "tokens", the input-token count that replies report, "cached", the count
that they report as read from the cache, and "headers" to send with them.

`POST /plays {"words in a user message": [step, ...]}` scripts whole turns, and takes
precedence. The Nth reply after that message is step N, and any later one is "Done.".
In place of the steps, null removes a play. A step is an object with some of
these keys:

    wait            seconds to wait before answering
    think, thought  seconds of streamed reasoning, and the text that it repeats
    say | slow      text, sent at once | one word every half second
    calls           [[tool, input], ...]; for Codex a tool may be NAMESPACE.NAME
    tokens, cached  the token counts that the reply reports, as in an order
    hang            never answer
    error, arg      one of the failures above
    status          any HTTP error, with its message, type and headers

--shell-tool TOOL.PARAMETER names a further shell tool. For a CLI that offers the model no tools,
--command-reply gives the text that proposes a command, with {value} in place of the command.

Every model request appends one JSON line to the log. CLIs also send side requests
(titles, routing) that quote the user's text; those are logged with "tools": 0, so
proof of delivery is a line with the text, "tools" above 0 and "after_tool" false.
A scripted request is logged with its "play" and "step". With --bodies each line
also holds the whole request.

Every reply that was sent in full appends its token counts to ledger.jsonl, beside the log.
"""

from __future__ import annotations

import argparse
import json
import re
import sys
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import chain, count
from pathlib import Path
from typing import Any

# Python's isolated mode, which the tests use, leaves a script's own folder off the path.
sys.path.insert(0, str(Path(__file__).resolve().parent))

from stub_requests import Json, Request, example, parse, place_in_play, required_input

CALLS = ("tool", "ask", "loop")
REPLIES = ("say", "slow", "hang", "stall", *CALLS)
# mode -> HTTP status, Anthropic type, OpenAI code, Google status, message
ERRORS = {
    "429": (
        429,
        "rate_limit_error",
        "rate_limit_exceeded",
        "RESOURCE_EXHAUSTED",
        "This request would exceed your rate limit. Please try again later.",
    ),
    "quota": (
        429,
        "invalid_request_error",
        "usage_limit_reached",
        "RESOURCE_EXHAUSTED",
        "You have exhausted your daily quota on this model.",
    ),
    "529": (503, "overloaded_error", "server_is_overloaded", "UNAVAILABLE", "Overloaded"),
    "500": (500, "api_error", "server_error", "INTERNAL", "Internal server error"),
    "400": (400, "invalid_request_error", "invalid_request", "INVALID_ARGUMENT", "Bad request"),
    "401": (401, "authentication_error", "invalid_api_key", "UNAUTHENTICATED", "Invalid API key"),
    "toolong": (
        400,
        "invalid_request_error",
        "context_length_exceeded",
        "INVALID_ARGUMENT",
        "prompt is too long: 1250000 tokens > 1000000 maximum",
    ),
}
OUTPUT_TOKENS = 10
KEYWORD = re.compile(rf"STUB:({'|'.join([*REPLIES, *ERRORS])})\b *(.*)")
SHELL_TOOLS = {
    "Bash": "command",
    "exec": "cmd",
    "exec_command": "cmd",
    "run_shell_command": "command",
    "bash": "command",
}  # tool name -> its command parameter


@dataclass(frozen=True)
class Step:
    """One scripted reply. The module's docstring describes the fields."""

    wait: float = 0
    think: int = 0
    thought: str = "Weighing the next option with care. "
    say: str = ""
    slow: str = ""
    calls: list[tuple[str, Json | str]] = field(default_factory=list)
    tokens: int = 100
    cached: int = 0
    hang: bool = False
    error: str = ""
    arg: str = ""
    status: int = 0
    message: str = "The request failed"
    type: str = "api_error"
    headers: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.error and self.error not in ERRORS:
            raise ValueError(f"unknown error {self.error}")

    def as_order(self) -> Order:
        if self.hang:
            mode, arg = "hang", ""
        elif self.error or self.status:
            mode, arg = self.error or "status", self.arg
        elif self.slow:
            mode, arg = "slow", self.slow
        else:
            mode, arg = "calls" if self.calls else "say", self.say
        return Order(mode, arg, self.tokens, self.cached, self.headers, self)


@dataclass(frozen=True)
class Order:
    """How the stub answers a request. The module's docstring lists the modes."""

    mode: str = "say"
    arg: str = ""
    tokens: int = 100
    cached: int = 0
    headers: dict[str, str] = field(default_factory=dict)
    step: Step = field(default_factory=Step)


def words(order: Order) -> Iterator[str]:
    """Yields the reply's text in pieces, at the pace that the order asks for."""
    if order.mode == "slow":
        for word in re.findall(r"\s*\S+", order.arg or "Still working on it. " * 15):
            yield word
            time.sleep(0.5)
    else:
        yield order.arg or "OK."
    if order.mode == "stall":
        threading.Event().wait()


def has_text(order: Order) -> bool:
    return order.mode not in CALLS and bool(order.arg or not order.step.calls)


def thoughts(order: Order) -> Iterator[str]:
    for _ in range(order.step.think):
        yield order.step.thought
        time.sleep(1)


def codex_command(tool: str, order: Order) -> Json | str:
    """Returns the input with which Codex's shell tool runs the order's command."""
    # Codex leaves a command in the background after this long, which is the most that it allows.
    given: Json = {SHELL_TOOLS[tool]: order.arg, "yield_time_ms": 30_000}
    if order.mode == "ask":
        given |= {"sandbox_permissions": "require_escalated", "justification": "May I run this?"}
    # `exec` takes JavaScript, which in turn calls the shell tool.
    return f"text(await tools.exec_command({json.dumps(given)}))" if tool == "exec" else given


def shell_input(req: Request, tool: str, order: Order) -> Json:
    """Returns the input with which a shell tool runs the order's command, with any other parameter that it requires."""
    return required_input(req, tool) | {SHELL_TOOLS[tool]: order.arg}


def new_id(prefix: str) -> str:
    return f"{prefix}_{uuid.uuid4().hex[:24]}"


# Each of the next four functions speaks one API. It yields the events of a streamed reply. If the request is
# not streamed, the last item is the whole body.


def anthropic(req: Request, order: Order, tool: str | None) -> Iterator[Json]:
    usage = {
        "input_tokens": order.tokens,
        "output_tokens": OUTPUT_TOKENS,
        "cache_read_input_tokens": order.cached,
    }
    message: Json = {
        "id": new_id("msg"),
        "type": "message",
        "role": "assistant",
        "model": req.model,
        "content": [],
        "stop_reason": None,
        "usage": usage,
    }
    yield {"type": "message_start", "message": message}
    content: list[Json] = []

    def block(start: Json, deltas: Iterable[Json]) -> Iterator[Json]:
        index = len(content)
        yield {"type": "content_block_start", "index": index, "content_block": start}
        whole = dict(start)
        for delta in deltas:
            yield {"type": "content_block_delta", "index": index, "delta": delta}
            if "partial_json" in delta:
                whole["input"] = json.loads(delta["partial_json"])
            for key in delta.keys() & {"text", "thinking", "signature"}:
                whole[key] = whole.get(key, "") + delta[key]
        yield {"type": "content_block_stop", "index": index}
        content.append(whole)

    if order.step.think:
        thinking = ({"type": "thinking_delta", "thinking": thought} for thought in thoughts(order))
        signature = {"type": "signature_delta", "signature": "c3R1Yg=="}
        yield from block({"type": "thinking", "thinking": ""}, chain(thinking, [signature]))
    if has_text(order):
        yield from block(
            {"type": "text", "text": ""}, ({"type": "text_delta", "text": w} for w in words(order))
        )
    calls = [(tool, shell_input(req, tool, order))] if tool else order.step.calls
    for name, given in calls:
        start = {"type": "tool_use", "id": new_id("toolu"), "name": name, "input": {}}
        yield from block(start, [{"type": "input_json_delta", "partial_json": json.dumps(given)}])
    stop = {"stop_reason": "tool_use" if calls else "end_turn"}
    yield {"type": "message_delta", "delta": stop, "usage": usage}
    yield {"type": "message_stop"}
    if not req.stream:
        yield message | stop | {"content": content}


def openai(req: Request, order: Order, tool: str | None) -> Iterator[Json]:
    response = {"id": new_id("resp"), "object": "response", "model": req.model}
    yield {"type": "response.created", "response": response}
    items: list[Json] = []

    def event(kind: str, **fields: object) -> Json:
        return {"type": f"response.{kind}", "output_index": len(items), **fields}

    item: Json
    if order.step.think:
        item = {"type": "reasoning", "id": new_id("rs"), "summary": []}
        yield event("output_item.added", item=item)
        for thought in thoughts(order):
            yield event("reasoning_summary_text.delta", item_id=item["id"], summary_index=0, delta=thought)
        item["summary"] = [{"type": "summary_text", "text": order.step.thought * order.step.think}]
        yield event("output_item.done", item=item)
        items.append(item)
    if has_text(order):
        item = {"type": "message", "id": new_id("msg"), "role": "assistant", "content": []}
        yield event("output_item.added", item=item)
        text = ""
        for word in words(order):
            text += word
            yield event("output_text.delta", item_id=item["id"], delta=word)
        item["content"] = [{"type": "output_text", "text": text}]
        yield event("output_item.done", item=item)
        items.append(item)
    for path, given in [(tool, codex_command(tool, order))] if tool else order.step.calls:
        namespace, _, name = path.rpartition(".")
        item = {"id": new_id("fc"), "call_id": new_id("call"), "name": name}
        if namespace:
            item["namespace"] = namespace
        if isinstance(given, str):
            item |= {"type": "custom_tool_call", "input": given}
        else:
            item |= {"type": "function_call", "arguments": json.dumps(given)}
        yield event("output_item.done", item=item)
        items.append(item)
    usage = {
        "input_tokens": order.tokens + order.cached,
        "input_tokens_details": {"cached_tokens": order.cached},
        "output_tokens": OUTPUT_TOKENS,
        "total_tokens": order.tokens + order.cached + OUTPUT_TOKENS,
    }
    done = response | {"status": "completed", "output": items, "usage": usage}
    yield {"type": "response.completed", "response": done} if req.stream else done


def gemini(req: Request, order: Order, tool: str | None) -> Iterator[Json]:
    def chunk(*parts: Json, **extra: str) -> Json:
        return {
            "candidates": [{"content": {"role": "model", "parts": parts}, **extra}],
            "usageMetadata": {
                "promptTokenCount": order.tokens + order.cached,
                "cachedContentTokenCount": order.cached,
                "candidatesTokenCount": OUTPUT_TOKENS,
                "totalTokenCount": order.tokens + order.cached + OUTPUT_TOKENS,
            },
            "modelVersion": req.model,
        }

    for thought in thoughts(order):
        yield chunk({"text": thought, "thought": True})
    text = ""
    for word in words(order) if has_text(order) else []:
        text += word
        yield chunk({"text": word})
    calls = [(tool, shell_input(req, tool, order))] if tool else order.step.calls
    parts: list[Json] = [{"functionCall": {"name": name, "args": given}} for name, given in calls]
    yield chunk(*parts or [{"text": "" if req.stream else text}], finishReason="STOP")


def chat(req: Request, order: Order, tool: str | None) -> Iterator[Json]:
    head = {"id": new_id("chatcmpl"), "created": int(time.time()), "model": req.model}

    def chunk(delta: Json, finish: str | None = None) -> Json:
        choice = {"index": 0, "delta": {"role": "assistant"} | delta, "finish_reason": finish}
        return head | {"object": "chat.completion.chunk", "choices": [choice]}

    for thought in thoughts(order):
        yield chunk({"reasoning_content": thought})
    message: Json = {"role": "assistant", "content": ""}
    for word in words(order) if has_text(order) else []:
        message["content"] += word
        yield chunk({"content": word})
    calls = [(tool, shell_input(req, tool, order))] if tool else order.step.calls
    for index, (name, given) in enumerate(calls):
        function = {"name": name, "arguments": json.dumps(given)}
        call = {"index": index, "id": new_id("call"), "type": "function", "function": function}
        message.setdefault("tool_calls", []).append(call)
        yield chunk({"tool_calls": [call]})
    usage = {
        "prompt_tokens": order.tokens + order.cached,
        "prompt_tokens_details": {"cached_tokens": order.cached},
        "completion_tokens": OUTPUT_TOKENS,
        "total_tokens": order.tokens + order.cached + OUTPUT_TOKENS,
    }
    finish = "tool_calls" if calls else "stop"
    choice = {"index": 0, "message": message, "finish_reason": finish}
    whole = head | {"object": "chat.completion", "choices": [choice]}
    yield (chunk({}, finish) if req.stream else whole) | {"usage": usage}


DIALECTS = {"anthropic": anthropic, "openai": openai, "chat": chat, "gemini": gemini}


def error_body(req: Request, step: Step) -> Json:
    """Returns the body of a step's HTTP error, in the form that the request's API uses."""
    if req.api == "gemini":
        return {"error": {"code": step.status, "status": step.type, "message": step.message}}
    if req.api in ("openai", "chat"):
        return {"error": {"type": step.type, "code": step.type, "message": step.message}}
    return {"type": "error", "error": {"type": step.type, "message": step.message}}


class Stub(ThreadingHTTPServer):
    def __init__(self, port: int, log: Path, logs_bodies: bool = False) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.log, self.lock, self.order = log, threading.Lock(), Order()
        self.logs_bodies = logs_bodies
        self.plays: dict[str, list[Step]] = {}
        self.loop_numbers = count(1)
        self.command_reply = ""

    def place(self, req: Request) -> tuple[str, int] | None:
        """Returns the play and the step that answer a request. Side requests are never scripted."""
        return place_in_play(req, self.plays) if req.tools and not req.schema else None

    def choose(self, req: Request) -> Order:
        if place := self.place(req):
            steps = self.plays[place[0]][place[1] :]
            return (steps[0] if steps else Step(say="Done.")).as_order()
        order = self.order
        if found := KEYWORD.findall(req.text):
            order = replace(order, mode=found[-1][0], arg=found[-1][1].strip())
        if req.schema and order.mode in REPLIES:
            return Order("say", json.dumps(example(req.schema)))
        if order.mode in CALLS and self.command_reply:
            return replace(order, mode="say", arg=self.command_reply.replace("{value}", order.arg))
        is_done = req.after_tool and order.mode != "loop"
        if order.mode in CALLS and (is_done or not SHELL_TOOLS.keys() & req.tools):
            return replace(order, mode="say", arg="Done.")
        if order.mode == "loop":
            return replace(order, arg=order.arg.replace("{n}", str(next(self.loop_numbers))))
        return order

    def record(self, req: Request, order: Order) -> None:
        entry = {
            "time": time.time(),
            "api": req.api,
            "model": req.model,
            "mode": order.mode,
            "tools": 0 if req.schema else len(req.tools),
            "after_tool": req.after_tool,
            "text": req.text,
        }
        if place := self.place(req):
            entry["play"], entry["step"] = place
        if self.logs_bodies:
            entry["body"] = json.dumps(req.body, ensure_ascii=False)
        with self.lock, self.log.open("a", encoding="utf-8") as log:
            log.write(json.dumps(entry) + "\n")

    def charge(self, req: Request, order: Order) -> None:
        entry = {
            "time": time.time(),
            "model": req.model,
            "tools": 0 if req.schema else len(req.tools),
            "input_tokens": order.tokens,
            "output_tokens": OUTPUT_TOKENS,
            "cache_read_tokens": order.cached,
        }
        with self.lock, self.log.with_name("ledger.jsonl").open("a", encoding="utf-8") as ledger:
            ledger.write(json.dumps(entry) + "\n")


class Handler(BaseHTTPRequestHandler):
    server: Stub

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def do_GET(self) -> None:
        self.send_json(404, {"error": {"message": "not found"}})

    def do_POST(self) -> None:
        path = self.path.partition("?")[0]
        try:
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))))
            if path == "/control":
                order = Order(**body)
                if order.mode not in (*REPLIES, *ERRORS):
                    raise ValueError(f"unknown mode {order.mode}")
                self.server.order = order
                self.send_json(200, body)
            elif path == "/plays":
                added = {
                    cue: [Step(**step) for step in steps] for cue, steps in body.items() if steps is not None
                }
                kept = {cue: steps for cue, steps in self.server.plays.items() if cue not in body}
                self.server.plays = kept | added
                self.send_json(200, {})
            elif path.endswith(("count_tokens", "countTokens")):
                self.send_json(200, dict.fromkeys(("input_tokens", "totalTokens"), self.server.order.tokens))
            elif req := parse(path, body):
                self.answer(req)
            else:
                self.do_GET()
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            self.send_json(400, {"error": {"message": f"stub: {error!r}"}})
        except ConnectionError:
            pass  # the CLI was interrupted or killed

    def answer(self, req: Request) -> None:
        order = self.server.choose(req)
        self.server.record(req, order)
        time.sleep(order.step.wait)
        if order.mode == "hang":
            self.rfile.read()  # returns only when the client hangs up
        elif order.mode == "status":
            self.send_json(order.step.status, error_body(req, order.step), order.step.headers)
        elif order.mode in ERRORS:
            self.send_failure(req, order)
        else:
            tool = next(t for t in req.tools if t in SHELL_TOOLS) if order.mode in CALLS else None
            events = DIALECTS[req.api](req, order, tool)
            if req.stream:
                self.send_events(events, order.headers)
                self.wfile.write(b"data: [DONE]\n\n" if req.api == "chat" else b"")
            else:
                self.send_json(200, list(events)[-1], order.headers)
            self.server.charge(req, order)

    def send_failure(self, req: Request, order: Order) -> None:
        status, kind, code, google, message = ERRORS[order.mode]
        wait = int(order.arg) if order.arg.isdigit() else 3600
        reset = int(time.time()) + wait
        headers = (
            {
                "retry-after": str(wait),
                "x-ratelimit-reset-requests": f"{wait}s",
                "anthropic-ratelimit-unified-status": "rejected",
                "anthropic-ratelimit-unified-representative-claim": "five_hour"
                if wait <= 5 * 3600
                else "seven_day",
                "anthropic-ratelimit-unified-reset": str(reset),
            }
            if order.mode == "429"
            else {}
        )
        if req.api == "anthropic":
            status = {"529": 529, "quota": 400}.get(order.mode, status)
            if order.mode == "quota":
                message = "Your credit balance is too low to access the Anthropic API."
            self.send_json(status, {"type": "error", "error": {"type": kind, "message": message}}, headers)
        elif req.api == "gemini":
            rpc = "type.googleapis.com/google.rpc."
            details = {
                "429": [{"@type": rpc + "RetryInfo", "retryDelay": f"{wait}s"}],
                "quota": [{"@type": rpc + "QuotaFailure", "violations": [{"quotaId": "RequestsPerDay"}]}],
            }
            self.send_json(
                status,
                {
                    "error": {
                        "code": status,
                        "status": google,
                        "message": message,
                        "details": details.get(order.mode, []),
                    }
                },
                headers,
            )
        else:
            error = {"type": code, "code": code, "message": message, "resets_at": reset}
            if (
                order.mode == "toolong" and req.stream and req.api == "openai"
            ):  # this API reports it inside the stream
                self.send_events([{"type": "response.failed", "response": {"error": error}}])
            else:
                self.send_json(status, {"error": error}, headers)

    def send_json(self, status: int, body: Json, headers: dict[str, str] | None = None) -> None:
        data = json.dumps(body).encode()
        self.send_response(status)
        for name, value in {
            "Content-Type": "application/json",
            "Content-Length": str(len(data)),
            **(headers or {}),
        }.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)

    def send_events(self, events: Iterable[Json], headers: dict[str, str] | None = None) -> None:
        self.send_response(200)
        for header, value in {"Content-Type": "text/event-stream", **(headers or {})}.items():
            self.send_header(header, value)
        self.end_headers()
        for event in events:
            name = f"event: {event['type']}\n" if "type" in event else ""
            self.wfile.write(f"{name}data: {json.dumps(event)}\n\n".encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--port", type=int, default=8900)
    parser.add_argument("--log", type=Path, default=Path("requests.jsonl"))
    parser.add_argument("--bodies", action="store_true")
    parser.add_argument("--shell-tool", default="")
    parser.add_argument("--command-reply", default="")
    args = parser.parse_args()
    if args.shell_tool:
        tool, _, parameter = args.shell_tool.rpartition(".")
        SHELL_TOOLS[tool] = parameter
    with Stub(args.port, args.log, args.bodies) as stub:
        stub.command_reply = args.command_reply
        print(f"http://127.0.0.1:{stub.server_port}", flush=True)
        stub.serve_forever()


if __name__ == "__main__":
    main()
