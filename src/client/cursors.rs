//! Cursors, which count a source that can be read again exactly once.

use std::collections::BTreeMap;

use super::{Client, CursorMove, Error, Inserted};
use crate::sketch::Batch;
use crate::wire::pb;

impl Client {
    /// The position of each of the sketch's cursors, by the cursor's name.
    pub async fn cursors(&self, name: &str) -> Result<BTreeMap<String, String>, Error> {
        let request = pb::ListCursorsRequest { name: self.resource(name)? };
        let listing = self.call(request, |mut stub, request| async move { stub.list_cursors(request).await });
        Ok(listing.await?.positions)
    }

    /// Like [`Client::insert`], and moves a cursor in the same step. The batch may be empty.
    ///
    /// If the cursor is not where it is expected, nothing is counted, and the error's reason is `CURSOR_MISMATCH`. Begin
    /// with [`Client::cursors`], which also fails on a server of release 0.1.0. Such a server would ignore the cursor.
    pub async fn insert_with_cursor(
        &self,
        name: &str,
        batch: &Batch,
        cursor: CursorMove,
    ) -> Result<Inserted, Error> {
        let options = pb::InsertRequest { cursor: Some(Box::new(cursor.into())), ..Default::default() };
        self.insert_batch(name, batch, options).await
    }

    /// Deletes one cursor, and keeps the counts.
    pub async fn delete_cursor(&self, name: &str, cursor: &str) -> Result<(), Error> {
        let request = pb::DeleteCursorRequest {
            name: self.resource(name)?,
            cursor: cursor.into(),
            request_id: self.request_id(),
        };
        self.write(request, |mut stub, request| async move { stub.delete_cursor(request).await })
            .await
            .map(drop)
    }
}
