//! Files as people save them give the same configuration as a clean one, or a fault that names the cause.

use std::time::Duration;

use mcpq_config::{Config, RedisUrl, Scope, Source, Stdio};
use tempfile::TempDir;

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn load_as(&self, scope: &Scope, name: &str, bytes: impl AsRef<[u8]>) -> Result<Config, String> {
        let file = self.0.path().join(name);
        std::fs::write(&file, bytes).unwrap();
        let environment = |name: &str| (name == "TOKEN").then(|| "s3cret-value".into());
        let prefix = format!("{}/", self.0.path().display());
        Config::load(&[file], scope, &environment).map_err(|faults| faults.to_string().replace(&prefix, ""))
    }

    fn load(&self, name: &str, bytes: impl AsRef<[u8]>) -> Result<Config, String> {
        self.load_as(&Scope::Everything, name, bytes)
    }
}

fn stdio<'a>(config: &'a Config, name: &str) -> &'a Stdio {
    let Source::Stdio(stdio) = &config.servers[name].source else { panic!("{name} is no child") };
    stdio
}

#[test]
fn encodings_line_ends_and_the_case_of_keys_make_no_difference() {
    let (folder, clean) = (
        Folder::new(),
        "servers:\n  files:\n    command: npx # é\n    args: [größe]\n    max_queue: 5\n    isolation: session\n",
    );
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let variants = [
        format!("\u{feff}{clean}").into_bytes(),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        clean.replace("max_queue", "maxQueue").replace("session", "Session").replace("servers", "SERVERS").into_bytes(),
        r#"{"servers": {"files": {"command": "npx", "args": ["größe"], "max_queue": 5, "isolation": "session",}}} // JSON"#.into(),
    ];
    let expected = folder.load("mcpq.yaml", clean).unwrap();
    assert_eq!(expected.servers["files"].max_queue, 5);
    for variant in variants {
        assert_eq!(folder.load("mcpq.yaml", &variant).as_ref(), Ok(&expected), "{}", variant.escape_ascii());
    }
}

#[test]
fn a_legacy_code_page_is_named_with_its_line() {
    let fault = Folder::new().load("mcpq.yaml", b"servers:\n  a: {command: gr\xf6\xdfe}\n").unwrap_err();
    assert!(fault.starts_with("mcpq.yaml:2: this line is not UTF-8"), "{fault}");
}

#[test]
fn an_editors_file_works_as_it_is() {
    let folder = Folder::new();
    std::fs::write(folder.0.path().join(".env"), "# keys\nexport A='x y'\nB=from-file # note\n").unwrap();
    let text = r#"{
        // The editor's own.
        "globalShortcut": "", "inputs": [],
        "mcpServers": {
            "My Files": {
                "type": "stdio", "command": "./server", "args": ["--port", 8080, "${workspaceFolder}"],
                "env": { "B": "${env:TOKEN}", "C": 1.10, "D": "${UNSET:-fallback} $${kept}" },
                "envFile": ".env", "autoApprove": ["read"], "timeout": 90, "futureKey": 1,
            },
            "off": { "disabled": true, "command": "${UNSET}" },
        },
    }"#;
    let config = folder.load("mcp.json", text).unwrap();
    let (files, here) = (stdio(&config, "My_Files"), folder.0.path());
    assert_eq!(config.servers.len(), 1);
    assert_eq!(files.command, here.join("server"));
    assert_eq!(files.args.expose(), &["--port", "8080", here.to_str().unwrap()]);
    assert_eq!(
        files.env.values().map(|it| it.expose()).collect::<Vec<_>>(),
        ["x y", "s3cret-value", "1.10", "fallback ${kept}"]
    );
    assert_eq!(config.servers["My_Files"].timeout, Duration::from_secs(90));
    assert_eq!(
        config.warnings.iter().map(|it| &it.key).collect::<Vec<_>>(),
        ["mcpServers.My Files.timeout", "mcpServers.My Files.futureKey"]
    );
    assert!(!format!("{config:?}").contains("s3cret"));
}

#[test]
fn every_fault_is_reported_with_its_file_line_and_key() {
    let text = "servers:\n  a:\n    comand: x\n  b:\n    url: ${TOKEN}\n    timeout: 5\n    headers: {K: '${MISSING}', L: '${input:key}'}\nrate_limits:\n  - {per: user, rate: 5/s}\n";
    assert_eq!(
        Folder::new().load("mcpq.yaml", text).unwrap_err().lines().collect::<Vec<_>>(),
        [
            "mcpq.yaml:2: servers.a: needs a `command` or a `url`, or `openapi`, or `tools` of its own",
            "mcpq.yaml:3: servers.a.comand: unknown key; did you mean `command`?",
            "mcpq.yaml:5: servers.b.url: expected a URL that begins http:// or https://",
            "mcpq.yaml:6: servers.b.timeout: expected a time of up to a year, with its unit, such as 500ms, 30s, 5m or 2h",
            "mcpq.yaml:7: servers.b.headers.K: the variable MISSING is not set",
            "mcpq.yaml:7: servers.b.headers.L: `${input:key}` needs an editor to prompt for it; use `${A_VARIABLE}` instead",
            "mcpq.yaml:9: rate_limits[0].per: expected one of global, principal, session, ip",
        ]
    );
}

#[test]
fn broken_syntax_and_repeated_names_are_faults() {
    let fault = |name, text| Folder::new().load(name, text).unwrap_err();
    assert!(fault("a.json", "{\n\"servers\": {}\n\"redis\": {}}").starts_with("a.json:2: invalid JSON"));
    assert!(fault("a.yaml", "servers:\n  a: [\n").starts_with("a.yaml:3: invalid YAML"));
    assert_eq!(
        fault("a.yaml", "servers:\n  a b: {command: x}\n  a_b: {command: y}\n"),
        "a.yaml:3: servers.a_b: another server is also named a_b"
    );
    assert_eq!(fault("a.yaml", "limits: {}\nlimits: {}\n"), "a.yaml:2: limits: is given twice");
}

#[test]
fn anchors_are_merged_but_cannot_multiply_without_bound() {
    let config = Folder::new()
        .load(
            "a.yaml",
            "x-base: &base {command: npx, max_queue: 1}\nservers:\n  a: {<<: *base, max_queue: 2}\n",
        )
        .unwrap();
    assert_eq!((stdio(&config, "a").command.to_str(), config.servers["a"].max_queue), (Some("npx"), 2));
    let bomb: String = (1..30).map(|n| format!("x-{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1)).collect();
    assert!(Folder::new().load("a.yaml", format!("x-0: &a0 1\n{bomb}")).unwrap_err().contains("too large"));
}

#[test]
fn a_role_needs_only_its_own_variables() {
    let (folder, text) = (Folder::new(), "servers:\n  a: {command: x}\n  b: {command: '${MISSING}'}\n");
    assert!(folder.load_as(&Scope::Gateway, "a.yaml", text).unwrap().servers.is_empty());
    let config = folder
        .load_as(&Scope::Worker { only: vec!["a".to_owned().try_into().unwrap()] }, "a.yaml", text)
        .unwrap();
    assert_eq!((config.servers.len(), config.declared.len()), (1, 2));
}

#[test]
fn redis_urls_name_any_topology() {
    let url: RedisUrl = "rediss+sentinel://me:p%40ss@a,[::1]:1/main/2".parse().unwrap();
    assert_eq!(url.hosts, [("a".into(), 26379), ("::1".into(), 1)]);
    assert_eq!((url.tls, url.sentinel_master.as_deref(), url.database), (true, Some("main"), 2));
    assert_eq!((url.username.as_deref(), url.password.unwrap().expose().as_str()), (Some("me"), "p@ss"));
    assert!("localhost:6379".parse::<RedisUrl>().is_err());
}
