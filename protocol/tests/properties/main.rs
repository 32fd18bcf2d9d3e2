//! Seeded property tests: valid samples, damaged at random.

mod laws;

use mcpq_protocol::{Json, UriTemplate, sse};

const CASES: u64 = 3000;

/// Checks a law on mutations of `samples`, of which a fair share must still be understood.
fn check(law: fn(&[u8]) -> bool, samples: &[&str]) {
    let understood = (0..CASES).filter(|&seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bytes = samples[random.usize(..samples.len())].as_bytes().to_vec();
        for _ in 0..random.usize(..4) {
            let (at, other) =
                (random.usize(..=bytes.len()), samples[random.usize(..samples.len())].as_bytes());
            let (start, end) = (random.usize(..other.len()), (at + random.usize(..4)).min(bytes.len()));
            match random.u8(..3) {
                0 => drop(bytes.splice(at..end, other[start..].iter().take(random.usize(..12)).copied())),
                1 => bytes.insert(at, b"\r\n \"\\{}[]:,\0\xff"[random.usize(..13)]),
                _ => drop(bytes.drain(at..end)),
            }
        }
        std::panic::catch_unwind(|| law(&bytes))
            .unwrap_or_else(|_| panic!("seed {seed}: {:?}", bytes.escape_ascii().to_string()))
    });
    assert!(understood.count() as u64 > CASES / 5);
}

#[test]
fn any_envelope_is_refused_or_read_back_the_same() {
    let samples = [
        r#"{"jsonrpc":"2.0","id":"007","method":"tools/call","params":{"name":"é\n","arguments":{"n":1.50}}}"#,
        r#"[{"jsonrpc":"2.0","method":"a"},{"jsonrpc":"2.0","id":9007199254740993,"result":{}}]"#,
        "{\r\n\"jsonrpc\": \"2.0\",\n\"id\": null, \"error\": {\"code\":\n-1}}",
    ];
    check(laws::envelope, &samples);
}

#[test]
fn a_call_is_refused_or_has_the_same_arguments_at_every_stage() {
    let call = |arguments: &str| {
        format!(
            r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"name":"a","arguments":{arguments}}}}}"#
        )
    };
    let samples = [
        r#"{"path":"private.txt","x":1e999,"y":-1e-999,"z":0.1000000000000000000001}"#,
        r#"{"table":"tmp","\ud83d\ude00":"\ud800","t\u0061bles":[{"a":18446744073709551617}]}"#,
        "{\t\"a\":\"\u{202e}\u{200b}\u{7f}\\\\\u{a0}\",\r\n\"b\":{\"a\":null}}",
        r#"{"table":"tmp","\ud800":0}"#,
    ]
    .map(call);
    check(laws::arguments, &samples.each_ref().map(String::as_str));
}

#[test]
fn events_do_not_depend_on_how_the_stream_is_cut() {
    check(
        laws::sse,
        &[
            "event: message\r\nid: 1\r\ndata: {\"a\":1}\r\n\r\n",
            "\u{feff}data:a\rdata\r\r: note\nretry: 5\n\n{\"b\":2}\n",
        ],
    );
}

#[test]
fn a_template_matches_only_within_its_fixed_text() {
    check(
        laws::template,
        &[
            "a://{id}/x\na://é%20/x",
            "f:///{+path}{?q,n}\nf:///a/b?q=1&n=2",
            "a{/b*}{.c}{;d}{#e}\na/1/2.3;d=4#5",
        ],
    );
}

#[test]
fn any_text_survives_an_event_and_a_template_variable() {
    let template = UriTemplate::parse("a://{x}/b{?y}").unwrap();
    for seed in 0..CASES / 10 {
        let mut random = fastrand::Rng::with_seed(seed);
        let text: String = (0..random.usize(1..20))
            .map(|_| if random.bool() { random.char('\0'..='~') } else { random.char(..) })
            .collect();

        let mut events = Vec::new();
        sse::Decoder::new(1000)
            .feed(sse::message(Some("1"), Json::of(&text).as_str()).as_bytes(), &mut events)
            .unwrap();
        assert_eq!(serde_json::from_slice::<String>(&events[0].data).unwrap(), text, "seed {seed}");

        let encoded = percent_encoding::utf8_percent_encode(&text, percent_encoding::NON_ALPHANUMERIC);
        let variables = template.matches(&format!("a://{encoded}/b?y={encoded}")).unwrap();
        assert_eq!([&variables["x"], &variables["y"]], [&text; 2], "seed {seed}");
    }
}
