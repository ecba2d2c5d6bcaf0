//! The HTTP server of the fake GitHub, on loopback and backed by a bare git repository. Every request and reply is
//! checked against GitHub's OpenAPI description, and a violation fails the test.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, Method, Response, Uri};
use serde_json::Value;
use tempfile::TempDir;
use tokio::sync::{oneshot, watch};

use super::app::App;
use super::fake_github::{Answer, REPO, Repo};
use super::openapi::Operation;
use super::origin::Origin;

pub const TOKEN: &str = "ghp_dummyTokenForTheFake";

/// One logged request, with the status of its reply.
#[derive(Clone, Debug)]
pub struct Exchange {
    /// The method and the path, without the repository or the query, like `PUT /pulls/1/merge`.
    pub line: String,
    pub body: Value,
    pub token: Option<String>,
    /// The reply's status, or 0 until there is a reply.
    pub status: u16,
}

/// A way to mishandle one request.
pub enum Fault {
    /// The request is not carried out, and gets this reply instead.
    Instead(Answer),
    /// The request is carried out, but gets this reply.
    Afterwards(Answer),
    /// The request waits for `release_held` or `stop_intercepting`. It is then carried out, even if its sender has
    /// gone.
    Held,
    /// The reply is the example from the OpenAPI description, and is not validated.
    Example,
}

/// A function that sees each request's line, and may answer with a fault.
type Interception = Box<dyn FnMut(&mut Repo, &str) -> Option<Fault> + Send>;

/// A function that changes the repository before each request.
type RequestHook = Box<dyn FnMut(&mut Repo) + Send>;

struct State {
    repo: Repo,
    request_hook: Option<RequestHook>,
    interception: Option<Interception>,
    log: Vec<Exchange>,
    /// Whether requests and replies are validated against the OpenAPI description.
    is_checked: bool,
    violations: Vec<String>,
    app: Option<App>,
}

/// A running fake GitHub. Dropping it fails the test if any request or reply broke the OpenAPI description.
pub struct Server {
    pub url: String,
    /// A Unix socket of the same server, for a town in a network namespace.
    pub socket: PathBuf,
    pub origin: Origin,
    state: Arc<Mutex<State>>,
    releases: watch::Sender<()>,
    _stop: oneshot::Sender<()>,
    _folder: TempDir,
}

impl Server {
    pub fn start() -> Server {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let folder = tempfile::tempdir().unwrap();
        let origin = Origin::make(folder.path().join("shop.git"));
        let socket = folder.path().join("socket");
        let local = std::os::unix::net::UnixListener::bind(&socket).unwrap();
        local.set_nonblocking(true).unwrap();
        let repo = Repo::new(Box::new(origin.clone()));
        let state = Arc::new(Mutex::new(State {
            repo,
            request_hook: None,
            interception: None,
            log: Vec::new(),
            is_checked: true,
            violations: Vec::new(),
            app: None,
        }));
        let (stop, stopped) = oneshot::channel();
        let releases = watch::Sender::new(());
        let shared = (state.clone(), releases.clone());
        let handler = move |method, uri, headers, body| {
            let exchange = exchange(shared.0.clone(), shared.1.subscribe(), method, uri, headers, body);
            async { tokio::spawn(exchange).await.unwrap() }
        };
        std::thread::spawn(move || {
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
                let listener = tokio::net::TcpListener::from_std(listener).unwrap();
                let router = axum::Router::new().fallback(handler);
                tokio::spawn(axum::serve(listener, router.clone()).into_future());
                tokio::spawn(
                    axum::serve(tokio::net::UnixListener::from_std(local).unwrap(), router).into_future(),
                );
                let _ = stopped.await;
            })
        });
        Server { url, socket, origin, state, releases, _stop: stop, _folder: folder }
    }

    /// Stops checking the exchanges against GitHub's description, which a smoke test may not download.
    pub fn skip_openapi_checks(&self) {
        self.state.lock().unwrap().is_checked = false;
    }

    /// Lets the test read or change the repository.
    pub fn with<T>(&self, change: impl FnOnce(&mut Repo) -> T) -> T {
        change(&mut self.state.lock().unwrap().repo)
    }

    /// Installs a function that sees each request's line first, and may change the repository or return a fault.
    /// A later call replaces the function.
    pub fn intercept(&self, interception: impl FnMut(&mut Repo, &str) -> Option<Fault> + Send + 'static) {
        self.state.lock().unwrap().interception = Some(Box::new(interception));
    }

    /// Installs a function that runs before each request, to act as CI or as a person.
    pub fn before_each_request(&self, request_hook: impl FnMut(&mut Repo) + Send + 'static) {
        self.state.lock().unwrap().request_hook = Some(Box::new(request_hook));
    }

    /// Installs a GitHub App, or lets the test read or change it. Only its tokens are then accepted.
    pub fn with_app<T>(&self, change: impl FnOnce(&mut Option<App>) -> T) -> T {
        change(&mut self.state.lock().unwrap().app)
    }

    pub fn refuse_token(&self) {
        self.intercept(|_, _| Some(Fault::Instead(Answer::refusal(401, "Bad credentials"))));
    }

    /// Lets the held requests continue, and keeps the interception.
    pub fn release_held(&self) {
        self.releases.send_replace(());
    }

    /// Removes the interception, and lets the held requests continue.
    pub fn stop_intercepting(&self) {
        self.state.lock().unwrap().interception = None;
        self.release_held();
    }

    /// Returns the logged requests whose line begins with `start`.
    pub fn requests(&self, start: &str) -> Vec<Exchange> {
        self.state.lock().unwrap().log.iter().filter(|it| it.line.starts_with(start)).cloned().collect()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.state.lock().unwrap().violations, [""; 0]);
        }
    }
}

async fn exchange(
    state: Arc<Mutex<State>>,
    mut released: watch::Receiver<()>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: String,
) -> Response<String> {
    let header = |name| headers.get(name).map(|value| value.to_str().unwrap());
    // GitHub Enterprise Server puts `/api/v3` before each path. Both forms are accepted.
    let target = uri.to_string().replacen("/api/v3", "", 1);
    let name = state.lock().unwrap().repo.name;
    if let Some(route) = target.strip_prefix(&format!("/repos/{REPO}")).filter(|_| name != REPO) {
        let location = format!("http://{}/repositories/7{route}", header("host").unwrap());
        let status = if method == Method::GET { 301 } else { 307 };
        return Response::builder().status(status).header("location", location).body(String::new()).unwrap();
    }
    let target = target.replacen("/repositories/7", &format!("/repos/{name}"), 1);
    let path = target.split('?').next().unwrap();
    let line = format!("{method} /{}", path.splitn(5, '/').nth(4).unwrap_or_default());
    let body = serde_json::from_str(&body).unwrap_or(Value::Null);
    let token = header("authorization").map(|value| value.trim_start_matches("Bearer ").to_owned());
    let (fault, place) = {
        let State { repo, request_hook, interception, log, .. } = &mut *state.lock().unwrap();
        request_hook.iter_mut().for_each(|request_hook| request_hook(repo));
        log.push(Exchange { line: line.clone(), body: Value::clone(&body), token: token.clone(), status: 0 });
        (interception.as_mut().and_then(|intercept| intercept(repo, &line)), log.len() - 1)
    };
    if matches!(fault, Some(Fault::Held)) {
        let _ = released.changed().await;
    }
    let State { repo, log, is_checked, violations, app, .. } = &mut *state.lock().unwrap();
    let mut carry_out = || repo.answer(method.as_str(), &target, header("if-none-match"), &body);
    let operation = || Operation::find(method.as_str(), path);
    let is_example = matches!(fault, Some(Fault::Example));
    let given = token.as_deref().unwrap_or(TOKEN);
    let answer = match fault {
        _ if let Some(answer) = app.as_mut().and_then(|app| app.answer(path, given)) => answer,
        _ if app.is_none() && given != TOKEN => Answer::refusal(401, "Bad credentials"),
        None | Some(Fault::Held) => carry_out(),
        Some(Fault::Instead(answer)) => answer,
        Some(Fault::Afterwards(answer)) => (carry_out(), answer).1,
        Some(Fault::Example) => {
            Answer { status: 200, headers: Vec::new(), body: operation().unwrap().example_reply() }
        }
    };
    let check = |operation: Operation| {
        operation.check_request(uri.query().unwrap_or_default(), &body)?;
        match answer.status {
            300..400 => Ok(String::new()),
            _ if is_example => Ok(answer.body.to_string()),
            status => operation.check_reply(status, &answer.body).map(|whole| whole.to_string()),
        }
    };
    // The description covers only the REST API.
    let checked = if *is_checked && path != "/graphql" {
        operation().and_then(check)
    } else {
        Ok(answer.body.to_string())
    };
    let body = checked
        .inspect_err(|violation| eprintln!("{method} {target} breaks GitHub's description: {violation}"))
        .inspect_err(|violation| violations.push(format!("{method} {target}: {violation}")))
        .unwrap_or_default();
    log[place].status = answer.status;
    let head = Response::builder().status(answer.status).header("content-type", "application/json");
    answer.headers.into_iter().fold(head, |head, (name, value)| head.header(name, value)).body(body).unwrap()
}
