"""Parsers from text to checked values, shared by YAML keys and flags."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from dataclasses import field
from pathlib import Path
from typing import Any

from pulse.io.text import parse_number

Parser = Callable[[str], Any]


def setting(default: Any, parse: Parser, help: str, is_length: bool = False) -> Any:
    """A YAML key. Raising one that `is_length` continues an experiment, and makes no other."""
    return field(default=default, metadata={"parse": parse, "help": help, "is_length": is_length})


def number(low: float = -math.inf, high: float = math.inf, open_ends: bool = False) -> Parser:
    def parse(text: str) -> float:
        value = parse_number(text)
        if value is None:
            raise ArgumentTypeError(f"'{text}' is not a number")
        if open_ends and not low < value < high:
            raise ArgumentTypeError(f"{text} must lie strictly between {low} and {high}")
        if not low <= value <= high:
            bounds = f"at least {low}" if high == math.inf else f"from {low} to {high}"
            raise ArgumentTypeError(f"{text} must be {bounds}")
        return value

    return parse


def integer(low: int, high: float = math.inf) -> Parser:
    def parse(text: str) -> int:
        # "16,000" would otherwise be read as 16.
        if "," in text or (value := number(low, high)(text.replace("_", ""))) % 1:
            raise ArgumentTypeError(f"'{text}' is not a whole number; write plain digits")
        return int(value)

    return parse


def choice(*words: str) -> Parser:
    def parse(text: str) -> str:
        if text.strip().lower() not in words:
            raise ArgumentTypeError(f"'{text}' is not one of {', '.join(words)}")
        return text.strip().lower()

    return parse


def choice_or_class(*words: str) -> Parser:
    def parse(text: str) -> str:
        if re.fullmatch(r"\w+(\.\w+)*:\w+", text.strip()):
            return text.strip()
        try:
            return choice(*words)(text)
        except ArgumentTypeError as error:
            raise ArgumentTypeError(f"{error}, or a class as my_module:MyClass") from error

    return parse


def boolean(text: str) -> bool:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    if text.strip().lower() not in words:
        raise ArgumentTypeError(f"'{text}' is neither true nor false")
    return words[text.strip().lower()]


def hexadecimal(text: str) -> str:
    if not re.fullmatch(r"[0-9a-f]+", text.strip()):
        raise ArgumentTypeError(f"'{text}' is not a digest")
    return text.strip()


def word_or(word: str, otherwise: Parser) -> Parser:
    def parse(text: str) -> Any:
        try:
            return word if text.strip().lower() == word else otherwise(text)
        except ArgumentTypeError as error:
            raise ArgumentTypeError(f"{error}, or write '{word}'") from error

    return parse


def output_path(text: str) -> Path:
    if text == "-":
        raise ArgumentTypeError("this cannot go to standard output; name a place for it")
    return Path(text)
