//! The board: the live web page that `gt board` serves from the binary. It makes no decisions of its own, and only a
//! POST request changes anything.

mod access;
mod actions;
mod feed;
mod metrics;
mod page;
mod parts;
mod remote;
mod screen;
mod state;

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};

pub use self::access::BoardAccess;
use self::feed::Feed;
use self::page::BoardPage;
pub use self::remote::view_of_agent;
use self::state::{Board, Shared};
use crate::agent::observe::observer::Observer;
use crate::context::Context;
use crate::deacon::chain_health::ChainHealth;
use crate::overview::Overview;
use crate::town::config::Config;
use crate::town::{Town, text_file};

const DEFAULT_PORT: u16 = 7878;
/// The path of the health check, which is the only one that needs no token.
const HEALTH_PATH: &str = "/healthz";
const SETTINGS_CHECKED_EVERY: Duration = Duration::from_secs(1);
const MAX_BLOCKING_THREADS: usize = 16;

/// Binds the address `chosen`. Without one, it binds the default port on loopback, or any free port if that is taken.
pub fn listen(chosen: Option<SocketAddr>) -> Result<TcpListener> {
    let address = chosen.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into());
    let bound = match TcpListener::bind(address) {
        Err(error) if chosen.is_none() && error.kind() == ErrorKind::AddrInUse => {
            TcpListener::bind((address.ip(), 0))
        }
        bound => bound,
    };
    bound.with_context(|| {
        format!("cannot listen on {address}; choose another port with --listen or in board.listen")
    })
}

/// Serves the board that `[board]` sets up, as a child of the daemon. The process exits when those settings or the token
/// change, so that the daemon starts it afresh, and when the daemon's end closes its standard input.
pub fn serve_for_daemon(town: Town, mut config: Arc<Config>) -> Result<()> {
    let settings = config.settings.board.clone();
    let Some(address) = settings.listen() else { return Ok(()) };
    let _serving = town.lock("board")?;
    let token_file = town.board_token_file();
    let access = BoardAccess::new(Some(&token_file), Vec::from_iter(settings.host()))?;
    let token = access.token().to_owned();
    let watched = town.clone();
    std::thread::spawn(move || {
        let has_same_token = || {
            !text_file::read_if_present(&token_file)
                .is_ok_and(|now| now.is_none_or(|now| now.trim() != token))
        };
        while config.settings.board == settings && has_same_token() {
            std::thread::sleep(SETTINGS_CHECKED_EVERY);
            config = config.refreshed(&watched);
        }
        std::process::exit(0);
    });
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(0);
    });
    serve(town, listen(Some(address))?, access)
}

/// Serves the board on `listener`. Returns only on failure.
pub fn serve(town: Town, listener: TcpListener, access: BoardAccess) -> Result<()> {
    let board = Arc::new(Board { feed: Feed::start(town.clone()), town, access, page: BoardPage::new()? });
    let routes = Router::new()
        .route("/", get(show_page))
        .route("/api/events", get(feed::stream))
        .route("/api/action", post(actions::perform))
        .route("/metrics", get(metrics))
        .route(HEALTH_PATH, get(health))
        .layer(middleware::from_fn_with_state(board.clone(), check_access))
        .with_state(board);
    listener.set_nonblocking(true)?;
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.max_blocking_threads(MAX_BLOCKING_THREADS).enable_all().build()?.block_on(async {
        axum::serve(tokio::net::TcpListener::from_std(listener)?, routes)
            .await
            .context("the board has stopped")
    })
}

/// The middleware that checks each request's access, and adds the security headers to every response.
async fn check_access(State(board): Shared, request: Request, next: Next) -> Response {
    let needs_token = request.uri().path() != HEALTH_PATH;
    let mut response = match board.access.check(request.headers(), request.uri(), needs_token) {
        Ok(()) => next.run(request).await,
        // An alert's link has no token. The page holds no data, and has the token if this browser has opened it before.
        Err((status @ StatusCode::UNAUTHORIZED, _)) if is_browser_opening_page(&request) => {
            (status, board.page.response()).into_response()
        }
        Err(refusal) => refusal.into_response(),
    };
    let security_headers = [
        (header::CACHE_CONTROL, "no-store"),
        // The page's address contains the token, which its links to GitHub must not reveal.
        (header::REFERRER_POLICY, "no-referrer"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::X_FRAME_OPTIONS, "DENY"),
    ];
    response
        .headers_mut()
        .extend(security_headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn is_browser_opening_page(request: &Request) -> bool {
    let accepted = request.headers().get(header::ACCEPT).and_then(|value| value.to_str().ok());
    request.uri().path() == "/" && accepted.is_some_and(|accepted| accepted.contains("text/html"))
}

async fn show_page(State(board): Shared) -> Response {
    board.page.response()
}

/// Handles `GET /healthz`, with status 503 if the daemon or the Deacon is not working.
async fn health(State(board): Shared) -> Response {
    let town = board.town.clone();
    let health = state::blocking(move || ChainHealth::read(&Context::open(town)?)).await;
    // The error is dropped because it could name a path, and this route needs no token.
    let health = health.unwrap_or_else(|_| ChainHealth::without_records(&board.town));
    state::as_json(if health.is_up { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, &health)
}

async fn metrics(State(board): Shared) -> Response {
    let read = move || {
        let context = Context::open(board.town.clone())?;
        metrics::render(&Overview::take(&context, &Observer::new(&context))?)
    };
    match state::blocking(read).await {
        Ok(text) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}\n")).into_response(),
    }
}
