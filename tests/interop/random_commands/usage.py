"""Makes random commands from usage lines, which read much like those of Redis's manual.

| WORD, 0, *   | Itself, in any case                                              |
| word         | One of the vocabulary's words of that name                       |
| (a|b) [a|b]  | One of the alternatives. In brackets, perhaps none               |
| a...         | From one to four times                                           |
| #(a)         | The same, after the number of times, which is sometimes wrong    |
| a ; b        | Two commands                                                     |
"""

import re
from collections.abc import Callable, Mapping

from .dice import Dice

Maker = Callable[[Dice], list[bytes]]
Vocabulary = Mapping[str, Callable[[Dice], bytes | list[bytes]]]

TOKEN = re.compile(r"#\(|\.\.\.|[\w-]+|\S")
CLOSERS = {"(": ")", "#(": ")", "[": "]"}


def parse(usage: str, vocabulary: Vocabulary) -> list[Maker]:
    """A maker for each command of the line."""
    return [alternatives([*TOKEN.findall(command), "end"], "end", vocabulary) for command in usage.split(";")]


def alternatives(tokens: list[str], closer: str, vocabulary: Vocabulary) -> Maker:
    choices: list[list[Maker]] = [[]]
    while (token := tokens.pop(0)) != closer:
        if token == "|":
            choices.append([])
        elif token == "...":
            choices[-1].append(repeated(choices[-1].pop()))
        elif token in CLOSERS:
            inner = alternatives(tokens, CLOSERS[token], vocabulary)
            choices[-1].append({"(": inner, "#(": counted(inner), "[": optional(inner)}[token])
        else:
            choices[-1].append(drawn(vocabulary[token]) if token.islower() else keyword(token.encode()))
    return lambda dice: [word for make in dice.choice(choices) for word in make(dice)]


def keyword(word: bytes) -> Maker:
    spellings = [word, word, word.lower(), word.title()]
    return lambda dice: [dice.choice(spellings)]


def drawn(draw: Callable[[Dice], bytes | list[bytes]]) -> Maker:
    return lambda dice: [words] if isinstance(words := draw(dice), bytes) else words


def optional(make: Maker) -> Maker:
    return lambda dice: make(dice) if dice.chance(0.45) else []


def repeated(make: Maker) -> Maker:
    return lambda dice: [word for _ in range(dice.few()) for word in make(dice)]


def counted(make: Maker) -> Maker:
    def make_all(dice: Dice) -> list[bytes]:
        count = dice.last_count = dice.few()
        # A count that is just too large would make a key of the option that follows, and that key has no hash tag.
        stated = dice.choice([b"%d" % (count - 1), b"99", b"0", b"-1", b"x"]) if dice.chance(0.05) else b"%d" % count
        return [stated, *(word for _ in range(count) for word in make(dice))]

    return make_all
