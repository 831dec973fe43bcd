from .words import EXPIRY, INTEGERS, MEMBERS, Group, bulk, by_size, large_member, member, one_of

value = by_size(one_of(*MEMBERS, *INTEGERS), large_member)

HASHES = Group(
    "DEL hash ; HSET same pairs",
    {
        "(HSET|HSET|HMSET) hash (member value)...": 6,
        "HSETNX hash member value": 2,
        "(HGET|HEXISTS|HSTRLEN) hash member": 5,
        "(HMGET|HDEL) hash member...": 5,
        "(HGETALL|HGETALL|HKEYS|HVALS|HLEN) hash": 6,
        "HINCRBY hash member integer": 3,
        "(HSET|HINCRBYFLOAT|HINCRBYFLOAT) hash sum float": 2,
        "HRANDFIELD hash [signed_count [WITHVALUES]]": 3,
        "HSCAN hash cursor [MATCH pattern|COUNT page|NOVALUES]...": 2,
        "HGETDEL hash FIELDS #(member)": 2,
        f"HGETEX hash [PERSIST|{EXPIRY}] FIELDS #(member)": 2,
        f"HSETEX hash [FNX|FXX] [KEEPTTL|{EXPIRY}] FIELDS #(member value)": 3,
        f"(HGETEX|HSETEX) hash (FNX|FXX|KEEPTTL|PERSIST|{EXPIRY})... FIELDS #(member [value])": 1,
        "(HEXPIRE hash seconds|HPEXPIRE hash ms) [NX|XX|GT|LT] FIELDS #(member)": 3,
        "(HEXPIREAT hash unix_seconds|HPEXPIREAT hash unix_ms) [NX|XX|GT|LT] FIELDS #(member)": 3,
        "(HTTL|HPTTL|HEXPIRETIME|HPEXPIRETIME|HPERSIST) hash FIELDS #(member)": 6,
    },
    value=value,
    pairs=bulk(member, value),
    # A field that never holds an integer too large for a 64-bit float.
    sum=one_of(b"sum"),
)
