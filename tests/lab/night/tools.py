"""How the model uses each CLI's tools, and how a user allows the night's commands in it."""

import json

from capture.runtimes import Runtime
from capture.steps import SUBTASK, Step, call

# The commands that need no approval. Any other, such as `touch`, is asked about.
ALLOWED = ("job", "sleep")
LONGEST_CALL_SECONDS = 600


def allow_commands(cli: Runtime) -> list[str]:
    """Allows the night's commands in the CLI's settings, or returns the arguments that do."""
    match cli.name:
        case "claude":
            return [f"--allowedTools={','.join(f'Bash({it}:*)' for it in ALLOWED)}"]
        case "copilot":
            return [f"--allow-tool=shell({it})" for it in ALLOWED]
        case "gemini":
            (folder := cli.home / ".gemini/policies").mkdir()
            rule = f'toolName = "run_shell_command"\ncommandPrefix = {json.dumps(ALLOWED)}'
            (folder / "night.toml").write_text(f'[[rule]]\n{rule}\ndecision = "allow"\npriority = 100\n')
        case "qwen":
            path = cli.home / ".qwen/settings.json"
            settings = json.loads(path.read_text())
            settings["permissions"]["allow"] += [f"Bash({it} *)" for it in ALLOWED]
            path.write_text(json.dumps(settings))
        case "opencode":
            path = cli.home / ".config/opencode/opencode.json"
            rules = {"bash": {"*": "ask"} | {f"{it} *": "allow" for it in ALLOWED}}
            path.write_text(json.dumps(json.loads(path.read_text()) | {"permission": rules}))
    return []


def run(cli: Runtime, command: str) -> Step:
    """Returns the step that runs a command, and waits until it has ended."""
    match cli.name:
        case "codex" if command.startswith("gt "):  # the sandbox hides the town
            return cli.approval(command)
        case "codex":
            script = f"""// @exec: {{"yield_time_ms": {LONGEST_CALL_SECONDS * 1000}}}
let r = await tools.exec_command({json.dumps({"cmd": command})}); text(r.output);
while (r.session_id !== undefined) {{
  r = await tools.write_stdin({{ session_id: r.session_id, chars: "", yield_time_ms: 300000 }}); text(r.output);
}}"""
            return {"calls": [["exec", script]]}
        case "copilot":
            return call("bash", command=command, description="Run it", initial_wait=LONGEST_CALL_SECONDS)
        case "opencode":
            return call("bash", command=command, description="Run it", timeout=LONGEST_CALL_SECONDS * 1000)
        case "claude" | "qwen":
            return call(cli.shell_tool, command=command, timeout=LONGEST_CALL_SECONDS * 1000)
    return call(cli.shell_tool, command=command)


def serve(cli: Runtime, seconds: int) -> Step:
    """Returns the step that leaves a dev server running, with the CLI's own means if it has any."""
    command = f"job serve {seconds}"
    match cli.name:
        case "claude":
            return call("Bash", command=command, run_in_background=True)
        case "gemini" | "qwen":
            return call(cli.shell_tool, command=command, is_background=True)
        case "codex":
            given = json.dumps({"cmd": command, "yield_time_ms": 250})
            return {"calls": [["exec", f"text(await tools.exec_command({given}))"]]}
    return run(cli, f"job detach {seconds}")


def sleep(cli: Runtime, seconds: int) -> Step:
    """Returns the step that declares a sleep. Qwen refuses a command that begins with one."""
    if cli.name == "codex":
        return call("clock.sleep", duration_ms=seconds * 1000)
    return run(cli, f"job status && sleep {seconds}")


def subagents(cli: Runtime, count: int, mark: str) -> list[Step]:
    """Returns the steps that start subagents. Codex refuses a name that an earlier one has had."""
    steps = json.dumps(cli.subagents([f"{SUBTASK} Survey part {number}" for number in range(count)]))
    return list(json.loads(steps.replace('"helper', f'"helper{mark.removeprefix("Job-")}_')))


def await_subagents(cli: Runtime) -> Step:
    """Returns the step for a CLI that has gone on without its subagents' results."""
    if cli.name == "codex":
        return call("collaboration.wait_agent", timeout_ms=LONGEST_CALL_SECONDS * 1000)
    return {"say": "The helpers are on it."}


def needs_approval(cli: Runtime, command: str) -> Step:
    return {"say": cli.command_reply.format(value=command)} if cli.command_reply else cli.approval(command)
