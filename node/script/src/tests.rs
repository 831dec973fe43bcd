//! Tests the script engine without a node. The interop tests compare its libraries with Redis's.

use std::time::Duration;

use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind;

use super::*;

struct NoCommands;

impl CommandNames for NoCommands {
    fn contains(&self, _: &[u8]) -> bool {
        false
    }
}

/// Counts commands, and answers each with its last word.
#[derive(Default)]
struct Echo {
    calls: usize,
}

impl Host for Echo {
    fn call(&mut self, args: &[&[u8]], _: bool, reply: &mut dyn Reply) -> Result {
        self.calls += 1;
        reply.data(args[args.len() - 1]);
        Ok(())
    }
}

fn run_within(time: Duration, memory_bytes: usize, code: &str, host: &mut Echo) -> Result<Value> {
    let script = &Script::new(code.as_bytes())?;
    run(
        &Invocation { script, keys: &[], args: &[], is_read_only: false, commands: &NoCommands },
        Limits { time, memory_bytes, nesting: 32 },
        host,
    )
}

fn eval(code: &str) -> Result<Value> {
    run_within(Duration::from_secs(60), 4 << 20, code, &mut Echo::default())
}

#[track_caller]
fn assert_fails(code: &str, reason: &str) {
    let result = eval(code);
    assert!(result.as_ref().is_err_and(|error| error.message.contains(reason)), "{code}: {result:?}");
}

#[track_caller]
fn assert_true(code: &str) {
    assert_eq!(eval(code), Ok(Kind::Integer(1).into()), "{code}");
}

#[test]
fn nothing_outlasts_the_time_limit() {
    let endless = [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) for _ = 1, math.min(n, 2) do pcall(coroutine.wrap(f), n - 1) end end f(50)",
        "local t = {} for i = 1, 250 do t[i] = cjson.new() end local function spin() while true do end end \
         local function f(n) t[n] = nil collectgarbage() xpcall(function() f(n + 1) end, spin) end f(1)",
        "while true do load(function() while true do end end) end",
        "string.find(('a'):rep(100), ('a*'):rep(50) .. 'b')",
        "string.match(('a'):rep(100), ('.-'):rep(50) .. 'b')",
        "for _ in string.gmatch(('a'):rep(100), ('a?'):rep(90) .. 'b') do end",
        "string.gsub(('('):rep(1e7), '%b()', '')",
        "string.find(('a'):rep(1e7), ('a'):rep(5e6) .. 'b', 1, true)",
        "local s, t = ('a'):rep(1e7), {} for i = 1, 1e4 do t[i] = s end table.sort(t)",
        "local s, t = ('0'):rep(1e7), {} for i = 1, 7000 do t[i] = s end math.max(unpack(t))",
        "local s, t = ('0'):rep(1e7), {} for i = 1, 7000 do t[i] = s end bit.bor(unpack(t))",
        "local s = ('a'):rep(1e7) while true do s:upper() end",
        "local t, all = {}, {} for i = 1, 1e6 do t[i] = i end
         for i = 1, 1e6 do t[i], all[i] = nil, t end cjson.encode(all)",
        "loadstring('local a return a' .. (' or a'):rep(1e6))",
    ];
    for code in endless {
        let mut host = Echo::default();
        let code = format!("pcall(function() {code} end) redis.call('ping')");
        let error = run_within(Duration::from_millis(30), 128 << 20, &code, &mut host).expect_err(&code);
        assert!(error.message.contains("script-timeout of 30ms"), "{code}: {error:?}");
        assert_eq!(host.calls, 0, "{code}");
    }
    assert_true("return 1");
}

#[test]
fn nothing_outgrows_the_memory_limit() {
    let wide = "local t = {('x'):rep(100)} for i = 1, 12 do t = {t, t, t, t, t, t, t, t} end";
    for code in [
        "local t = {} for i = 1, 1e9 do t[i] = {} end",
        "local s = 'x' while true do s = s .. s end",
        "return ('x'):rep(2^40)",
        "return (('x'):rep(1e4):gsub('.', ('%0'):rep(1e4)))",
        "return struct.pack('b!1073741824 c0 c0 c0 c0', 1, ('x'):rep(1e6):match('(((.*)))'))",
        "return cjson.decode('[' .. ('[],'):rep(2e5) .. '1]')",
        "return cmsgpack.unpack('\\221\\255\\255\\255\\255' .. ('\\144'):rep(5e5))",
        "local t = {} while true do t[#t + 1] = cjson.new() end",
        "local s = ('x'):rep(5e5) local t = {s:match('(.(.(.(.(.(.(.(.(.(.*))))))))))')}",
        "local t, s = {}, ('x'):rep(1e5) for i = 1, 1e3 do t[i] = redis.call('echo', s .. i) end",
        &format!("{wide} return cjson.encode(t)"),
        &format!("{wide} return cmsgpack.pack(t)"),
        &format!("{wide} return t"),
    ] {
        assert_fails(code, "memory limit of 4 MiB");
        assert_true("local s = '' for i = 1, 300 do s = s .. ('x'):rep(1000) end return #s == 300000");
    }
}

#[test]
fn running_out_of_memory_at_any_point_is_an_error() {
    let code = "local t = {} for i = 1, 1e9 do
        local text = cjson.encode({i, {a = redis.call('echo', i)}}):gsub('%d', function(d) return d .. d end)
        t[i] = {cmsgpack.unpack(cmsgpack.pack(cjson.decode(text))), coroutine.wrap(function() pcall(bit.bor) end)}
        t[i][2]()
    end";
    for memory_bytes in (100_000..200_000).step_by(997) {
        let error = run_within(Duration::from_secs(60), memory_bytes, code, &mut Echo::default()).unwrap_err();
        assert!(error.message.contains("memory limit") || error.message.contains("stack overflow"), "{error:?}");
    }
}

/// A test's thread has the 2 MiB of stack that a worker has.
#[test]
fn nothing_overflows_the_stack() {
    let deepest = "local function dive(n) if n == 0 then return work() end
        local result table.sort({1, 2}, function() result = result or dive(n - 1) end) return result end
        return dive(190)";
    for (work, reason) in [
        ("local t = {} t.t = t cjson.encode_max_depth(1e9) cjson.encode(t)", "excessive nesting (129)"),
        ("cjson.decode_max_depth(1e9) cjson.decode(('{\"a\":'):rep(1e4))", "too many nested"),
        ("cmsgpack.unpack(('\\129\\1'):rep(1e4))", "nested more than 128"),
        ("string.find(('a'):rep(1e5), ('a?'):rep(1e5))", "pattern too complex"),
        ("assert(loadstring('return ' .. ('('):rep(1e4)))", "too many syntax levels"),
    ] {
        assert_fails(&format!("local function work() {work} end {deepest}"), reason);
    }
    assert_fails("local t = {} t[1] = t return t", "nested more than 32");
    assert_fails("local t = {} t.map = {a = t} return t", "nested more than 32");
    assert_fails("local function f() return (('a'):gsub('a', f)) end f()", "memory limit");
    assert_fails("local function f() coroutine.wrap(f)() end f()", "stack overflow");
}

#[test]
fn wild_indexes_are_refused() {
    assert_fails("unpack({}, -2^31, 2^31 - 1)", "index out of range");
    assert_fails("table.insert({}, -2^29, 1)", "too many items to move");
    let holes: String = (0..30).map(|power| format!("[{}] = 1,", 1 << power)).collect();
    assert_fails(&format!("table.remove({{{holes}}}, 1)"), "too many items to move");
    assert_true("return (''):rep(2^31 - 1) == ''");
}

#[test]
fn no_script_affects_the_next() {
    for code in [
        "x = 1",
        "tostring = nil",
        "_G._G = 1",
        "redis.call = nil",
        "string.len = nil",
        "rawset(_G, 'x', 1)",
        "rawset(cjson, 'encode', 1)",
        "table.insert(math, 1)",
        "getmetatable('').__index = nil",
        "getmetatable('').__index.len = nil",
        "getmetatable(_G).__index = nil",
        "select(2, pairs(bit)).bor = nil",
        "loadstring('x = 1')()",
    ] {
        assert_fails(code, "Attempt to modify a readonly table");
    }
    assert_fails("setmetatable(_G, nil)", "protected metatable");
    for name in "io os debug package require dofile loadfile print getfenv setfenv newproxy".split(' ') {
        assert_fails(&format!("return {name}"), "nonexistent global variable");
    }
    assert_true("return select(2, loadstring('\\27Lua')) == 'binary chunks are not accepted'");
    assert_true("cjson.encode_number_precision(1) redis.setresp(3) collectgarbage('stop') return 1");
    assert_true("return cjson.encode(1.25) == '1.25'");
}

#[test]
fn errors_from_rust_are_plain_values() {
    assert_true("return type(select(2, pcall(cjson.decode, '{'))) == 'string'");
    assert_true("return type(select(2, xpcall(bit.bor, function(thrown) return thrown end))) == 'string'");
    assert_true("return type(select(2, coroutine.resume(coroutine.create(function() redis.call() end)))) == 'table'");
    assert_fails("\n\nfor _ in pairs(nil) do end", "user_script:3: bad argument #1 to 'pairs'");
}

#[test]
fn a_command_may_have_thousands_of_arguments() {
    assert_true("local t = {} for i = 1, 7900 do t[i] = 'x' .. i end return redis.call(unpack(t)) == 'x7900'");
}

/// The order of `pairs` follows the keys' hashes. Lua 5.1 as released hashes every seventh byte of these, from the last.
#[test]
fn every_byte_of_a_long_string_counts_in_its_hash() {
    let code = "local function order(letter)
                    local numbers, found = {}, {}
                    for n = 1, 50 do numbers[string.rep('-', 190) .. letter .. string.format('%02d', n) .. '-'] = n end
                    for _, n in pairs(numbers) do found[#found + 1] = n end
                    return table.concat(found, ' ')
                end
                return order('a') ~= order('b') and order('a') == order('a')";
    assert_eq!(eval(code).unwrap().kind, Some(Kind::Integer(1)));
}
