//! The state and the helpers that the board's request handlers share.

use std::sync::Arc;

use anyhow::Result;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::json;

use super::access::BoardAccess;
use super::feed::Feed;
use super::page::BoardPage;
use crate::town::Town;

/// The state of a running board.
pub struct Board {
    pub town: Town,
    pub access: BoardAccess,
    pub feed: Feed,
    pub page: BoardPage,
}

/// The extractor through which a handler gets the `Board`.
pub type Shared = State<Arc<Board>>;

/// Runs `work` on another thread, so that it does not block the server.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// Builds a JSON response.
pub fn as_json(status: StatusCode, body: &impl Serialize) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], json!(body).to_string() + "\n").into_response()
}
