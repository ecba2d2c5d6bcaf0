//! Tests of connecting to NATS: credentials and their rotation, the four kinds of URL, and mistakes in either.

use nkeys::KeyPair;
use serde_json::json;

use super::*;

/// Returns the NATS config that admits these users, each with the password `secret-NAME`.
fn users(names: &[&str]) -> String {
    let listed =
        Vec::from_iter(names.iter().map(|name| format!("{{ user: {name}, password: secret-{name} }}")));
    format!("authorization {{ users: [{}] }}", listed.join(", "))
}

#[test]
fn credentials_are_rotated_under_a_running_job_and_reach_no_agent() {
    let fleet =
        Fleet::unstarted("auto_review = false", &format!("{SLOW_EVICTION}credentials = 'nats.secret'"));
    fleet.on_step("implement", &format!("env > ~/inherited; {AWAIT_GO}; echo done > work"));
    fleet.write("nats.secret", "old:secret-old\r\n");
    fleet.nats.configure(&users(&["old"]));
    fleet.nats.start(&fleet);
    let mut by_variable = fleet.host("by-variable", Mode::Degraded, "");
    by_variable.town.variables.push(("GT_NATS_CREDENTIALS".into(), "old:secret-old".into()));
    by_variable.join(&[]);
    let issue = fleet.start();
    by_variable.await_agent();
    let inherited = by_variable.read("../inherited");
    assert!(inherited.contains("HOST=by-variable") && !inherited.contains("secret-"), "{inherited}");
    let mut by_file = fleet.host("by-file", Mode::Degraded, "");
    by_file.write("../secret", "old:secret-old");
    by_file.join(&["--credentials", "secret"]);
    fleet.await_state(&by_file, "ready");

    fleet.nats.reload(&fleet, &users(&["old", "new"]));
    fleet.write("nats.secret", "new:secret-new");
    by_file.write("../secret", "new:secret-new");
    by_variable.terminate();
    by_variable.proceed();
    by_variable.await_exit();
    fleet.await_status(issue, "waiting_review");
    by_variable.town.variables.push(("GT_NATS_CREDENTIALS".into(), "new:secret-new".into()));
    by_variable.join(&[]);
    fleet.await_state(&by_variable, "ready");

    fleet.nats.reload(&fleet, &users(&["new"]));
    let mut stale = fleet.host("stale", Mode::Degraded, "");
    stale.town.variables.push(("GT_NATS_CREDENTIALS".into(), "old:secret-old".into()));
    stale.join(&[]);
    stale.await_output("refuses the credentials");
    by_file.wait_until("a new connection", || {
        by_file.read("../said").matches("connected to the fleet").count() >= 2
    });
    by_file.proceed();
    fleet.await_status(fleet.file_issue(), "waiting_review");
    assert_eq!([fleet.events("fleet.lost").len(), fleet.events("fleet.host_evicted").len()], [0, 0]);
    assert_eq!(fleet.host_status(&stale), Value::Null);
    let output = [
        fleet.ok(&["events"]),
        fleet.read("daemon/daemon.log"),
        stale.read("../said"),
        by_file.read("../said"),
    ];
    assert!(!output.concat().contains("secret-"));
}

#[test]
fn tls_and_websockets_work_with_a_token_and_an_unknown_certificate_is_refused() {
    let mut fleet = Fleet::unstarted("", "");
    make_certificates(&fleet, "nats");
    let home = fleet.home.display().to_string();
    let token = ("GT_NATS_CREDENTIALS".to_owned(), "s3cret".to_owned());
    let tls = format!("tls {{ cert_file: '{home}/nats.pem', key_file: '{home}/nats.key' }}");
    let ca = format!("{home}/ca.pem");
    fleet.shop.town.variables.push(token.clone());
    let trusting = ["--ca", ca.as_str()];

    for (scheme, websocket_tls) in [("wss", tls.as_str()), ("ws", "no_tls: true")] {
        fleet.nats.kill();
        fleet.nats.configure(&format!(
            "{tls}\nauthorization {{ token: s3cret }}\nwebsocket {{ listen: '127.0.0.1:-1', {websocket_tls} }}"
        ));
        let ports = fleet.nats.start(&fleet);
        let direct = text(&ports["nats"][0]);
        let websocket = text(&ports["websocket"][0]);
        assert!(direct.starts_with("tls://") && websocket.starts_with(&format!("{scheme}://")), "{ports}");
        fleet.configure(&format!("[fleet]\nurl = '{direct}'\nca = '{ca}'\n{SLOW_EVICTION}"));
        fleet.ok(&["up"]);
        let mut host = fleet.host(scheme, Mode::Degraded, "");
        host.town.variables.push(token.clone());
        if scheme == "wss" {
            host.join(&["--url", websocket]);
            host.await_output("certificate");
            host.terminate();
            host.await_exit();
        }
        host.join(&[&["--url", websocket][..], if scheme == "wss" { &trusting } else { &[] }].concat());
        fleet.await_state(&host, "ready");
    }
}

#[test]
fn a_server_that_asks_for_the_clients_certificate_gets_it() {
    let fleet = Fleet::unstarted("", "");
    make_certificates(&fleet, "nats");
    let [ca, cert, key] =
        ["ca.pem", "nats.pem", "nats.key"].map(|file| format!("{}/{file}", fleet.home.display()));
    fleet.nats.configure(&format!(
        "tls {{ cert_file: '{cert}', key_file: '{key}', ca_file: '{ca}', verify: true }}"
    ));
    fleet.nats.start(&fleet);
    fleet.configure_town("", &format!("{SLOW_EVICTION}ca = '{ca}'"));
    fleet.ok(&["up"]);
    assert_has(text(&fleet.event("fleet.disconnected")["reason"]), "cannot connect to NATS");

    fleet.configure_town("", &format!("{SLOW_EVICTION}ca = '{ca}'\ncert = '{cert}'\nkey = '{key}'"));
    fleet.await_state(&fleet.joined("one", &["--ca", &ca, "--cert", &cert, "--key", &key]), "ready");
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, nats: Value) -> String {
    let encode = |bytes: &[u8]| data_encoding::BASE64URL_NOPAD.encode(bytes);
    let claims = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": nats });
    let parts = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), claims];
    let signed = parts.map(|part| encode(part.to_string().as_bytes())).join(".");
    format!("{signed}.{}", encode(&issuer.sign(signed.as_bytes()).unwrap()))
}

/// Returns the config of a NATS server that has an operator, and the `.creds` file of one of its users.
fn operator_and_creds(user: &KeyPair) -> (String, String) {
    let operator = KeyPair::new_operator();
    let system = KeyPair::new_account();
    let account = KeyPair::new_account();
    let account_entry = |account: &KeyPair, storage: i32| {
        let limits = json!({ "subs": -1, "data": -1, "payload": -1, "imports": -1, "exports": -1, "wildcards": true, "conn": -1, "disk_storage": storage });
        let claims = json!({ "type": "account", "version": 2, "limits": limits });
        format!("{}: '{}'", account.public_key(), jwt(&operator, account, claims))
    };
    let config = format!(
        "operator: '{}'\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {}, {} }}",
        jwt(&operator, &operator, json!({ "type": "operator", "version": 2 })),
        system.public_key(),
        account_entry(&system, 0),
        account_entry(&account, -1)
    );
    let block = |name, text: String| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    let claims = json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 });
    (
        config,
        block("NATS USER JWT", jwt(&account, user, claims)) + &block("USER NKEY SEED", user.seed().unwrap()),
    )
}

#[test]
fn an_nkey_seed_and_a_creds_file_log_in() {
    let user = KeyPair::new_user();
    let by_nkey =
        (format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public_key()), user.seed().unwrap());
    for (config, secret) in [by_nkey, operator_and_creds(&user)] {
        let fleet = Fleet::unstarted("", &format!("{SLOW_EVICTION}credentials = 'nats.secret'"));
        fleet.write("nats.secret", KeyPair::new_user().seed().unwrap());
        fleet.nats.configure(&config);
        fleet.nats.start(&fleet);
        fleet.ok(&["up"]);
        assert_has(text(&fleet.event("fleet.disconnected")["reason"]), "refuses the credentials");

        fleet.write("nats.secret", &secret);
        let mut host = fleet.host("one", Mode::Degraded, "");
        host.town.variables.push(("GT_NATS_CREDENTIALS".into(), secret));
        host.join(&[]);
        fleet.await_state(&host, "ready");
    }
}

#[test]
fn mistakes_are_named_and_a_secret_is_never_repeated() {
    let town = Town::new(Mode::Degraded, "");
    let refusal = town.fails(&["fleet", "join", "--url", "nats://me:hunter2@127.0.0.1:1"]);
    assert!(refusal.contains("credentials file") && !refusal.contains("hunter2"), "{refusal}");
    assert_has(town.fails(&["fleet", "join"]), "name the NATS server");
    assert_has(town.fails(&["fleet", "join", "--url", "http://127.0.0.1:1"]), "starts with nats://");
    assert_has(
        town.fails(&["fleet", "join", "--url", "nats://127.0.0.1:1", "--credentials", "none"]),
        "cannot read the credentials none",
    );
    assert_has(
        town.fails(&["fleet", "join", "--url", "ws://127.0.0.1:1", "--ca", "none"]),
        "its TLS form is wss://",
    );
    assert!(!town.root.join("host.json").exists());

    let mistakes = [
        ("heartbeat = '46s'", "line 3: host_timeout (1m30s) must be at least twice heartbeat (46s)"),
        ("host_timeout = '59s'", "must be at least twice"),
        ("name = 'a.b'", "cannot be a name"),
        ("cert = 'a'", "both cert and key"),
        ("drain_timout = '1m'", "did you mean `drain_timeout`"),
        ("[fleet.ephemeral]\ncommand = ['a']\njudge.runtime = 'cloud'", "unknown runtime"),
    ];
    for (more, words) in mistakes {
        town.configure(&format!("[fleet]\nurl = 'nats://127.0.0.1:1'\n{more}"));
        assert_has(town.fails(&["status"]), words);
    }
    // The town is not up, so nothing connects to this address.
    town.configure("[fleet]\nurl = 'nats://nats.invalid'");
    assert_has(text(&town.json(&["status"])["notices"][0]), "plain text");
}

#[test]
fn the_documented_permissions_are_enough_and_a_missing_one_is_named() {
    let documented = include_str!("../../../docs/fleet/nats.conf");
    let fleet = Fleet::unstarted("", &format!("{SLOW_EVICTION}credentials = 'nats.secret'"));
    fleet.on_step("implement", &format!("if [ ! -e draft ]; then echo 1 > draft; {AWAIT_GO}; fi"));
    fleet.write("nats.secret", "town:town-password");
    fleet.nats.configure(&documented.replacen("allow_responses: true", "", 1));
    fleet.nats.start(&fleet);
    fleet.ok(&["up"]);
    assert_has(text(&fleet.event("fleet.disconnected")["reason"]), r#"Violation for Publish to "_INBOX."#);

    fleet.nats.reload(&fleet, &documented.replace(r#""gt.gt.claims", "gt.gt.news""#, r#""gt.gt.claims""#));
    fleet.event("fleet.connected");
    let mut host = fleet.host("one", Mode::Degraded, "");
    host.town.variables.push(("GT_NATS_CREDENTIALS".into(), "host:host-password".into()));
    host.join(&["--drain-timeout", "1s"]);
    host.await_output(r#"Permissions Violation for Publish to "gt.gt.news""#);
    assert_has(host.fails(&["fleet", "ready"]), "the permissions that docs/fleet/nats.conf lists");
    fleet.await_declining(&host, "gt.gt.news");

    fleet.nats.reload(&fleet, documented);
    host.wait_until("it to be ready", || host.gt(&["fleet", "ready"]).code == Some(0));
    let log_length = fleet.read("../nats/log").len();
    let issue = fleet.file_issue();
    host.await_agent();
    fleet.ok(&["peek", &format!("shop/{issue}")]);
    host.terminate();
    host.await_exit();
    host.join(&[]);
    fleet.assert_merged_once(&[issue]);
    let log = &fleet.read("../nats/log")[log_length..];
    assert!(!log.contains("Violation"), "{log}");
}

#[test]
fn an_accounts_limits_are_met_or_named() {
    let fleet = Fleet::unstarted("", "");
    fleet.write("nats.secret", "u:p");
    let limits = "max_bytes_required: true, max_file: 200MB";
    fleet.nats.configure(&format!(
        "accounts {{ A {{ jetstream {{ {limits} }}, users: [{{ user: u, password: p }}] }} }}"
    ));
    fleet.nats.start(&fleet);
    let configure =
        |more: &str| fleet.configure_town("", &format!("{SLOW_EVICTION}credentials = 'nats.secret'\n{more}"));
    configure("");
    fleet.ok(&["up"]);
    let cases =
        [("", "lower bundle_storage, max_bundle"), ("max_bundle = '1MiB'\nreplicas = 2", "set replicas = 1")];
    for (more, fix) in cases {
        configure(more);
        fleet.wait_until(fix, || fleet.status()["error"].as_str().is_some_and(|error| error.contains(fix)));
    }
    configure("max_bundle = '8MiB'");
    fleet.event("fleet.connected");
}
