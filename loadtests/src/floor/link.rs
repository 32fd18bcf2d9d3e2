//! As much of Redis's protocol as the relay needs. A client library would cost more than the floor may.

use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

pub(super) const QUEUE: &[u8] = b"queue";
pub(super) const INBOX: &[u8] = b"inbox";
pub(super) const GROUP: &[u8] = b"workers";

pub(super) struct Link {
    stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
    replies_due: usize,
}

impl Link {
    pub(super) async fn open(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::with_capacity(64 << 10, stream), unsent: Vec::new(), replies_due: 0 })
    }

    pub(super) fn push(&mut self, words: &[&[u8]]) -> Result<()> {
        write!(self.unsent, "*{}\r\n", words.len())?;
        for word in words {
            write!(self.unsent, "${}\r\n", word.len())?;
            self.unsent.extend_from_slice(word);
            self.unsent.extend_from_slice(b"\r\n");
        }
        self.replies_due += 1;
        Ok(())
    }

    /// Sends what was pushed, and gives every bulk string of the replies, however deep it lies.
    pub(super) async fn exchange(&mut self) -> Result<Vec<Vec<u8>>> {
        self.stream.write_all(&self.unsent).await?;
        self.unsent.clear();
        let (mut strings, mut line) = (Vec::new(), String::new());
        while self.replies_due > 0 {
            line.clear();
            ensure!(self.stream.read_line(&mut line).await? > 0, "Redis has closed the connection");
            self.replies_due -= 1;
            match line.trim_end().split_at_checked(1).context("an empty reply")? {
                ("-", error) => bail!("Redis says: {error}"),
                ("*", count) => self.replies_due += count.parse().unwrap_or(0),
                ("$", length) => {
                    let mut string = vec![0; length.parse::<usize>()? + 2];
                    self.stream.read_exact(&mut string).await?;
                    string.truncate(string.len() - 2);
                    strings.push(string);
                }
                _ => {}
            }
        }
        Ok(strings)
    }
}

/// The id and the value of each entry, from the strings of a reply to a read of one stream.
pub(super) fn entries(strings: &[Vec<u8>]) -> impl Iterator<Item = (&[u8], &[u8])> {
    strings.get(1..).unwrap_or_default().chunks_exact(3).map(|entry| (&entry[0][..], &entry[2][..]))
}
