//! Generates the gRPC code from `proto/`, without `protoc`.

#[cfg(not(feature = "client"))]
fn main() {}

#[cfg(feature = "client")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_imports(true).include_source_info(true);
    compiler.open_files(
        [
            "sketch_service",
            "model_service",
            "tenant_service",
            "admin_service",
            "oracle_service",
            "peer_service",
            "error",
        ]
        .map(|file| format!("oftener/v1/{file}.proto")),
    )?;
    std::fs::write(out.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;

    tonic_prost_build::configure()
        .build_server(cfg!(feature = "server"))
        .bytes(".")
        .btree_map(".oftener.v1.ListCursorsResponse")
        .boxed(".oftener.v1.InsertRequest.cursor")
        .extern_path(".oftener.v1.KeyBatch", "crate::wire::KeyBatch")
        .extern_path(".oftener.v1.Estimates", "crate::wire::Estimates")
        .compile_fds(compiler.file_descriptor_set())?;

    // The tests also speak through untouched generated code, as a program in another language would.
    let plain = out.join("plain");
    std::fs::create_dir_all(&plain)?;
    tonic_prost_build::configure().out_dir(plain).compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
