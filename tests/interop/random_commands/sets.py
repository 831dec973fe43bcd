from .words import INTEGER_MEMBERS, Group, between, bulk, by_size, one_of, own_key

# The result of set algebra has no order, and must not hand that on to the other sets.
STORED = b"stored"

number = by_size(one_of(*INTEGER_MEMBERS), between(-1000, 1000))

SETS = Group(
    "DEL set ; SADD same (members|members|numbers)",
    {
        "SADD set (members|numbers)": 1,
        "SADD set (member...|number...)": 6,
        "(SREM|SMISMEMBER) set (member|number)...": 5,
        "SISMEMBER set member": 2,
        "(SMEMBERS|SMEMBERS|SCARD) set": 6,
        "SMOVE set set member": 3,
        "SPOP set [count]": 2,
        "SRANDMEMBER set [signed_count]": 2,
        "(SINTER|SUNION|SDIFF) set...": 4,
        "(SINTERSTORE|SUNIONSTORE|SDIFFSTORE) stored (set|set|set|stored)... ; (SMEMBERS|SMEMBERS|TTL) stored": 3,
        "(SET stored member|EXPIRE stored seconds)": 0.5,
        "SINTERCARD #(set) [LIMIT count]": 2,
        "SSCAN set cursor [MATCH pattern|COUNT page]...": 2,
    },
    stored=own_key(STORED),
    number=number,
    numbers=bulk(number),
)
