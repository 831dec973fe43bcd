"""TTLs on the elements of lists, sets and sorted sets, which Redis does not have."""

from .sorted_sets import score, valid_score
from .words import EXPIRY, Group, bulk, member


def family(letter: str, kind: str, elements: str) -> dict[str, float]:
    return {
        f"({letter}EXPIRE {kind} seconds|{letter}PEXPIRE {kind} ms) [NX|XX|GT|LT] {elements}": 3,
        f"({letter}EXPIREAT {kind} unix_seconds|{letter}PEXPIREAT {kind} unix_ms) [NX|XX|GT|LT] {elements}": 2,
        f"{letter}PERSIST {kind} {elements}": 1,
    }


ELEMENT_TTLS = Group(
    "RPUSH list members ; SADD set members ; ZADD zset pairs",
    {
        **family("L", "list", "INDEXES #(index)"),
        **family("S", "set", "MEMBERS #(member)"),
        **family("Z", "zset", "MEMBERS #(member)"),
        f"(LPUSHEX|RPUSHEX) list ({EXPIRY}) ELEMENTS #(member)": 4,
        f"SADDEX set ({EXPIRY}) MEMBERS #(member)": 4,
        f"ZADDEX zset ({EXPIRY}) MEMBERS #(score member)": 4,
    },
    score=score,
    pairs=bulk(valid_score, member),
)
