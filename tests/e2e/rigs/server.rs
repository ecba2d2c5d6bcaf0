//! The fake GitHub on loopback, backed by a bare git repository. Every exchange is checked against
//! GitHub's description, and a breach fails the test.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, Method, Response, Uri};
use serde_json::Value;
use tempfile::TempDir;
use tokio::sync::{oneshot, watch};

use super::fake_github::{Answer, Repo};
use super::openapi::Operation;
use super::origin::Origin;

pub const TOKEN: &str = "ghp_dummyTokenForTheFake";

#[derive(Clone, Debug)]
pub struct Exchange {
    /// Like `PUT /pulls/1/merge`, without the repository or the query.
    pub line: String,
    pub body: Value,
    pub token: Option<String>,
    /// 0 until it is answered.
    pub status: u16,
}

pub enum Fault {
    Instead(Answer),
    /// The request is carried out, and its sender is told otherwise.
    Afterwards(Answer),
    /// It waits for `release`, and is then carried out even if its sender has gone.
    Held,
    /// The description's own example, unchecked.
    Example,
}

type Interception = Box<dyn FnMut(&mut Repo, &str) -> Option<Fault> + Send>;

type Robot = Box<dyn FnMut(&mut Repo) + Send>;

struct State {
    repo: Repo,
    robot: Option<Robot>,
    interception: Option<Interception>,
    log: Vec<Exchange>,
    is_checked: bool,
    breaches: Vec<String>,
}

pub struct Server {
    pub url: String,
    /// The same server, for a town in a network namespace.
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
            robot: None,
            interception: None,
            log: Vec::new(),
            is_checked: true,
            breaches: Vec::new(),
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
    pub fn do_without_description(&self) {
        self.state.lock().unwrap().is_checked = false;
    }

    pub fn with<T>(&self, change: impl FnOnce(&mut Repo) -> T) -> T {
        change(&mut self.state.lock().unwrap().repo)
    }

    /// Sees each request's line first, and may change the repository. It replaces the last one.
    pub fn intercept(&self, interception: impl FnMut(&mut Repo, &str) -> Option<Fault> + Send + 'static) {
        self.state.lock().unwrap().interception = Some(Box::new(interception));
    }

    /// Runs before each request, as CI or a person who never sleeps.
    pub fn employ(&self, robot: impl FnMut(&mut Repo) + Send + 'static) {
        self.state.lock().unwrap().robot = Some(Box::new(robot));
    }

    pub fn refuse_token(&self) {
        self.intercept(|_, _| Some(Fault::Instead(Answer::refusal(401, "Bad credentials"))));
    }

    /// Lets the requests that are held go on, and keeps the interception.
    pub fn let_go(&self) {
        self.releases.send_replace(());
    }

    /// Ends the interception, and lets the requests that are held go on.
    pub fn release(&self) {
        self.state.lock().unwrap().interception = None;
        self.let_go();
    }

    /// Those whose line starts so.
    pub fn requests(&self, start: &str) -> Vec<Exchange> {
        self.state.lock().unwrap().log.iter().filter(|it| it.line.starts_with(start)).cloned().collect()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.state.lock().unwrap().breaches, [""; 0]);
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
    // As Enterprise Server has it, or not.
    let target = uri.to_string().replacen("/api/v3", "", 1);
    let path = uri.path().trim_start_matches("/api/v3");
    let line = format!("{method} /{}", path.splitn(5, '/').nth(4).unwrap_or_default());
    let body = serde_json::from_str(&body).unwrap_or(Value::Null);
    let token = header("authorization").map(|value| value.trim_start_matches("Bearer ").to_owned());
    let (fault, place) = {
        let State { repo, robot, interception, log, .. } = &mut *state.lock().unwrap();
        robot.iter_mut().for_each(|robot| robot(repo));
        log.push(Exchange { line: line.clone(), body: Value::clone(&body), token: token.clone(), status: 0 });
        (interception.as_mut().and_then(|intercept| intercept(repo, &line)), log.len() - 1)
    };
    if matches!(fault, Some(Fault::Held)) {
        let _ = released.changed().await;
    }
    let State { repo, log, is_checked, breaches, .. } = &mut *state.lock().unwrap();
    let mut carry_out = || repo.answer(method.as_str(), &target, header("if-none-match"), &body);
    let operation = || Operation::find(method.as_str(), path);
    let is_example = matches!(fault, Some(Fault::Example));
    let answer = match fault {
        _ if token.as_ref().is_some_and(|token| token != TOKEN) => Answer::refusal(401, "Bad credentials"),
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
    // The description is of the REST API alone.
    let checked = if *is_checked && path != "/graphql" {
        operation().and_then(check)
    } else {
        Ok(answer.body.to_string())
    };
    let body = checked
        .inspect_err(|breach| breaches.push(format!("{method} {target}: {breach}")))
        .unwrap_or_default();
    log[place].status = answer.status;
    let head = Response::builder().status(answer.status).header("content-type", "application/json");
    answer.headers.into_iter().fold(head, |head, (name, value)| head.header(name, value)).body(body).unwrap()
}
