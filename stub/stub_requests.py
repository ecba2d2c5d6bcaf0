"""Reads the requests that model_stub.py receives, whichever API they use."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

Json = dict[str, Any]

# A CLI adds text that starts like this to the user's turns.
TIME_STAMP = re.compile(
    r"<current_datetime>.*?</current_datetime>\s*"
)  # Copilot begins each message with one
CONTEXT = ("<system-reminder>", "<environment_context>")
# These messages start a turn of their own: gt's nudges, and a test's check that the agent answers.
NEW_SUBJECTS = ("[from ", "ok ")


@dataclass(frozen=True)
class Request:
    """A model request, in a form that is the same for every API."""

    api: str
    model: str
    stream: bool
    text: str  # the newest user text
    after_tool: bool  # the newest input is a tool result
    tools: list[str]
    schema: Json | None  # structured output, if asked for
    turns: list[Json]  # the whole conversation
    body: Json


def text_of(content: Any) -> str:
    if isinstance(content, str):
        return content
    return "\n".join(part["text"] for part in content or [] if "text" in part)


def tool_names(tools: list[Json]) -> list[str]:
    names: list[str] = []
    for tool in tools:
        nested = tool.get("functionDeclarations") or tool.get("tools")
        name = tool.get("function", tool).get("name") or tool.get("type", "")
        names += tool_names(nested) if nested else [name]
    return names


def required_input(req: Request, name: str) -> Json:
    """Returns the simplest value for each parameter that a tool requires."""
    tools = [tool.get("function", tool) for tool in req.body.get("tools") or []]
    tool: Json = next((it for it in tools if it.get("name") == name), {})
    schema = tool.get("parameters") or tool.get("input_schema") or {}
    return {key: example(schema["properties"][key]) for key in schema.get("required", [])}


def parse(path: str, body: Json) -> Request | None:
    model, stream = body.get("model", ""), bool(body.get("stream"))
    if path.endswith("/messages"):
        api, turns = "anthropic", body["messages"]
        schema = (body.get("output_config", {}).get("format") or {}).get("schema")
    elif path.endswith("/responses"):
        api, turns = "openai", body["input"]
        schema = ((body.get("text") or {}).get("format") or {}).get("schema")
    elif path.endswith("/chat/completions"):
        api, turns = "chat", body["messages"]
        schema = ((body.get("response_format") or {}).get("json_schema") or {}).get("schema")
    elif found := re.search(r"/models/(.+):(streamG|g)enerateContent$", path):
        api, turns, model, stream = "gemini", body["contents"], found[1], found[2] != "g"
        schema = body.get("generationConfig", {}).get("responseJsonSchema")
    else:
        return None
    if isinstance(turns, str):
        turns = [{"role": "user", "content": turns}]
    text, after_tool, tools = "", False, tool_names(body.get("tools") or [])
    previous_role = None
    for turn in turns:
        tools += tool_names(turn.get("tools", []))  # Codex declares its tools inside the input
        parts = turn.get("content") or turn.get("parts") or []
        if turn.get("role") in ("assistant", "model"):
            after_tool = False
        elif turn.get("type", "").endswith("call_output") or turn.get("role") == "tool":
            after_tool = True
        elif turn.get("role") == "user":
            for part in [{"text": parts}] if isinstance(parts, str) else parts:
                if part.get("type") == "tool_result" or "functionResponse" in part:
                    after_tool = True
                elif "text" in part and not part["text"].startswith("<system-reminder>"):
                    after_tool = False  # the user spoke again, say after refusing the call
            # With Chat Completions, a CLI sends a hook's context as a message of its own.
            is_same_message = api == "chat" and previous_role == "user"
            text = f"{text}\n{text_of(parts)}" if is_same_message else text_of(parts) or text
        previous_role = turn.get("role")
    return Request(api, model, stream, text, after_tool, tools, schema, turns, body)


def example(schema: Json) -> Any:
    """Returns the simplest value that fits a JSON schema."""
    if "enum" in schema:
        return schema["enum"][0]
    kind = str(schema.get("type")).lower()
    if kind == "object":
        return {name: example(sub) for name, sub in schema.get("properties", {}).items()}
    return {"array": [], "boolean": False, "integer": 1, "number": 1}.get(kind, "Demo task")


def place_in_play(req: Request, cues: Collection[str]) -> tuple[str, int] | None:
    """Returns the latest cue in the user's messages, and how many replies the model has given since.

    The place is worked out from the request alone, so a retry gets the same step and a subagent its own.
    """
    cue, replies, was_model = None, 0, False
    for turn in req.turns:
        is_model = turn.get("role") in ("assistant", "model") or turn.get("type", "").endswith("_call")
        replies += is_model and not was_model
        was_model = is_model
        for text in _user_texts(turn):
            if found := [words for words in cues if words in text]:
                cue, replies = max(found, key=text.rfind), 0
            elif TIME_STAMP.sub("", text).startswith(NEW_SUBJECTS) or "<task-notification>" in text:
                cue = None
    return None if cue is None else (cue, replies)


def _user_texts(turn: Json) -> list[str]:
    """Returns what the user says in a turn. A Codex subagent gets its task as an `agent_message`."""
    if turn.get("role") != "user" and turn.get("type") != "agent_message":
        return []
    parts = turn.get("content") or turn.get("parts") or []
    if isinstance(parts, str):
        parts = [{"text": parts}]
    texts = [part.get("text") or part.get("encrypted_content") or "" for part in parts]
    return [text for text in texts if text and not text.startswith(CONTEXT)]
