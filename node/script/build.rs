//! Compiles Lua 5.1 with the one change that `lua_user.h` makes, and links it for `mlua`.

use std::env;
use std::error::Error;
use std::path::Path;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=lua_user.h");
    // `lua_src` takes compiler flags only from the environment. This script runs in its crate's directory.
    let flags = format!("{} -I. -DLUA_USER_H=<lua_user.h>", env::var("CFLAGS").unwrap_or_default());
    // SAFETY: This script has no other thread that could be reading the environment.
    #[expect(unsafe_code)]
    unsafe {
        env::set_var("CFLAGS", flags);
    }
    let lua = lua_src::Build::new().try_build(lua_src::Lua51)?;
    let directory: &Path = lua.lib_dir();
    println!("cargo:rustc-link-search=native={}", directory.display());
    // The linker meets this crate before `mlua`, and would otherwise leave out what only `mlua` calls.
    lua.libs().iter().for_each(|name| println!("cargo:rustc-link-lib=static:+whole-archive={name}"));
    Ok(())
}
