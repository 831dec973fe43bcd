"""TTLs on the elements of lists, sets and sorted sets, which Redis does not have."""

from .sorted_sets import score
from .words import EXPIRY, Group


def family(letter: str, kind: str, elements: str) -> dict[str, float]:
    return {
        f"({letter}EXPIRE {kind} seconds|{letter}PEXPIRE {kind} ms) [NX|XX|GT|LT] {elements}": 3,
        f"({letter}EXPIREAT {kind} unix_seconds|{letter}PEXPIREAT {kind} unix_ms) [NX|XX|GT|LT] {elements}": 2,
        f"{letter}PERSIST {kind} {elements}": 1,
    }


ELEMENT_TTLS = Group(
    {
        **family("L", "list", "INDEXES #(index)"),
        **family("S", "set", "MEMBERS #(member)"),
        **family("Z", "zset", "MEMBERS #(member)"),
        f"(LPUSHEX|RPUSHEX) list ({EXPIRY}) ELEMENTS #(member)": 4,
        f"SADDEX set ({EXPIRY}) MEMBERS #(member)": 4,
        f"ZADDEX zset ({EXPIRY}) MEMBERS #(score member)": 4,
    },
    score=score,
)
