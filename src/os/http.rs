//! The HTTP client for GitHub and for notifications.
//!
//! It uses the proxy that `HTTPS_PROXY`, `HTTP_PROXY` or `ALL_PROXY` names, except for the hosts in `NO_PROXY`, and
//! trusts the system's certificates.

use std::error::Error;
use std::io;
use std::sync::{Arc, LazyLock};

use rustls::{ClientConfig, RootCertStore};
use tokio::runtime::Runtime;

/// The TLS settings, which are built once because reading the system's certificates is slow. Mozilla's roots are added
/// for a machine that has none, such as a small container.
static TLS: LazyLock<Result<ClientConfig, rustls::Error>> = LazyLock::new(|| {
    let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.into() };
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[expect(
        deprecated,
        reason = "ring lacks only post-quantum key exchange, and builds far faster than aws-lc"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
});

/// Begins to build a client. The client never repeats a request by itself.
pub fn client_builder() -> anyhow::Result<reqwest::ClientBuilder> {
    Ok(reqwest::Client::builder().tls_backend_preconfigured(TLS.clone()?).retry(reqwest::retry::never()))
}

/// An async runtime on which blocking code runs its requests. Dropping it does not wait for a DNS lookup that hangs,
/// as dropping a plain runtime would.
pub struct RequestRunner(Option<Runtime>);

impl RequestRunner {
    pub fn new() -> io::Result<RequestRunner> {
        Ok(RequestRunner(Some(tokio::runtime::Builder::new_current_thread().enable_all().build()?)))
    }

    pub fn block_on<T>(&self, request: impl Future<Output = T>) -> T {
        self.0.as_ref().expect("the runtime is taken only by `drop`").block_on(request)
    }
}

impl Drop for RequestRunner {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

/// Says in one line why a request got no reply, and what to do if a proxy or a certificate is the cause.
pub fn describe_failure(error: &(dyn Error + 'static)) -> String {
    let causes = Vec::from_iter(std::iter::successors(Some(error), |error| (*error).source()));
    let first_line = |error: &&dyn Error| error.to_string().lines().next().unwrap_or_default().to_owned();
    let root = causes.last().map(first_line).unwrap_or_default();
    if root.contains("UnknownIssuer") {
        format!("{root}; add its authority to the system's certificates, or name a file in SSL_CERT_FILE")
    } else if causes.iter().map(first_line).any(|line| line.starts_with("tunnel error")) {
        format!("the proxy made no connection: {}", root.trim_start_matches("tunnel error: "))
    } else {
        root
    }
}
