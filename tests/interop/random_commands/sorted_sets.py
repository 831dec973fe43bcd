from .dice import Dice
from .words import Group, between, bulk, by_size, member, mostly, one_of, own_key

NOT_SCORES = [b"", b"x", b"nan", b" 1", b"1 ", b"1e999"]
EXTREME_SCORES = b"inf -inf +inf -0 0.1 1e-7 1e17 1e21 123456789012345678 1.5e300 -.5 3.".split()

valid_score = mostly(by_size(one_of(*b"0 1 1 2 3 -1 2.5 -0.25".split()), between(-200, 200)), *EXTREME_SCORES)
score = mostly(valid_score, *NOT_SCORES, *EXTREME_SCORES)


def bound(dice: Dice) -> bytes:
    return dice.choice([b"", b"", b"("]) + score(dice)


def lex_bound(dice: Dice) -> bytes:
    return dice.choice([b"[", b"("]) + member(dice)


def weights(dice: Dice) -> list[bytes]:
    weight = mostly(one_of(*b"1 2 -1 0 0.5".split()), b"inf", b"x", b"nan")
    return [weight(dice) for _ in range(dice.last_count)]


LIMIT = "LIMIT index index"
COMBINING = "#(zset|zset|set) [WEIGHTS weights] [AGGREGATE (SUM|MIN|MAX)]"

SORTED_SETS = Group(
    "DEL zset ; ZADD same pairs ; ZADD level level_pairs",
    {
        "ZADD zset pairs": 2,
        "ZADD zset (score member)...": 5,
        "ZADD zset (NX|XX|GT|LT|CH|INCR) [NX|XX|GT|LT|CH|INCR] [CH] (score member|(score member)...)": 8,
        "ZINCRBY zset score member": 3,
        "(ZREM|ZMSCORE) zset member...": 4,
        "ZSCORE zset member": 2,
        "ZCARD zset": 1,
        "(ZRANK|ZREVRANK) zset member [WITHSCORE]": 4,
        "ZRANGE zset 0 -1 WITHSCORES": 5,
        "(ZRANGE|ZREVRANGE) zset index index [WITHSCORES]": 3,
        f"ZRANGE zset index index (REV|WITHSCORES|{LIMIT})...": 2,
        f"ZRANGE zset (low high BYSCORE|high low BYSCORE REV) [{LIMIT}] [WITHSCORES]": 4,
        f"(ZRANGEBYSCORE zset low high|ZREVRANGEBYSCORE zset high low) [WITHSCORES|{LIMIT}]...": 4,
        f"ZRANGESTORE zset zset (index index [REV]|(low high BYSCORE|high low BYSCORE REV) [{LIMIT}])": 2,
        "(ZCOUNT|ZCOUNT|ZREMRANGEBYSCORE) zset low high": 3,
        "ZREMRANGEBYRANK zset index index": 1,
        "(ZPOPMIN|ZPOPMAX) zset [count]": 3,
        "ZMPOP #(zset) (MIN|MAX) [COUNT count]": 2,
        "(BZPOPMIN|BZPOPMAX) zset... timeout": 1.5,
        "BZMPOP timeout #(zset) (MIN|MAX) [COUNT count]": 1,
        "ZRANDMEMBER zset [signed_count [WITHSCORES]]": 2,
        f"(ZUNION|ZINTER) {COMBINING} [WITHSCORES]": 4,
        f"(ZUNIONSTORE|ZINTERSTORE) zset {COMBINING}": 3,
        "(ZDIFF|ZDIFFSTORE zset) #(zset|zset|set) [WITHSCORES]": 3,
        "ZINTERCARD #(zset|zset|set) [LIMIT count]": 1,
        "ZSCAN zset cursor [MATCH pattern|COUNT page]...": 2,
        "DEL level ; ZADD level level_pairs": 0.5,
        "(ZLEXCOUNT|ZREMRANGEBYLEX) level first last": 2,
        f"(ZRANGEBYLEX level first last|ZREVRANGEBYLEX level last first) [{LIMIT}]": 3,
        f"(ZRANGE|ZRANGESTORE zset) level (first last BYLEX|last first BYLEX REV) [{LIMIT}|WITHSCORES|BYSCORE]": 3,
        "SET other 1 ; (ZLEXCOUNT|ZREMRANGEBYLEX|ZRANGEBYLEX|ZREVRANGEBYLEX) other first last": 0.3,
    },
    score=score,
    pairs=bulk(valid_score, member),
    low=lambda dice: b"-inf" if dice.chance(0.3) else bound(dice),
    high=lambda dice: b"+inf" if dice.chance(0.3) else bound(dice),
    weights=weights,
    # Ranges by name are defined only where all scores are equal.
    level=own_key(b"level"),
    level_pairs=bulk(one_of(b"0"), member),
    other=own_key(b"not-level"),
    first=mostly(lambda dice: b"-" if dice.chance(0.3) else lex_bound(dice), b"+", b"a", b"", b"-a"),
    last=mostly(lambda dice: b"+" if dice.chance(0.3) else lex_bound(dice), b"-", b"a", b"", b"+a"),
)
