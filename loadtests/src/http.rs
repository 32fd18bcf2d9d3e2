//! A bare HTTP/1.1 client. It shares the machine with what it measures, so it does as little as it can.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use url::{Position, Url};

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub struct Connection {
    io: Box<dyn Io>,
    buffer: Vec<u8>,
    /// How much of the buffer has been handed out.
    consumed: usize,
    head: String,
    body: Body,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Body {
    Bytes(usize),
    /// What is left of the current chunk.
    Chunked(usize),
    UntilClosed,
}

/// A request. Each of `headers` is a whole line, with its CRLF.
pub fn request(method: &str, url: &Url, headers: &str, body: &str) -> String {
    let target = &url[Position::BeforePath..Position::AfterQuery];
    let host = &url[Position::BeforeHost..Position::AfterPort];
    format!(
        "{method} {target} HTTP/1.1\r\nhost: {host}\r\n{headers}content-length: {}\r\n\r\n{body}",
        body.len()
    )
}

impl Connection {
    pub async fn open(url: &Url) -> Result<Self> {
        let host = url.host_str().context("the URL has no host")?.trim_matches(['[', ']']);
        let tcp = TcpStream::connect((host, url.port_or_known_default().unwrap_or(80))).await?;
        tcp.set_nodelay(true)?;
        let io: Box<dyn Io> = match url.scheme() {
            "https" => {
                let connector = tokio_rustls::TlsConnector::from(Arc::new(mcpq_telemetry::tls_config()));
                Box::new(connector.connect(host.to_owned().try_into()?, tcp).await?)
            }
            _ => Box::new(tcp),
        };
        Ok(Self { io, buffer: Vec::new(), consumed: 0, head: String::new(), body: Body::Bytes(0) })
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.io.write_all(bytes).await?;
        Ok(self.io.flush().await?)
    }

    /// Sends a request, and gives the status of its response.
    pub async fn send(&mut self, request: &str) -> Result<u16> {
        self.write(request.as_bytes()).await?;
        self.status().await
    }

    /// Reads a response up to its body.
    pub async fn status(&mut self) -> Result<u16> {
        loop {
            let mut headers = [httparse::EMPTY_HEADER; 48];
            let mut response = httparse::Response::new(&mut headers);
            let unread = &self.buffer[self.consumed..];
            if let httparse::Status::Complete(length) = response.parse(unread)? {
                let status = response.code.unwrap_or_default();
                let find = |name: &str| {
                    response.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))
                };
                self.body = match find("content-length") {
                    Some(header) => Body::Bytes(std::str::from_utf8(header.value)?.trim().parse()?),
                    None if find("transfer-encoding").is_some() => Body::Chunked(0),
                    None if matches!(status, 204 | 304) => Body::Bytes(0),
                    None => Body::UntilClosed,
                };
                self.head.clear();
                self.head.push_str(&String::from_utf8_lossy(&unread[..length]));
                self.consumed += length;
                return Ok(status);
            }
            ensure!(self.fill().await?, "the connection was closed before a response");
        }
    }

    /// A header of the latest response.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut lines = self.head.split("\r\n").filter_map(|line| line.split_once(':'));
        lines.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    pub fn is_reusable(&self) -> bool {
        self.body == Body::Bytes(0)
            && !self.header("connection").is_some_and(|value| value.eq_ignore_ascii_case("close"))
    }

    /// The next piece of the body, or `None` at its end. Cancel-safe.
    pub async fn piece(&mut self) -> Result<Option<&[u8]>> {
        while self.body == Body::Chunked(0) {
            let unread = &self.buffer[self.consumed..];
            let skipped = if unread.starts_with(b"\r\n") { 2 } else { 0 };
            match httparse::parse_chunk_size(&unread[skipped..]) {
                Ok(httparse::Status::Complete((length, 0))) if unread.len() >= skipped + length + 2 => {
                    self.consumed += skipped + length + 2;
                    self.body = Body::Bytes(0);
                }
                Ok(httparse::Status::Complete((length, size))) if size > 0 => {
                    self.body = Body::Chunked(size.try_into()?);
                    self.consumed += skipped + length;
                }
                Ok(_) => ensure!(self.fill().await?, "the connection was closed within a body"),
                Err(_) => bail!("a chunk has no size"),
            }
        }
        if self.body == Body::Bytes(0) {
            return Ok(None);
        }
        if self.consumed == self.buffer.len() && !self.fill().await? {
            ensure!(self.body == Body::UntilClosed, "the connection was closed within a body");
            return Ok(None);
        }
        let mut length = self.buffer.len() - self.consumed;
        if let Body::Bytes(left) | Body::Chunked(left) = &mut self.body {
            length = length.min(*left);
            *left -= length;
        }
        self.consumed += length;
        Ok(Some(&self.buffer[self.consumed - length..self.consumed]))
    }

    pub async fn rest(&mut self) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        while let Some(piece) = self.piece().await? {
            body.extend_from_slice(piece);
        }
        Ok(body)
    }

    async fn fill(&mut self) -> Result<bool> {
        let was_full = !self.buffer.is_empty() && self.buffer.len() == self.buffer.capacity();
        self.buffer.drain(..std::mem::take(&mut self.consumed));
        self.buffer.reserve(if was_full { 256 << 10 } else { 2048 });
        Ok(self.io.read_buf(&mut self.buffer).await? > 0)
    }
}

/// One request on a connection of its own. Gives the status and the body.
pub async fn fetch(method: &str, url: &str, headers: &str, body: &str) -> Result<(u16, String)> {
    let url = url.parse()?;
    let mut connection = Connection::open(&url).await?;
    let status = connection.send(&request(method, &url, headers, body)).await?;
    Ok((status, String::from_utf8(connection.rest().await?)?))
}

/// Where the body of the first request or response in `buffer` lies, once all of it is there. It must not be chunked.
pub(crate) fn find_message(buffer: &[u8]) -> Result<Option<Range<usize>>> {
    let Some(line_end) = buffer.iter().position(|byte| *byte == b'\n') else { return Ok(None) };
    let mut headers = [httparse::EMPTY_HEADER; 48];
    let httparse::Status::Complete((size, headers)) =
        httparse::parse_headers(&buffer[line_end + 1..], &mut headers)?
    else {
        return Ok(None);
    };
    let length: usize = match headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"))
    {
        Some(header) => std::str::from_utf8(header.value)?.parse()?,
        None => 0,
    };
    let start = line_end + 1 + size;
    let end = start.checked_add(length).context("the body is too long")?;
    Ok((end <= buffer.len()).then_some(start..end))
}
