from .words import MIN, Group, between, mostly

LISTS = Group(
    "DEL list ; (LPUSH|RPUSH) same members",
    {
        "(LPUSH|RPUSH) list members": 1,
        "(LPUSH|RPUSH|LPUSHX|RPUSHX) list member...": 8,
        "(LPOP|RPOP) list [count]": 4,
        "LLEN list": 1,
        "LRANGE list (0 -1|index index)": 7,
        "LINDEX list index": 2,
        "LSET list index member": 2,
        "LINSERT list (BEFORE|AFTER) member member": 3,
        "LREM list index member": 3,
        "LTRIM list index index": 1,
        "LPOS list member [RANK rank|COUNT count|MAXLEN count]...": 4,
        "RPOPLPUSH list list": 1,
        "LMOVE list list (LEFT|RIGHT) (LEFT|RIGHT)": 2,
        "LMPOP #(list) (LEFT|RIGHT) [COUNT count]": 2,
        "(BLPOP|BRPOP) list... timeout": 1.5,
        "BRPOPLPUSH list list timeout": 0.7,
        "BLMOVE list list (LEFT|RIGHT) (LEFT|RIGHT) timeout": 1,
        "BLMPOP timeout #(list) (LEFT|RIGHT) [COUNT count]": 1,
    },
    rank=mostly(between(-3, 3), MIN, b"x"),
)
