//! Compiles the `.proto` files with protox, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=ringcache");
    let descriptors = protox::compile(
        ["cache", "cluster", "admin", "eviction", "pubsub"].map(|name| format!("ringcache/v1/{name}.proto")),
        ["."],
    )?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .boxed(".ringcache.v1.Value.kind.error")
        .enum_attribute(".", "#[non_exhaustive]")
        .generate_default_stubs(true)
        .compile_fds(descriptors)?;
    Ok(())
}
