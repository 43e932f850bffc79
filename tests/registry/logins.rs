//! Passwords, tokens, TLS and proxies, and keeping secrets.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use crate::mock::{Mock, Proxy, Reply, Request};
use crate::node::{Node, published};
use crate::server::{Certificate, Server};
use crate::support::needs;

const PASSWORD: &str = "hunter2:secret";

fn encoded(password: &str) -> String {
    STANDARD.encode(format!("me:{password}"))
}

fn basic() -> String {
    format!("Basic {}", encoded(PASSWORD))
}

fn log_in(node: &Node, host: &str, password: &str) {
    node.write(".docker/config.json", json!({"auths": {host: {"auth": encoded(password)}}}).to_string());
}

/// A token is its scopes, and a number that tells it from others.
fn token_service(admits: impl Fn(&Request) -> bool + Send + 'static) -> Mock {
    let (service, mut count) = (Mock::start(), 0);
    service.script(move |request, _| {
        count += 1;
        let token = format!("{count}|{}|", request.values("scope").join(" ").replace(' ', "|"));
        let key = if request.method == "POST" { "access_token" } else { "token" };
        match admits(request) && request.values("service") == ["the registry"] {
            true => Reply::new(200).body(json!({key: token, "expires_in": 3000}).to_string()),
            false => Reply::new(401),
        }
    });
    service
}

/// Makes `mock` want tokens that cover each request. A token is good for `uses` requests.
fn demand_tokens(mock: &Mock, service: &Mock, uses: usize) {
    let challenge = format!(r#"Bearer realm="http://{}/token",service="the registry""#, service.host);
    let mut seen = Vec::new();
    mock.script(move |request, contents| {
        let token = request.header("authorization").unwrap_or_default().to_owned();
        let actions = if matches!(request.method.as_str(), "GET" | "HEAD") { "pull" } else { "pull,push" };
        let mut needed = vec![format!("|repository:{}:{actions}", request.path.split('/').nth(2).unwrap())];
        needed.extend(request.values("from").iter().map(|from| format!("|repository:{from}:pull|")));
        let is_fresh = seen.iter().filter(|&used| *used == token).count() < uses;
        if !is_fresh || !token.starts_with("Bearer ") || !needed.iter().all(|scope| token.contains(scope)) {
            return Reply::new(401).header("WWW-Authenticate", &challenge);
        }
        seen.push(token);
        contents.answer(request)
    });
}

#[test]
fn tokens_are_shared_scoped_and_renewed() {
    let (mock, source) = (Mock::start(), Node::with_image("none"));
    let service = token_service(|request| request.header("authorization") == Some(&basic()));
    demand_tokens(&mock, &service, usize::MAX);
    let push = |repository| format!("push v1 {}/{repository}:v1 --plain-http", mock.host);
    assert!(source.fails(&push("app")).contains(&format!("docker login {}", mock.host)));

    log_in(&source, &mock.host, PASSWORD);
    let before = service.requests().len();
    source.json(&push("app"));
    assert_eq!(service.requests().len() - before, 1);
    assert!(source.json(&push("other"))["mounted"]["blobs"].as_u64() >= Some(2));

    // More than one layer's thread needs, so that it cannot use up a token that another just got.
    demand_tokens(&mock, &service, 5);
    let before = service.requests().len();
    source.json(&push("third"));
    assert!(service.requests().len() - before > 2);
    assert!(mock.requests().iter().all(|request| request.header("authorization") != Some(&basic())));
}

#[test]
fn a_public_image_needs_a_token_but_no_login() {
    let (mock, source) = published("none");
    demand_tokens(&mock, &token_service(|request| request.header("authorization").is_none()), usize::MAX);
    source.assert_pulled_from(&mock);
}

#[test]
fn a_helper_supplies_an_identity_token() {
    let (mock, _) = published("none");
    let service = token_service(|request| request.values("refresh_token") == ["long&lived"]);
    demand_tokens(&mock, &service, usize::MAX);
    let mut node = Node::new();
    let answer = json!({"Username": "<token>", "Secret": "long&lived"});
    let script = format!("#!/bin/sh\nread host\n[ \"$1 $host\" = 'get {}' ] && echo '{answer}'\n", mock.host);
    let helper = node.write("bin/docker-credential-test", script);
    fs::set_permissions(&helper, fs::Permissions::from_mode(0o755)).unwrap();
    node.set("PATH", helper.parent().unwrap());
    node.set("REGISTRY_AUTH_FILE", node.write("auth.json", r#"{"credsStore": "test"}"#));
    let pull = format!("pull {}/app:v1 --plain-http", mock.host);
    node.json(&pull);

    let elsewhere = Mock::start();
    let location = format!("http://{}/token", elsewhere.host);
    service.script(move |_, _| Reply::new(307).header("Location", &location));
    assert!(node.fails(&pull).contains("wants the login sent on"));
    assert!(elsewhere.requests().is_empty());

    node.write("bin/docker-credential-test", "#!/bin/sh\necho hunter2; echo hunter2 >&2; exit 3\n");
    let message = node.fails(&pull);
    assert!(message.contains("docker-credential-test") && !message.contains("hunter2"), "{message}");
}

#[test]
fn no_login_follows_a_redirect_or_an_upload_to_another_port() {
    let (mock, bucket, source) = (Mock::start(), Mock::start(), Node::with_image("none"));
    let registry = mock.clone();
    bucket.script(move |request, _| registry.answer(request));
    let elsewhere = bucket.host.clone();
    mock.script(move |request, contents| {
        let location = format!("http://{elsewhere}{}?signature=signed-secret", request.path);
        match request.method.as_str() {
            _ if request.header("authorization") != Some(&basic()) => {
                Reply::new(401).header("WWW-Authenticate", "Basic realm=x")
            }
            "POST" => Reply::new(202).header("Location", location),
            "GET" if request.path.contains("/blobs/") => Reply::new(302).header("Location", location),
            _ => contents.answer(request),
        }
    });
    let (push, pull) = (
        format!("push v1 {}/app:v1 --plain-http", mock.host),
        format!("pull {}/app:v1 --plain-http", mock.host),
    );
    let [node, late] = [Node::new(), Node::new()];
    for node in [&source, &node, &late] {
        log_in(node, &mock.host, PASSWORD);
    }
    assert_eq!(source.json(&push)["digest"], node.json(&pull)["digest"]);
    let seen = bucket.requests();
    assert!(["PUT", "GET"].iter().all(|method| seen.iter().any(|request| request.method == *method)));
    assert!(seen.iter().all(|request| request.header("authorization").is_none()));

    let challenge = format!("Bearer realm=\"http://{}/token\"", bucket.host);
    bucket.script(move |request, _| {
        let quote = json!({"errors": [{"message": format!("bad {}", request.query)}]});
        Reply::new(401).header("WWW-Authenticate", &challenge).body(quote.to_string())
    });
    let message = late.fails(&pull);
    assert!(message.contains("bad signature=***") && !message.contains("signed-secret"), "{message}");
    assert!(bucket.requests().iter().all(|request| request.path != "/token"));
}

#[test]
fn a_refusal_that_quotes_the_login_is_not_repeated() {
    let (mock, node) = (Mock::start(), Node::new());
    mock.script(|request, _| {
        let message = format!("{:?} means {PASSWORD}", request.header("authorization"));
        let body = json!({"errors": [{"message": message}]}).to_string();
        Reply::new(401).header("WWW-Authenticate", "Basic").body(body)
    });
    log_in(&node, &mock.host, PASSWORD);
    let message = node.fails(&format!("pull {}/app --plain-http", mock.host));
    assert!(message.contains("config.json is refused") && message.contains("means ***"), "{message}");
    assert!(!message.contains("hunter2") && !message.contains(&encoded(PASSWORD)), "{message}");
    assert_eq!(mock.requests().len(), 2);
}

#[test]
fn a_real_registry_works_with_tls_and_a_password() {
    if !needs::tools(&["docker-registry", "openssl", "htpasswd"]) {
        return;
    }
    let (source, mut node) = (Node::with_image("none"), Node::new());
    let authority = Certificate::new(source.path(), "ca", "DNS:ca.localhost", None);
    let own = Certificate::new(source.path(), "server", "IP:127.0.0.1", Some(&authority));
    let users = source
        .write("users", Command::new("htpasswd").args(["-Bbn", "me", PASSWORD]).output().unwrap().stdout);
    let server = Server::start_with(|config| {
        own.serve(config);
        config["auth"] = json!({"htpasswd": {"realm": "test", "path": users}});
    });
    let push = format!("push v1 {}/app:v1", server.host);
    assert!(source.fails(&push).contains("--ca-file"));
    assert!(source.fails(&format!("{push} --plain-http")).contains("400"));
    let push = format!("{push} --ca-file ca.pem");
    assert!(source.fails(&push).contains("docker login"));
    log_in(&source, &server.host, "wrong-hunter2");
    let message = source.fails(&push);
    assert!(message.contains("is refused") && !message.contains("hunter2"), "{message}");
    log_in(&source, &server.host, PASSWORD);
    let pushed = source.json(&push);

    // As Podman saves a login, and as a system's own roots are found.
    node.write("run/containers/auth.json", fs::read(source.path().join(".docker/config.json")).unwrap());
    node.set("XDG_RUNTIME_DIR", node.path().join("run"));
    node.set("SSL_CERT_FILE", &authority.pem);
    assert_eq!(node.json(&format!("pull {}/app:v1", server.host))["digest"], pushed["digest"]);
}

#[test]
fn a_self_signed_certificate_is_trusted_only_if_given_and_only_for_its_names() {
    if !needs::tools(&["docker-registry", "openssl"]) {
        return;
    }
    let node = Node::with_image("none");
    let own = Certificate::new(node.path(), "own", "IP:127.0.0.1", None);
    let other = Certificate::new(node.path(), "other", "DNS:other.localhost", None);
    let [server, misnamed] =
        [own, other].map(|certificate| Server::start_with(|config| certificate.serve(config)));
    let push = |server: &Server, ca| format!("push v1 {}/app:v1 --ca-file {ca}.pem", server.host);
    assert!(node.fails(&push(&server, "other")).contains("is not trusted"));
    assert!(node.fails(&push(&misnamed, "other")).contains("not valid for name"));
    node.json(&push(&server, "own"));
}

#[test]
fn plain_http_needs_its_flag() {
    if !needs::tools(&["docker-registry"]) {
        return;
    }
    let server = Server::start();
    assert!(Node::new().fails(&format!("pull {}/app", server.host)).contains("--plain-http"));
}

#[test]
fn tls_goes_through_a_proxy_whose_password_stays_secret() {
    if !needs::tools(&["docker-registry", "openssl"]) {
        return;
    }
    let mut node = Node::with_image("none");
    let own = Certificate::new(node.path(), "own", "DNS:registry.localhost,IP:127.0.0.1", None);
    let server = Server::start_with(|config| own.serve(config));
    let proxy = Proxy::start(server.host.clone(), basic());
    let named = server.host.replace("127.0.0.1", "registry.localhost");
    let push = |host: &str| format!("push v1 {host}/app:v1 --ca-file own.pem");

    node.set("https_proxy", format!("http://me:wrong-hunter2@{}", proxy.host));
    node.json(&push(&server.host));
    assert!(proxy.requests.lock().unwrap().is_empty(), "loopback goes direct");
    let message = node.fails(&push(&named));
    assert!(message.contains("407") && !message.contains("hunter2"), "{message}");

    node.set("https_proxy", format!("http://me:{}@{}", PASSWORD.replace(':', "%3A"), proxy.host));
    assert_eq!(node.json(&push(&named))["transferred"]["blobs"], 0);
    assert!(proxy.requests.lock().unwrap().iter().all(|request| request.is("CONNECT", &named)));
}
