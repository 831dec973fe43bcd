//! Redis's commands that are left out on purpose, so that the error can say so.

use ringcache_base::Error;

/// Each entry has an unsupported feature and the names of its commands.
pub(crate) const UNSUPPORTED: &[(&str, &str)] = &[
    (
        "geospatial indexes",
        "GEOADD GEODIST GEOHASH GEOPOS GEORADIUS GEORADIUS_RO GEORADIUSBYMEMBER GEORADIUSBYMEMBER_RO GEOSEARCH \
         GEOSEARCHSTORE",
    ),
    ("idempotent producers of streams", "XCFGSET XIDMPRECORD"),
    ("functions, only scripts", "FCALL FCALL_RO FUNCTION"),
    ("swapping databases", "SWAPDB"),
    ("Redis's serialised values", "DUMP RESTORE MIGRATE"),
    ("RedisBloom's serialised filters", "BF.SCANDUMP BF.LOADCHUNK"),
    ("waiting for one write to be synced; see --fsync", "WAITAOF"),
];

pub(crate) fn refusal(command: &[u8]) -> Option<Error> {
    UNSUPPORTED.iter().find_map(|(what, names)| {
        let name = names.split(' ').find(|name| name.as_bytes().eq_ignore_ascii_case(command))?;
        // The message starts with "unknown command", because clients that probe for a command look for those words.
        Some(Error::rejected(format!("ERR unknown command '{name}': ringcache does not support {what}")))
    })
}
