//! Counts in this process, and merges into the server now and then: one call in place of thousands.
//!
//! With `oftener serve` running: `cargo run --example count_locally [HOST:PORT]`

use oftener::client::{Client, Code, Error, ImportMode};
use oftener::sketch::{Batch, Kind, Settings, Sketch};

const SKETCH: &str = "pages-from-rust";

#[tokio::main]
async fn main() -> Result<(), Error> {
    let client = Client::connect(&std::env::args().nth(1).unwrap_or("127.0.0.1:7411".into())).await?;
    // A merged `cms` is exactly the sketch of all the keys.
    match client.create(SKETCH, Settings::default().kind(Kind::Cms).memory(64 << 10)).await {
        Err(error) if error.code() != Code::AlreadyExists => return Err(error),
        _ => {}
    }
    // Made from the server's spec, it is sure to merge.
    let spec = client.describe(SKETCH).await?.spec;

    for _interval in 0..3 {
        let mut local = Sketch::empty(spec.clone())?;
        let pages = (1..=10_000u32).map(|view| format!("/page/{}", view.trailing_zeros()));
        local.insert(&Batch::from_keys(pages)?)?;
        // The client retries with a request id, so this counts once.
        client.import_sketch(SKETCH, &local, ImportMode::Merge).await?;
    }

    for row in client.top(SKETCH, 3).await?.keys {
        println!("{}: {}", String::from_utf8_lossy(&row.key), row.count.estimate);
    }
    Ok(())
}
