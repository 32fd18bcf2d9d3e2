//! What holds for any input to each parser. The seeded tests and the fuzz targets both check these.

use mcpq_protocol::message::Body;
use mcpq_protocol::sse::Decoder;
use mcpq_protocol::{
    Json, Message, Outline, Request, UriTemplate, ambiguous_key, nests_deeper_than, visible,
};

/// A message that parses is written on one line, and reads back the same. Says whether it parsed.
pub(crate) fn envelope(bytes: &[u8]) -> bool {
    nests_deeper_than(bytes, 3);
    let messages = match Body::parse(bytes, 10) {
        Ok(Body::One(message)) => vec![message],
        Ok(Body::Batch(messages)) => messages.into_iter().flatten().collect(),
        Err(malformed) => {
            assert!(malformed.error.to_json().object().is_some());
            Vec::new()
        }
    };
    for message in &messages {
        let line = message.to_line();
        assert!(!line.contains(['\r', '\n']));
        assert_eq!(&Message::parse(&line).unwrap(), message);
    }
    !messages.is_empty()
}

/// The events do not depend on where the stream is cut into pieces. Says whether there were any.
pub(crate) fn sse(bytes: &[u8]) -> bool {
    let decode = |size: usize| {
        let (mut decoder, mut events) = (Decoder::new(200), Vec::new());
        let end = bytes.chunks(size).try_for_each(|piece| decoder.feed(piece, &mut events));
        (events, end)
    };
    let whole = decode(usize::MAX);
    [1, 2, 7].into_iter().for_each(|size| assert_eq!(decode(size), whole));
    !whole.0.is_empty()
}

/// The first line is a template, and the rest a URI. A match begins and ends with the template's fixed
/// text. Says whether it matched.
pub(crate) fn template(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let (template, uri) = text.split_once('\n').unwrap_or((&text, ""));
    let matched = UriTemplate::parse(template).is_ok_and(|template| template.matches(uri).is_some());
    let (head, tail) =
        (template.split('{').next().unwrap_or_default(), template.rsplit('}').next().unwrap_or_default());
    assert!(!matched || (uri.starts_with(head) && uri.ends_with(tail)));
    matched
}

/// A call is refused at the door, or its arguments are the same to each stage that reads them: validation, the
/// person who approves them, the audit trail and the tool. Says whether it got past the door.
pub(crate) fn arguments(bytes: &[u8]) -> bool {
    if nests_deeper_than(bytes, 64) {
        return false;
    }
    let Ok(Body::One(Message::Request(Request { params: Some(params), .. }))) = Body::parse(bytes, 1) else {
        return false;
    };
    if ambiguous_key(params.as_str()).is_some() {
        return false;
    }
    let read = |text: &str| Outline::of(text).expect("what passes the door can be decoded").root().to_value();
    let whole = read(params.as_str());
    let mut members = params.object().expect("the parameters can be opened");
    let Some(arguments) = members.json("arguments") else {
        assert!(whole.get("arguments").is_none());
        return false;
    };
    let validated = read(arguments.as_str());
    assert_eq!(validated, whole["arguments"]);
    if let Some(decoded) = arguments.read::<serde_json::Value>() {
        assert!(is_alike(&validated, &decoded), "{validated} is not {decoded}");
    }

    let approved = visible(arguments.as_str());
    assert_eq!(read(&approved), validated);
    let shown = Json::parse(&approved).expect("what is shown is JSON");
    assert!(approved != arguments.as_str() || shown.canonical() == arguments.canonical());

    // A worker renames the tool, and the call is stored on its way there. The audit trail reads that too.
    members.set("name", "own");
    let stored: Json =
        serde_json::from_str(Json::of(&members.to_json()).as_str()).expect("a call can be read back");
    let run =
        stored.object().and_then(|params| params.json("arguments")).expect("the arguments are still there");
    assert_eq!(run, arguments);

    // A declared tool takes its arguments one by one.
    if let Some(expected) = validated.as_object() {
        let taken = run.object().expect("the arguments can be opened");
        assert_eq!(taken.iter().count(), expected.len());
        for (name, value) in expected {
            assert_eq!(&read(taken.raw(name).expect("each argument is found").get()), value);
        }
    }
    true
}

/// Decoders differ in the last bits of a float, and on whether `-0` is one.
fn is_alike(one: &serde_json::Value, other: &serde_json::Value) -> bool {
    use serde_json::Value::{Array, Number, Object};
    match (one, other) {
        (Number(one), Number(other)) => {
            let [one, other] = [one, other].map(|number| number.as_f64().expect("a number is near a float"));
            (one - other).abs() <= one.abs() * 1e-14 + f64::MIN_POSITIVE
        }
        (Array(one), Array(other)) => {
            one.len() == other.len() && one.iter().zip(other).all(|(a, b)| is_alike(a, b))
        }
        (Object(one), Object(other)) => {
            one.len() == other.len()
                && one.iter().all(|(key, a)| other.get(key).is_some_and(|b| is_alike(a, b)))
        }
        _ => one == other,
    }
}
