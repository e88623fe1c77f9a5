"""Conversations about an image, as LLaVA, ShareGPT and OpenAI write them.

The caption is the first answer. It is found by its role, since a system turn may come before it.
"""

from typing import Any

NAMES = ("conversations", "conversation", "messages", "texts")

_ROLE_FIELDS = ("role", "from", "speaker")
_CONTENT_FIELDS = ("content", "value", "text", "parts")
_ANSWERERS = ("assistant", "gpt", "chatgpt", "model", "bot", "ai")
_ROLES = {*_ANSWERERS, "user", "human", "system"}


def is_chat(value: Any) -> bool:
    """Check whether a value is a list of turns, each with a role."""
    return any(role in _ROLES for role, _ in _turns(value))


def first_answer(chat: Any) -> Any:
    """Return the first answer that has any text, or None."""
    answers = (_text_of(content) for role, content in _turns(chat) if role in _ANSWERERS)
    return next((each for each in answers if each not in (None, "")), None)


def _turns(value: Any) -> list[tuple[str, Any]]:
    """List each turn's role and content."""
    if isinstance(value, dict) and all(isinstance(each, list) for each in value.values()):
        # Hugging Face stores a sequence of objects as an object of lists.
        value = [dict(zip(value, turn, strict=True)) for turn in zip(*value.values(), strict=False)]
    turns = []
    for turn in value if isinstance(value, list) else ():
        if not isinstance(turn, dict):
            continue
        if role := _first_field(turn, _ROLE_FIELDS):
            turns.append((str(role).strip().lower(), _first_field(turn, _CONTENT_FIELDS)))
        elif "assistant" in turn:  # One object holds both the question and its answer.
            turns.append(("assistant", turn["assistant"]))
    return turns


def _text_of(content: Any) -> Any:
    """Join the text among a turn's parts, which may also be images."""
    if not isinstance(content, list | dict):
        return content
    parts = content if isinstance(content, list) else [content]
    texts = (each.get("text") if isinstance(each, dict) else each for each in parts)
    return " ".join(each for each in texts if each and isinstance(each, str))


def _first_field(turn: dict[str, Any], names: tuple[str, ...]) -> Any:
    return next((turn[name] for name in names if turn.get(name) is not None), None)
