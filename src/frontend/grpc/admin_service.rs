//! `oftener.v1.AdminService`.

use super::exchange::{Exchange, Exchanging, Reply, Streamed};
use crate::service::Call;
use crate::service::transfer::{Backup, Piece};
use crate::wire::pb;

/// `None` for an unknown method.
pub fn serve(method: &str, exchange: Exchange) -> Option<Exchanging> {
    Some(match method {
        "Backup" => exchange.single(backup),
        _ => return None,
    })
}

async fn backup(call: Call, _: pb::BackupRequest) -> Reply<Streamed<Piece, pb::BackupResponse>> {
    Ok(Streamed(call.execute(Backup).await?, |(data, total_bytes)| pb::BackupResponse { data, total_bytes }))
}
