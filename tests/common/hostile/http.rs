//! A request to the metrics server, arriving a byte at a time.

use egmp::wire::http::Status;

pub fn run(input: &[u8]) {
    let whole = Status::of(input);
    let first = (0..=input.len()).find_map(|length| Status::of(&input[..length]));
    assert_eq!(first, whole, "the answer depends on how the request was split");
    if whole == Some(Status::Ok) {
        let line = input.trim_ascii_start();
        assert!(line.starts_with(b"GET /metrics ") || line.starts_with(b"GET /metrics?"));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    [
        "GET /metrics HTTP/1.1\r\nHost: switch\r\nAccept: text/plain;version=0.0.4\r\n\r\n",
        "GET /metrics?name=drops HTTP/1.0\n\n",
        "POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi",
    ]
    .map(Vec::from)
    .into()
}
