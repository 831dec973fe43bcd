"""Commands for streams. No id depends on the clock, and no entry becomes idle enough to claim while a test runs."""

from .dice import DAY_S, Dice
from .words import MAX, Group, between, by_size, mostly, one_of

HIGHEST = b"18446744073709551615"
BAD_IDS = [b"", b"x", b"1-", b"-1", b"1-2-3", b"1.5", b"18446744073709551616", b"-", b"+", b"$", b"(1", b"1-*"]
ODD_IDS = [b"0", b"0-0", b"01-+1", b" 2", b"3-" + HIGHEST, HIGHEST, HIGHEST + b"-" + HIGHEST]
# It adds entries 1-0, 1-1, 2-0 and so on. Every third has other fields than the rest.
FILL = b"for n = 2, ARGV[1] do redis.call('XADD', KEYS[1], math.floor(n / 2) .. '-*', n % 3 > 0 and 'a' or 'b', n) end"
DAY_MS = b"%d" % (DAY_S * 1000)

ms = by_size(between(1, 7), between(1, 160))


def valid_id(dice: Dice) -> bytes:
    return (b"1000" if dice.chance(0.15) else ms(dice)) + dice.choice([b"", b"-0", b"-1", b"-1", b"-2"])


entry_id = mostly(valid_id, *BAD_IDS[:-1], *ODD_IDS)


def bound(dice: Dice) -> bytes:
    return dice.choice([b"", b"", b"("]) + entry_id(dice)


def two_streams(dice: Dice) -> list[bytes]:
    return [dice.key("stream"), dice.key("stream")]


REFERENCES = "[KEEPREF|DELREF|ACKED]"
TRIM = "(MAXLEN [=] length|MINID [=] id|(MAXLEN ~ length|MINID ~ id) [LIMIT limit]|LIMIT limit)"
READ = "[COUNT count] [BLOCK wait]"
MEMBER = "GROUP group consumer"

STREAMS = Group(
    "DEL stream ; EVAL fill 1 same size ; XGROUP CREATE same g1 0 ; XGROUP CREATE same g2 (0|id) ;"
    f" XREADGROUP {MEMBER} COUNT length STREAMS same >",
    {
        "XADD stream [NOMKSTREAM] new_id (field value)...": 6,
        f"XADD stream {REFERENCES} {TRIM} new_id field value": 2,
        # The last id is then ahead of the clock, so `*` counts on from it.
        "XADD stream future field value ; XADD same * field value ; XLEN same": 0.3,
        f"XTRIM stream {TRIM} {REFERENCES}": 2,
        "XSETID stream (id|new_id) [ENTRIESADDED (count|length)] [MAXDELETEDID id]": 1,
        "XLEN stream": 1,
        "XRANGE stream (- +|bound bound|bound +) [COUNT count]": 3,
        "XREVRANGE stream (+ -|bound bound|bound -) [COUNT count]": 2,
        "XDEL stream id...": 2,
        f"XDELEX stream {REFERENCES} IDS #(id)": 2,
        f"XACKDEL stream group {REFERENCES} IDS #(id)": 2,
        f"XREAD {READ} STREAMS (stream (id|$|+)|streams (id|$|+) (id|$|+))": 3,
        f"XREAD ({MEMBER}|NOACK|CLAIM 0|COUNT 1) STREAMS stream >": 0.2,
        f"XREADGROUP {MEMBER} {READ} [NOACK] STREAMS (stream (>|0|id)|streams (>|id) >)": 4,
        # Redis ignores CLAIM for the streams that follow one with an id, so here that one is last.
        f"XREADGROUP {MEMBER} {READ} CLAIM never [NOACK] STREAMS (stream (>|>|id)|streams > (>|id))": 2,
        f"XREADGROUP {MEMBER} COUNT 2 STREAMS stream > ; XINFO GROUPS same": 3,
        "XACK stream group id...": 3,
        "XNACK stream group (SILENT|FAIL|FATAL) IDS #(id) [RETRYCOUNT count] [FORCE]": 3,
        "XPENDING stream group [[IDLE idle] (- +|bound bound) (100|count) [consumer]]": 4,
        "XCLAIM stream group consumer idle id... [IDLE age|TIME 1700000000000] [RETRYCOUNT count] [FORCE] [JUSTID]": 3,
        "XCLAIM stream group consumer 0 id LASTID id": 0.3,
        "XAUTOCLAIM stream group consumer idle (-|bound) [COUNT count] [JUSTID]": 3,
        "XGROUP CREATE stream group (id|$) [MKSTREAM] [ENTRIESREAD count]": 2,
        "XGROUP SETID stream group (id|$) [ENTRIESREAD count]": 1,
        "XGROUP (CREATECONSUMER|DELCONSUMER) stream group consumer": 1.5,
        "XGROUP DESTROY stream group": 0.3,
        "XINFO STREAM stream [FULL [COUNT count]]": 4,
        "XINFO (GROUPS stream|CONSUMERS stream group)": 4,
    },
    fill=one_of(FILL),
    size=by_size(between(4, 14), between(90, 330)),
    streams=two_streams,
    id=entry_id,
    bound=bound,
    new_id=lambda dice: dice.choice([b"1000-*"] * 6 + [ms(dice) + b"-*", entry_id(dice)]),
    future=one_of(b"99999999999999-*"),
    field=one_of(b"a", b"a", b"b", b"", b"7"),
    value=one_of(b"v", b"", b"-12", b"012", MAX, b"\xff\r\n\0"),
    length=mostly(by_size(between(2, 12), between(0, 300)), b"0", b"-1", b"x", MAX),
    limit=mostly(one_of(b"0", b"3", b"100", b"150"), b"-1", b"x"),
    g1=one_of(b"g1"),
    g2=one_of(b"g2"),
    group=mostly(one_of(b"g1", b"g1", b"g2"), b"", b"streams"),
    consumer=one_of(b"ada", b"ada", b"bob", b"", b"streams"),
    wait=mostly(one_of(b"1"), b"-1", b"x", b"1.5", MAX),
    idle=mostly(one_of(b"0", b"0", DAY_MS), b"-1", b"x", MAX),
    age=mostly(one_of(b"0", DAY_MS + b"0"), b"-5", b"x"),
    # Only released entries are idle for this long. The others' order would depend on the millisecond of each delivery.
    never=mostly(one_of(b"1000000000000"), b"-1", b"x"),
)
