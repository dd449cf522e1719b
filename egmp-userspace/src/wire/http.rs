//! Requests to the metrics server.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok,
    NotFound,
    BadRequest,
}

impl Status {
    /// The answer that a request earns, or `None` while more of it must come.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        let parsed = request.parse(bytes);
        match (parsed, request.method, request.path.and_then(|path| path.split('?').next())) {
            (Ok(httparse::Status::Partial), ..) => None,
            (Ok(_), Some("GET"), Some("/metrics")) => Some(Self::Ok),
            (Ok(_), ..) => Some(Self::NotFound),
            (Err(_), ..) => Some(Self::BadRequest),
        }
    }

    pub fn text(self) -> &'static str {
        match self {
            Self::Ok => "200 OK",
            Self::NotFound => "404 Not Found",
            Self::BadRequest => "400 Bad Request",
        }
    }
}
