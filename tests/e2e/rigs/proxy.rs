//! Tests of reaching GitHub and a notification service over real TLS, through a real proxy.

use std::net::{TcpListener, TcpStream};

use super::Shop;
use super::fake_github::REPO;
use crate::harness::receiver::Receiver;
use crate::harness::*;

/// A Python script that serves TLS on a free port, which it writes to a file, and passes the data on to a plain port.
const TLS_FRONT: &str = r#"
import asyncio, os, ssl, sys
async def copy(source, sink):
    while data := await source.read(65536):
        sink.write(data)
    sink.close()
async def relay(reader, writer):
    far_reader, far_writer = await asyncio.open_connection("127.0.0.1", int(sys.argv[1]))
    await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer), return_exceptions=True)
async def main():
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain("server.pem", "server.key")
    server = await asyncio.start_server(relay, "127.0.0.1", 0, ssl=tls)
    with open(sys.argv[2], "w") as file:
        print(server.sockets[0].getsockname()[1], file=file)
    await server.serve_forever()
asyncio.run(main())
"#;

/// Puts TLS before the plain server at `url`. Returns the process and its own URL.
fn with_tls(town: &Town, url: &str) -> (Spawned, String) {
    let port = url.rsplit(':').next().unwrap();
    let mut python = town.program("python3");
    python.args(["-c", TLS_FRONT, port, &format!("tls-{port}")]);
    let front = town.spawn(python);
    let file = format!("../tls-{port}");
    town.wait_for_text(&file, "\n");
    (front, format!("https://127.0.0.1:{}", town.read(&file).trim()))
}

/// Starts Tinyproxy, which asks for a password. Returns the process and its address.
fn start_proxy(town: &Town) -> (Spawned, String) {
    town.wait_for("the proxy to get a port", || {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let log = town.home.join("proxy.log");
        town.write(
            "../proxy.conf",
            format!("Port {port}\nListen 127.0.0.1\nBasicAuth ann pass.word\nLogFile {log:?}\n"),
        );
        let mut command = town.program("tinyproxy");
        command.args(["-d", "-c", "proxy.conf"]);
        let mut proxy = town.spawn(command);
        let has_started = town.wait_for("the proxy to start or fail", || match proxy.0.try_wait().unwrap() {
            Some(_) => Some(false),
            None => (town.read_so_far("../proxy.log").contains("main loop")
                && TcpStream::connect(("127.0.0.1", port)).is_ok())
            .then_some(true),
        });
        has_started.then(|| (proxy, format!("127.0.0.1:{port}")))
    })
}

#[test]
fn github_and_notifications_use_the_proxy_and_the_systems_certificates() {
    let mut shop = Shop::new("");
    make_certificates(&shop.town, "server");
    let receiver = Receiver::start(|_, _| (200, String::new()));
    let (_github_front, api_url) = with_tls(&shop.town, &shop.github.url);
    let (_receiver_front, hook_url) = with_tls(&shop.town, &receiver.url);
    let (_proxy, proxy) = start_proxy(&shop.town);
    shop.town.configure(&format!(
        "[rigs.shop]\nrepo = '{REPO}'\napi_url = '{api_url}'\n[[notify.channels]]\nkind = 'json'\nurl = '{hook_url}/hook'\n"
    ));
    let authority = shop.town.home.join("ca.pem").display().to_string();
    let mut try_with = |variables: &[(&str, &str)]| {
        shop.town
            .variables
            .extend(variables.iter().map(|(name, value)| (name.to_string(), value.to_string())));
        let outputs =
            [["rig", "guard", "shop"].as_slice(), &["notify", "test"]].map(|args| shop.town.gt(args));
        let tunnels = shop.town.read("../proxy.log").matches("Established connection").count();
        (outputs.map(|it| if it.code == Some(0) { "ok".to_owned() } else { it.out + &it.err }), tunnels)
    };

    let (untrusted, _) = try_with(&[]);
    untrusted.iter().for_each(|said| assert_has(said, "SSL_CERT_FILE"));
    let (refused, tunnels) =
        try_with(&[("SSL_CERT_FILE", &authority), ("HTTPS_PROXY", &format!("http://ann:wrong@{proxy}"))]);
    refused.iter().for_each(|said| {
        assert!(said.contains("the proxy made no connection") && !said.contains("wrong"), "{said}")
    });
    assert_eq!(tunnels, 0);
    assert_eq!(try_with(&[("NO_PROXY", "example.test, 127.0.0.0/8")]), (["ok"; 2].map(String::from), 0));
    let (results, tunnels) = try_with(&[
        ("NO_PROXY", "example.test"),
        ("HTTPS_PROXY", &format!("http://ann:pass%2Eword@{proxy}")),
    ]);
    assert!(results == ["ok"; 2] && tunnels >= 2, "{results:?} {tunnels}");

    // The patrol and the daemon get the variables from `gt up`.
    shop.github.with(|repo| repo.classic = None);
    shop.town.ok(&["up"]);
    shop.town.wait_until("the alert", || {
        receiver.requests("/hook").iter().any(|it| it.body.contains("unprotected"))
    });
    assert!(shop.town.read("../proxy.log").matches("Established connection").count() >= tunnels + 2);
}
