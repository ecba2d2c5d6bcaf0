"""Steps for the stub's plays, which make each CLI use its own tools."""

import json
from pathlib import Path

Step = dict[str, object]

HANG: Step = {"hang": True}
# The stub's log tells a subagent's requests from the main conversation's by the start of its task.
SUBTASK = "Subtask:"


def call(tool: str, **given: object) -> Step:
    return {"calls": [[tool, given]]}


def _codex(tool: str, given: object) -> Step:
    """Calls one of the tools that Codex offers only to JavaScript."""
    return {"calls": [["exec", f"text(await tools.{tool}({json.dumps(given)}))"]]}


def _load(*tools: str) -> Step:
    """Loads tools that Claude Code leaves out until the model asks for them."""
    return call("ToolSearch", query=f"select:{','.join(tools)}")


def approval(runtime: str, command: str) -> Step:
    """Runs a shell command that needs an approval."""
    if runtime == "codex":
        asks = {"sandbox_permissions": "require_escalated", "justification": "May I run this?"}
        return _codex("exec_command", {"cmd": command} | asks)
    return call("Bash" if runtime == "claude" else "run_shell_command", command=command)


def todo_list(runtime: str, items: list[str]) -> list[Step]:
    """Makes a list in which the first item is done and the second is in progress."""
    statuses = ["completed", "in_progress", *["pending"] * len(items)]
    pairs = list(zip(items, statuses, strict=False))
    if runtime == "codex":
        return [_codex("update_plan", {"plan": [{"step": item, "status": it} for item, it in pairs]})]
    if runtime == "gemini":
        return [call("write_todos", todos=[{"description": item, "status": it} for item, it in pairs])]
    create = [["TaskCreate", {"subject": item, "description": item}] for item in items]
    update = [["TaskUpdate", {"taskId": str(n), "status": statuses[n - 1]}] for n in (1, 2)]
    return [_load("TaskCreate", "TaskUpdate"), {"calls": create}, {"calls": update}]


def subagents(runtime: str, tasks: list[str]) -> list[Step]:
    """Starts a subagent for each task."""
    if runtime == "codex":
        spawns = [
            ["collaboration.spawn_agent", {"task_name": f"helper{n}", "message": task, "fork_turns": "none"}]
            for n, task in enumerate(tasks)
        ]
        return [{"calls": spawns}]
    if runtime == "gemini":
        return [{"calls": [["invoke_agent", {"agent_name": "generalist", "prompt": it}] for it in tasks]}]
    names = [task.removeprefix(SUBTASK).strip() for task in tasks]
    return [
        {"calls": [["Agent", {"description": a, "prompt": b}] for a, b in zip(names, tasks, strict=True)]}
    ]


def edit(runtime: str, file: Path, old: str, new: str) -> list[Step]:
    if runtime == "codex":
        added = "".join(f"+{line}\n" for line in new.split("\n"))
        patch = f"*** Begin Patch\n*** Update File: {file}\n@@\n-{old}\n{added}*** End Patch"
        return [_codex("apply_patch", patch)]
    change = {"file_path": str(file), "old_string": old, "new_string": new}
    if runtime == "gemini":
        return [call("replace", instruction="Update the rates", **change)]
    return [call("Read", file_path=str(file)), call("Edit", **change)]


def plan(runtime: str, text: str) -> list[Step]:
    """Asks the user to accept a plan or, in Gemini, to begin one."""
    if runtime == "codex":
        return [{"say": f"<proposed_plan>\n{text}\n</proposed_plan>"}]
    if runtime == "gemini":
        return [call("enter_plan_mode", reason=text.partition("\n")[0])]
    return [_load("ExitPlanMode"), call("ExitPlanMode") | {"say": text}]


def questions(runtime: str, asked: dict[str, tuple[str, ...]], *, multiple: bool) -> list[Step]:
    """Asks each question with its options. `multiple` lets the user choose several, where a CLI can."""
    forms: list[dict[str, object]] = [
        {
            "question": question,
            "header": question.split()[1].title(),
            "options": [{"label": option, "description": f"Use {option}"} for option in options],
        }
        for question, options in asked.items()
    ]
    if runtime == "codex":
        return [call("request_user_input", questions=[it | {"id": f"q{n}"} for n, it in enumerate(forms)])]
    if runtime == "gemini":
        return [
            call("ask_user", questions=[it | {"type": "choice", "multiSelect": multiple} for it in forms])
        ]
    return [call("AskUserQuestion", questions=[it | {"multiSelect": multiple} for it in forms])]


def mcp_call(runtime: str, title: str) -> list[Step]:
    tool = "mcp__tracker__create_ticket"
    if runtime == "codex":
        return [_codex(tool, {"title": title})]
    if runtime == "gemini":
        return [call("mcp_tracker_create_ticket", title=title)]
    return [_load(tool), call(tool, title=title)]
