"""The steps of the stub's plays."""

Step = dict[str, object]

HANG: Step = {"hang": True}
# The stub's log tells a subagent's requests from the main conversation's by the start of its task.
SUBTASK = "Subtask:"


def call(tool: str, **given: object) -> Step:
    return {"calls": [[tool, given]]}


def with_statuses(tasks: list[str]) -> list[tuple[str, str]]:
    """Pairs each task with a status. The first is done, and the second is in progress."""
    return list(zip(tasks, ["completed", "in_progress", *["pending"] * len(tasks)], strict=False))


def question_forms(asked: dict[str, tuple[str, ...]]) -> list[dict[str, object]]:
    """Returns each question and its options, in the form that most CLIs' tools take."""
    return [
        {
            "question": question,
            "header": question.split()[1].title(),
            "options": [{"label": option, "description": f"Use {option}"} for option in options],
        }
        for question, options in asked.items()
    ]
