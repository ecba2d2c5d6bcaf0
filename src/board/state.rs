//! What the handlers of the board's routes share.

use std::sync::Arc;

use anyhow::Result;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::json;

use super::access::BoardAccess;
use super::feed::Feed;
use crate::town::Town;

pub struct Board {
    pub town: Town,
    pub access: BoardAccess,
    pub feed: Feed,
}

pub type Shared = State<Arc<Board>>;

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}

pub fn as_json(status: StatusCode, body: &impl Serialize) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], json!(body).to_string() + "\n").into_response()
}
